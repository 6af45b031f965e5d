"""Cuts the packets of one interface and direction into intervals, and sorts them into tallies.

The problem: no marker can follow every route, so nodes cut by their clocks, which differ. And a
router rightly keeps some packets and makes others, which must not read as loss or injection.

The method: a packet near a cut also goes into the margin of the interval on the other side, as on
a path. Under the network's key it counts as *transit* or as the router's *own*; the wire check adds
both, and the router check takes the first. Under a neighbour's key, and the edges', it counts only
if the routers that are checked must pass it on, or have done so. Where a link is no plain cable,
each peer's packets are tallied apart (peers.py).

What always holds: each interval yields one recording, in order, and one whose packets or margins
may be incomplete says so in its state. Frames' times do not step; `offset` makes them Unix times.
"""

import collections
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pqm.network.addresses import AddressSet
from pqm.network.keys import NodeKeys
from pqm.network.messages import NodePlan
from pqm.network.recording.counter import LEADING, TRAILING, WITHIN, Counter
from pqm.network.recording.peers import LINK, STRANGERS, PeerTable
from pqm.network.spec import NetworkSpec
from pqm.network.topology import Port
from pqm.packets.frames import FLOODED, SWITCHED, Frames
from pqm.packets.identity import Batch
from pqm.packets.records import Form
from pqm.protocol.keys import derive_key
from pqm.protocol.verdict import PointState
from pqm.sketch.hashing import PacketHasher, tokens_of

TRANSIT, OWN, NEIGHBOUR, BORDER = "transit", "own", "neighbour", "border"  # kinds of tally
EXPIRED, COPIED, ENDING, UNSURE = "expired", "copied", "ending", "unsure"  # only counted

Tallied: TypeAlias = tuple[str, str]  # a kind, and whose packets (peers.py)
Mask: TypeAlias = NDArray[np.bool]

_SHORT_TTL = 32  # no route is longer, and traceroute goes no further
_EXPIRING_TTL = 16  # what came in with more than a short TTL does not leave with so little
_STEP = 0.25  # of the margin: a clock that jumps by more starts the intervals afresh


@dataclass(frozen=True, slots=True)
class IntervalPlan:
    """What all the ports of a node use in one interval. Unknown addresses are absent, or None."""

    generation: int
    keys: NodeKeys
    neighbours: Mapping[str, AddressSet] = field(default_factory=dict)
    routers: AddressSet | None = None
    links: Mapping[str, PeerTable] = field(default_factory=dict)  # by interface

    @classmethod
    def of(cls, plan: NodePlan, keys: NodeKeys, ports: Iterable[Port]) -> Self:
        """Raises InputError. A link that the controller knows otherwise stays a plain cable."""
        neighbours = {name: AddressSet(each) for name, each in plan.neighbours.items()}
        links = {
            port.interface: PeerTable(port, link)
            for port in ports
            if (link := plan.links.get(port.interface))
            and len(link.ends) == len(port.peers) + 1
            and all(peer.node in link.ends for peer in port.peers)
        }
        routers = None if plan.routers is None else AddressSet(plan.routers)
        return cls(plan.generation, keys, neighbours, routers, links)


@dataclass(frozen=True, slots=True)
class OwnAddresses:
    local: AddressSet = field(default_factory=AddressSet)
    broadcast: AddressSet = field(default_factory=AddressSet)  # of its subnets


