"""The flows that a router translates, each brought to one form on both its sides.

That *inside* form has the real client and the real server: it is what a packet looks like after
its destination has been translated and before its source has. In it, a translated packet is the
same packet when it arrives and when it leaves, and bears the router's address only if it is the
router's own.
"""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pqm.flows.key import PORTED, FlowKey
from pqm.packets.identity import with_flow_ids
from pqm.packets.records import RECORD

MOST_TRANSLATIONS = 1 << 16  # connections, which take about 30 MiB

_FLOW_BYTES = 38  # of a record: its five-tuple and version
_KEPT = 5 * 10**9  # nanoseconds after its end, by which all of a connection's frames have been read


class Translation(NamedTuple):
    """A connection as connection tracking has it. An ICMP echo's id stands in `sport`."""

    original: FlowKey
    reply: FlowKey

    def forms(self) -> Iterator[FlowKey]:
        """For each direction: as it arrives, as it leaves, and inside."""
        original, reply = self
        for arriving, answer in ((original, reply), (reply, original)):
            ported = arriving.proto in PORTED
            sport, dport = (answer.dport, answer.sport) if ported else (answer.sport, 0)
            yield arriving
            yield FlowKey(answer.dst, sport, answer.src, dport, arriving.proto)
            own = (arriving if ported else original).sport
            yield FlowKey(arriving.src, own, answer.src, dport, arriving.proto)


class _Inside(NamedTuple):
    head: bytes
    flow: int
    until: float  # by the frames' clock


class Rewrites(NamedTuple):
    places: NDArray[np.intp]
    heads: NDArray[np.uint8]
    flows: NDArray[np.uint64]

    def apply(self, records: NDArray[np.void]) -> None:
        records.view(np.uint8).reshape(len(records), -1)[self.places, :_FLOW_BYTES] = self.heads
        records["flow"][self.places] = self.flows


class Translations:
    """One thread changes it, and any may read. Learn of a connection before its frames are read."""

    def __init__(self) -> None:
        self.active = False  # whether the router has translated anything
        self.complete = True  # the caller clears it too, while it may have missed a connection
        self._by_way: dict[bool, dict[int, _Inside]] = {False: {}, True: {}}  # leaving, and flow id
        self._ended: deque[tuple[int, bool, int]] = deque()

    def add(self, connections: Iterable[Translation]) -> None:
        for leaving, flow, inside in _entries(connections):
            if len(self._by_way[leaving]) < 2 * MOST_TRANSLATIONS:
                self._by_way[leaving][flow], self.active = inside, True
            else:
                self.complete = False

    def add_refused(self, connections: Iterable[Translation], time: int) -> None:
        """Those whose first packet was dropped by that time. They displace none that is alive."""
        for leaving, flow, inside in _entries(connections):
            table = self._by_way[leaving]
            if len(table) >= 2 * MOST_TRANSLATIONS:
                self.complete = False
            elif flow not in table or table[flow].until < time:
                table[flow], self.active = inside._replace(until=time), True
                self._ended.append((time, leaving, flow))

    def end(self, connections: Iterable[Translation], time: int) -> None:
        """Packets after that time are no longer theirs. Call it now and then, if only with none."""
        for leaving, flow, inside in _entries(connections):
            if self._by_way[leaving].get(flow) == inside:
                self._by_way[leaving][flow] = inside._replace(until=time)
                self._ended.append((time, leaving, flow))
        while self._ended and self._ended[0][0] < time - _KEPT:
            ended, leaving, flow = self._ended.popleft()
            if (known := self._by_way[leaving].get(flow)) and known.until == ended:
                del self._by_way[leaving][flow]

    def replace_all(self, connections: Iterable[Translation]) -> None:
        """With a whole new reading of the table."""
        new = Translations()
        new.add(connections)
        self._by_way, self._ended, self.complete = new._by_way, new._ended, new.complete
        self.active |= new.active

    def find(self, records: NDArray[np.void], leaving: bool) -> Rewrites | None:
        """None where all are in their inside form."""
        if not (table := self._by_way[leaving]):
            return None
        flows, which = np.unique(records["flow"], return_inverse=True)
        found = [(n, each) for n, f in enumerate(flows.tolist()) if (each := table.get(f))]
        if not found:
            return None
        row = np.full(len(flows), -1)
        row[[n for n, _ in found]] = np.arange(len(found))
        heads, ids, untils = zip(*(each for _, each in found), strict=True)
        rows = row[which]
        places = np.flatnonzero((rows >= 0) & (records["time"] <= np.array(untils)[rows]))
        heads_found = np.frombuffer(b"".join(heads), np.uint8).reshape(-1, _FLOW_BYTES)
        return Rewrites(places, heads_found[rows[places]], np.array(ids, np.uint64)[rows[places]])


def is_icmp_error(records: NDArray[np.void]) -> NDArray[np.bool]:
    """Translation also changes the packet that one of these quotes."""
    kind = records.view(np.uint8).reshape(len(records), -1)[:, _ICMP_TYPE_AT]
    four = (records["proto"] == 1) & ((kind == 3) | (kind == 11) | (kind == 12))
    errors: NDArray[np.bool] = four | ((records["proto"] == 58) & (kind < 128))
    return errors


_ICMP_TYPE_AT = 48  # the start of a record's `transport`


def _entries(connections: Iterable[Translation]) -> Iterator[tuple[bool, int, _Inside]]:
    keys = [form for each in connections for form in each.forms()]
    if not keys:
        return
    records = np.zeros(len(keys), RECORD)
    for name in ("src", "dst"):
        records[name] = np.frombuffer(
            b"".join(getattr(k, name).ljust(16, b"\0") for k in keys), "V16"
        )
    for name in ("sport", "dport", "proto"):
        records[name] = [getattr(key, name) for key in keys]
    records["version"] = [4 if len(key.src) == 4 else 6 for key in keys]
    flows = with_flow_ids(records)["flow"].tolist()
    for at in range(0, len(keys), 3):
        inside = _Inside(records[at + 2].tobytes()[:_FLOW_BYTES], flows[at + 2], math.inf)
        for leaving in (False, True):
            if flows[at + leaving] != inside.flow:
                yield leaving, flows[at + leaving], inside
