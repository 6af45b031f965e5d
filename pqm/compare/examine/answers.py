"""What TCP and ping say of each packet, in the capture that holds it.

A sender's own capture tells much without the other. Data that was acknowledged and never sent again
arrived. Data that was sent again and never acknowledged, a SYN without an answer and an echo
request without a reply are attempts: either they or their answers were lost.
"""

from dataclasses import dataclass

import numpy as np

from pqm.compare.arrays import Mask, Numbers, highest, key_of
from pqm.compare.examine.window import ACK, FIN, RST, SYN, Window

# Sequence numbers count from a flow's first in the window, which stands at _MIDDLE. With the
# sighting above _BITS, one sort orders every flow's bytes.
_MIDDLE, _BITS = 1 << 31, 33


@dataclass(frozen=True, slots=True)
class Answers:
    """By row."""

    data: Mask  # a TCP segment that takes up sequence numbers
    resent: Mask  # some of its bytes are in another segment of this capture too
    answered: Mask  # acknowledged, or an echo request that got its reply
    delivered: Mask  # answered at the first try, and not by a reset, which a firewall can send
    bare: Mask  # the first acknowledgement of it came in a segment without data
    passed_over: Mask  # the other capture has none of its bytes, and has later ones
    attempt: Mask


def read_answers(window: Window) -> Answers:
    size = window.rows["payload"].astype(np.int64) + window.flagged(SYN) + window.flagged(FIN)
    counted = window.label > 0
    data = window.tcp & counted & (size > 0)
    resent, answered, refused, bare, passed_over = np.zeros((5, window.size), bool)
    if len(rows := np.flatnonzero(data)):
        base = np.zeros(window.flows, np.uint32)
        base[window.flow[rows[::-1]]] = window.seq[rows[::-1]]

        def place(numbers: Numbers, sightings: Numbers) -> Numbers:
            relative = (numbers - base[sightings >> 1] + _MIDDLE) & 0xFFFFFFFF
            return np.asarray(sightings << _BITS | relative)

        starts = place(window.seq[rows].astype(np.int64), window.sighting[rows])
        order = np.argsort(starts, kind="stable")
        rows, starts = rows[order], starts[order]
        ends = starts + size[rows]
        reach = np.maximum.accumulate(ends)
        resent[rows[1:]] = starts[1:] < reach[:-1]
        resent[rows[:-1]] |= starts[1:] < ends[:-1]

        across = starts ^ 1 << _BITS
        following = np.searchsorted(starts, across + size[rows])
        later = np.append(starts, -1)[following] >> _BITS == across >> _BITS
        passed_over[rows] = later & (np.append(0, reach)[following] <= across)

        acks = np.flatnonzero(window.flagged(ACK) & counted)
        acks = acks[np.argsort(window.replies[acks], kind="stable")]
        acked = place(window.ack[acks].astype(np.int64), window.replies[acks])
        first = np.append(acks, -1)[np.searchsorted(np.maximum.accumulate(acked), ends)]
        answered[rows] = (first >= 0) & (window.replies[first] == window.sighting[rows])
        refused[rows] = window.flagged(RST)[first]
        bare[rows] = answered[rows] & (window.rows["payload"][first] == 0)
    requests, replies = window.echoes
    if requests.any():
        asked = key_of(window.sighting[requests], window.ack[requests])
        answered[requests] = np.isin(asked, key_of(window.replies[replies], window.ack[replies]))
    attempt = (requests | (data & (resent | window.flagged(SYN)))) & ~answered & counted
    delivered = answered & ~resent & ~refused
    return Answers(data, resent, answered, delivered, bare, passed_over, attempt)


def last_of(window: Window, chosen: Mask) -> Numbers:
    """By sighting, the last of the chosen rows, or -1."""
    rows = np.flatnonzero(chosen)
    return highest(window.sighting[rows], rows + 1, window.sightings) - 1