@dataclass(slots=True)
class PortRecording:
    spec: NetworkSpec
    interval: int
    plan: IntervalPlan
    counters: dict[Tallied, Counter] = field(default_factory=dict)  # made by their first packet
    state: PointState = PointState.OK
    ring_drops: int = 0
    counts: collections.Counter[str] = field(default_factory=collections.Counter)
    # Transit packets of no known peer, by the capture's number for their interface.
    forwarded: collections.Counter[int] = field(default_factory=collections.Counter)

    @property
    def packets(self) -> int:
        return sum(each.packets for each in self.of_kind(TRANSIT, OWN))

    def counter(self, kind: str, whose: str = LINK) -> Counter:
        if (kind, whose) not in self.counters:
            self.counters[kind, whose] = Counter(self.spec, self.interval, kind in (TRANSIT, OWN))
        return self.counters[kind, whose]

    def of_kind(self, *kinds: str) -> list[Counter]:
        found = [each for (kind, _), each in self.counters.items() if kind in kinds]
        return found or [self.counter(kinds[0])]

    def on_the_wire(self, whose: str = LINK) -> Counter:
        return Counter.sum(self.counter(kind, whose) for kind in (TRANSIT, OWN))

    @classmethod
    def sum(cls, shares: Iterable[Self]) -> Self:
        """Joins the shares of capture workers."""
        first, *_ = parts = list(shares)
        names = {name for part in parts for name in part.counters}
        return cls(
            first.spec,
            first.interval,
            first.plan,
            {name: Counter.sum(p.counter(*name) for p in parts) for name in names},
            next((p.state for p in parts if p.state is not PointState.OK), PointState.OK),
            sum(p.ring_drops for p in parts),
            sum((p.counts for p in parts), collections.Counter()),
            sum((p.forwarded for p in parts), collections.Counter()),
        )


