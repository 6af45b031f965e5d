"""When the far side of a link wanted a multicast group: by its IGMP and MLD, and what arrived."""

from collections import defaultdict

import numpy as np

from pqm.compare.align.matching import SECOND
from pqm.compare.align.plan import Label
from pqm.compare.arrays import Mask, Numbers
from pqm.compare.examine.pairing import Pairing
from pqm.compare.examine.window import Window
from pqm.packets.files.fields import Membership

_LEAVE_TIME = 5 * SECOND  # in which a router stops a group after its last member left
_JOIN_TIME = SECOND  # in which it starts one; also allows for the clocks' error
_NEVER = -(1 << 62)


class Groups:
    def __init__(self) -> None:
        self._said: dict[Membership, list[tuple[int, int, bytes]]] = defaultdict(list)
        self._arrived: dict[int, int] = {}  # by flow: when last, before this window

    def hear(self, said: Membership, clock: int, side: int, member: bytes) -> None:
        self._said[said].append((clock, side, member))

    def not_joined(self, window: Window, pairing: Pairing) -> Mask:
        """A group that the far side asked for becomes judged, even if nothing of it arrived."""
        unwanted = np.zeros(window.size, bool)
        sent = np.flatnonzero(window.has(Label.GROUP) & window.outgoing)
        sent = sent[np.argsort(window.sighting[sent], kind="stable")]
        for rows in np.split(sent, np.flatnonzero(np.diff(window.sighting[sent])) + 1):
            if len(rows) and window.judged[rows[0]]:
                unwanted[rows] = ~self._wanted(window, pairing, rows)
            elif len(rows) and window.rows["ttl"][rows[0]] > 1:
                asked = rows[self._wanted(window, pairing, rows) & window.inside[rows]]
                window.judged[asked] = pairing.lone[asked] = window.admitted[asked] = True
        return unwanted

    def _wanted(self, window: Window, pairing: Pairing, rows: Numbers) -> Mask:
        first, times = window.rows[rows[0]], window.rows["clock"][rows]
        group, source, side = bytes(first["dst"]), bytes(first["src"]), int(window.side[rows[0]])
        joins, leaves = (
            [
                clock
                for each in (b"", source)
                for clock, heard_at, member in self._said.get(Membership(group, each, joined), ())
                if member != source and (heard_at != side or not joined)
            ]
            for joined in (True, False)
        )
        flow, passed = int(window.flow_key[rows[0]]), pairing.matched[rows]
        arrivals = np.append(times[passed], self._arrived.get(flow, _NEVER))
        self._arrived[flow] = int(np.append(times[passed & window.core[rows]], arrivals[-1]).max())
        left, joined = _latest(leaves, times + _JOIN_TIME), _latest(joins, times - _JOIN_TIME)
        return np.asarray((joined > left) | (_latest(arrivals, times) - _LEAVE_TIME > left))


def _latest(events: list[int] | Numbers, times: Numbers) -> Numbers:
    """For each time, the last event up to it."""
    ordered = np.sort(np.append(np.array(events, np.int64), _NEVER))
    return ordered[np.searchsorted(ordered, times, "right") - 1]
