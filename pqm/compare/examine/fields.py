"""The header fields by which a link may choose what it drops, and the one that best explains loss.

Every value of every field is tried, by the likelihood ratio of "packets with this value are lost at
a rate of their own" to "all are lost alike". The flows' summary covers addresses and ports.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pqm.compare.arrays import Mask, Numbers
from pqm.compare.examine.window import FIN, RST, SYN, Window
from pqm.packets.records import Note

VALUES = 1 << 14  # of a field; longer packets count as this long
_EXPLAINED = 0.8  # of the lost packets must have the value; the rest may be ordinary loss
_SEGMENTS = (
    *("packets other than TCP", "bare ACKs", "TCP segments with data", "FINs", "SYNs"),
    *("TCP resets", "superseded bare ACKs"),
)
SUPERSEDED = _SEGMENTS[-1]
_ECE_CWR = 0xC0

# The words for each value, in the order of `field_values`. Of equals, the first wins.
_WORDS: tuple[Callable[[int], str], ...] = (
    lambda on: "ECN-capable packets" if on else "packets without ECN",
    lambda ecn: f"packets with ECN {('Not-ECT', 'ECT(1)', 'ECT(0)', 'CE')[ecn]}",
    "packets with DSCP {}".format,
    lambda on: "fragmented datagrams" if on else "unfragmented packets",
    lambda on: f"packets {'with' if on else 'without'} IP options or extension headers",
    lambda on: f"packets {'with' if on else 'without'} the DF bit",
    _SEGMENTS.__getitem__,
    lambda on: f"packets {'with' if on else 'without'} TCP's ECN flags",
    "packets with {} bytes of TCP options".format,
    "packets of {:,} bytes".format,
)
FIELDS, MARKS = len(_WORDS), 5  # the first few are ones that routers are known to act on


class Cause(NamedTuple):
    field: int
    value: int
    words: str
    sent: int
    lost: int
    score: float


def field_values(window: Window, rows: Numbers, arrived: Mask) -> Numbers:
    """By field, for each of those rows."""
    names = ("traffic_class", "notes", "ip_options", "ip_flags", "tcp_options", "length", "payload")
    marks, notes, options, ip_flags, tcp_options, length, payload = (
        window.rows[name][rows] for name in names
    )
    flags, last = window.flags[rows], window.last(arrived & window.tcp)[window.sighting[rows]]
    covered = (last > rows) & ((window.ack[last] - window.ack[rows]).astype(np.int32) > 0)
    kinds = [~window.tcp[rows], *(flags & bit != 0 for bit in (RST, SYN, FIN)), payload > 0]
    segment = np.select([*kinds, covered], [0, 5, 4, 3, 2, 6], 1)  # places in _SEGMENTS
    values = (
        *(marks & 3 != 0, marks & 3, marks >> 2, notes & np.uint8(Note.REASSEMBLED) != 0),
        *(options > 0, ip_flags & 1, segment, flags & _ECE_CWR != 0, tcp_options),
        np.minimum(length, VALUES - 1),
    )
    return np.array(values, np.int64)


def best_cause(sent: Numbers, lost: Numbers) -> Cause | None:
    """From the counts of packets by field and value."""
    totals = int(sent[0].sum()), int(lost[0].sum())
    causes = [
        Cause(field, value, _WORDS[field](value), *counts, separation(*counts, *totals))
        for field, value in enumerate(lost.argmax(axis=1).tolist())
        for counts in [(int(sent[field, value]), int(lost[field, value]))]
        if counts[1] >= max(_EXPLAINED * totals[1], 1)
    ]
    telling = [each for each in causes if each.score > 0 or each.words == SUPERSEDED]
    return max(telling, key=lambda each: each.score, default=None)


def separation(sent: int, lost: int, all_sent: int, all_lost: int) -> float:
    """The log-likelihood ratio for some of the packets; 0 unless they fared worse than the rest."""

    def fit(packets: int, missing: int) -> float:
        return sum(n * math.log(n / packets) for n in (missing, packets - missing) if n > 0)

    if lost * all_sent <= all_lost * sent:
        return 0.0
    return fit(sent, lost) + fit(all_sent - sent, all_lost - lost) - fit(all_sent, all_lost)