class PortRecorder:
    """It serves one thread. `plan_for` must give every port the same plan for an interval."""

    def __init__(
        self, spec: NetworkSpec, port: Port, leaving: bool, plan_for: Callable[[int], IntervalPlan]
    ) -> None:
        self.own = OwnAddresses()
        self._spec, self._port, self._leaving, self._plan_for = spec, port, leaving, plan_for
        self._length, self._margin = spec.start_ns(1), round(spec.margin * 1e9)
        self._open: dict[int, PortRecording] = {}
        self._hashers: dict[int, dict[str, PacketHasher]] = {}
        self._offset = 0
        self._next: int | None = None  # the interval to be handed over

    def set_clock(self, offset: int, time: int) -> None:
        """Call it first, and before each batch of frames, none of which is older than `time`."""
        stepped = self._next is None or abs(offset - self._offset) > _STEP * self._margin
        self._offset = offset
        if stepped:
            self._open.clear()
            self._hashers.clear()
            self._next = (time + offset) // self._length
            self.spoil(PointState.RESTARTED, time, time)

    def spoil(self, state: PointState, since: int, until: int, dropped: int = 0) -> None:
        """Packets between those times may have gone unseen."""
        for number in self._touched(since + self._offset, until + self._offset):
            recording = self._recording(number)
            recording.state = state
            recording.ring_drops += dropped
            dropped = 0

    def add(self, batch: Batch, frames: Frames) -> None:
        """`frames` are those that the batch was parsed from."""
        if not len(batch):
            return
        records = batch.records
        times = records["time"] + self._offset
        # What is left of a datagram that lost a fragment would count as a second, unexpected one.
        counted = records["form"] != Form.INCOMPLETE
        if self.own.broadcast.prefixes:
            counted &= ~self.own.broadcast.holds(records, "dst")
        own, noted = self._own(records)
        for number in self._touched(int(times[0]), int(times[-1])):
            start, end = number * self._length, (number + 1) * self._length
            cuts = np.searchsorted(times, (start - self._margin, start, end, end + self._margin))
            parts = [(part, slice(*cuts[part : part + 2])) for part in (LEADING, WITHIN, TRAILING)]
            recording = self._recording(number)
            masks, more = self._sorted(recording.plan, records, frames, counted, own)
            tokens = self._tokens(recording, batch)
            for part, at in parts:
                for (kind, whose), mask in masks.items():
                    if mask[at].any():
                        counter = recording.counter(kind, whose)
                        counter.add(part, records[at], tokens[kind][at], times[at], mask[at])
            within = parts[WITHIN][1]
            for name, mask in (noted | more).items():
                recording.counts[name] += int(np.count_nonzero(mask[within] & counted[within]))
            self._count_further(
                recording, records[within], {k: m[within] for k, m in masks.items()}
            )

    def collect(self, time: int) -> list[PortRecording]:
        """The recordings that are whole, given that the capture has been read up to `time`."""
        assert self._next is not None
        whole = []
        while (self._next + 1) * self._length + self._margin <= time + self._offset:
            whole.append(self._recording(self._next))
            del self._open[self._next]
            self._hashers.pop(self._next, None)
            self._next += 1
        return whole

    def _touched(self, since: int, until: int) -> range:
        assert self._next is not None
        first = max((since - self._margin) // self._length, self._next)
        return range(first, (until + self._margin) // self._length + 1)

    def _recording(self, number: int) -> PortRecording:
        if number not in self._open:
            self._open[number] = PortRecording(self._spec, number, self._plan_for(number))
        return self._open[number]

    def _own(self, records: NDArray[np.void]) -> tuple[Mask, dict[str, Mask]]:
        """Those that the router need not pass on or has not been given, and some of them by why."""
        own = self.own.local.holds(records, "src")  # which a loop may bring back, to be discarded
        if self._leaving:
            copies = records["packet_type"] == FLOODED
            return own | copies, {COPIED: copies}
        routed = records["packet_type"] != SWITCHED
        own |= routed & self.own.local.holds(records, "dst")
        expired = routed & ~own & (records["ttl"] <= 1)
        return own | expired, {EXPIRED: expired}

    def _sorted(
        self,
        plan: IntervalPlan,
        records: NDArray[np.void],
        frames: Frames,
        counted: Mask,
        own: Mask,
    ) -> tuple[dict[Tallied, Mask], dict[str, Mask]]:
        """The packets of each tally, and those that are only counted."""
        by_peer, passing, noted = {LINK: counted}, counted, {}
        if table := plan.links.get(self._port.interface):
            found = table.sort(records, frames, self._leaving)
            by_peer = {whose: mask & counted for whose, mask in found.by_peer.items()}
            passing, noted = counted & ~found.ending, {ENDING: found.ending, UNSURE: found.unsure}
        masks = {(TRANSIT, whose): mask & ~own for whose, mask in by_peer.items()}
        masks |= {(OWN, whose): mask & own for whose, mask in by_peer.items()}
        checked = checked_addresses(self._port, plan)
        if checked and self._leaving:
            passing = passing & (records["ttl"] > 1)
        for kind, each in checked.items():
            masks[kind, LINK] = passing & ~each.holds(records, "src") & ~each.holds(records, "dst")
        return masks, noted

    def _tokens(self, recording: PortRecording, batch: Batch) -> dict[str, NDArray[np.uint64]]:
        if (hashers := self._hashers.get(recording.interval)) is None:
            keys, context = recording.plan.keys, recording.interval.to_bytes(8)
            secrets = {
                TRANSIT: keys.network,
                NEIGHBOUR: keys.neighbours.get(self._port.checks),
                BORDER: keys.edges,
            }
            hashers = self._hashers[recording.interval] = {
                name: PacketHasher(
                    *(derive_key(secret, use, context, 16) for use in ("hash", "prf"))
                )
                for name in (TRANSIT, *checked_addresses(self._port, recording.plan))
                if (secret := secrets.get(name))
            }
        tokens = dict(zip(hashers, tokens_of(batch, list(hashers.values())), strict=True))
        return tokens | {OWN: tokens[TRANSIT]}

    def _count_further(
        self, recording: PortRecording, records: NDArray[np.void], masks: Mapping[Tallied, Mask]
    ) -> None:
        """A router could doom packets by their TTL, which no identity holds. Counts show it."""
        unplaced = masks.get((TRANSIT, STRANGERS if self._port.peers else LINK))
        if unplaced is not None and unplaced.any():
            numbers, packets = np.unique(records["interface"][unplaced], return_counts=True)
            recording.forwarded.update(dict(zip(numbers.tolist(), packets.tolist(), strict=True)))
        short = records["ttl"] <= _SHORT_TTL + self._leaving  # the neighbour takes one off
        for kind in checked_addresses(self._port, recording.plan) if short.any() else ():
            counter, ttls = recording.counter(kind), records["ttl"][short & masks[kind, LINK]]
            counter.short_lived += len(ttls)
            counter.expiring += int(np.count_nonzero(ttls <= _EXPIRING_TTL))


def checked_addresses(port: Port, plan: IntervalPlan) -> dict[str, AddressSet]:
    """The port's further tallies, each with the addresses that it leaves out."""
    sets = {
        NEIGHBOUR: plan.neighbours.get(port.checks),
        BORDER: plan.routers if port.border else None,
    }
    return {name: addresses for name, addresses in sets.items() if addresses is not None}
