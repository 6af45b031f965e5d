"""What TCP and ping say of each packet, in the capture that holds it.

A sender's own capture tells much without the other. Data that was acknowledged and never sent again
arrived. Data that was sent again and never acknowledged, a SYN without an answer and an echo
request without a reply are attempts: either they or their answers were lost.
"""

from dataclasses import dataclass

import numpy as np

from pqm.compare.align.matching import SECOND
from pqm.compare.arrays import Mask, Numbers, highest, key_of, lowest
from pqm.compare.examine.window import ACK, FIN, RST, SYN, Window

# Sequence numbers count from a flow's first in the window, which stands at _MIDDLE. With the
# sighting above _BITS, one sort orders every flow's bytes.
_MIDDLE, _BITS = 1 << 31, 33
_WORKING_SHARE = 0.25  # a connection that resends more than this is in trouble
_TIME_OUT = 2 * SECOND  # by then TCP has resent what got no answer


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
    steady: Mask  # by sighting: it resends little
    advances: Mask  # by sighting: its own packets show that it gets answers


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
    steady = window.count(resent) <= _WORKING_SHARE * window.count(counted)
    advances = steady & _advances(window, data)
    return Answers(data, resent, answered, delivered, bare, passed_over, attempt, steady, advances)


def _advances(window: Window, data: Mask) -> Mask:
    """It finished its handshake, acknowledges more and more, or goes on sending new data."""

    def varies(values: Numbers, rows: Mask, by: int) -> Mask:
        among = window.sighting[rows], values[rows], window.sightings
        return highest(*among) - by > lowest(*among)

    acks = window.flagged(ACK) & ~window.flagged(SYN | RST)
    opened = (window.count(window.flagged(SYN)) > 0) & (window.count(acks) > 0)
    acknowledges = varies(window.ack.astype(np.int64), acks, 0)
    return opened | acknowledges | varies(window.time, data & acks, _TIME_OUT)
