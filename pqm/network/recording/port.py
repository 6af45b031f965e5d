"""Cuts the packets of one interface and direction into intervals, and sorts them into tallies.

The problem: no marker can follow every route, so nodes cut by their clocks, which differ. And a
router rightly keeps some packets and makes others, which must not read as loss or injection.

The method: a packet near a cut also goes into the margin of the interval on the other side, as on
a path. Under the network's key it counts as *transit* or as the router's *own*; the wire check adds
both, and the router check takes the first. Under a neighbour's key, and the edges', it counts only
if the routers that are checked must pass it on, or have done so.

What always holds: each interval yields one recording, in order, and one whose packets or margins
may be incomplete says so in its state. Frames' times do not step; `offset` makes them Unix times.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from numpy.typing import NDArray

from pqm.network.addresses import AddressSet
from pqm.network.keys import NodeKeys
from pqm.network.recording.counter import LEADING, TRAILING, WITHIN, Counter
from pqm.network.spec import NetworkSpec
from pqm.network.topology import Port
from pqm.packets.identity import Batch
from pqm.packets.records import Form
from pqm.protocol.keys import derive_key
from pqm.protocol.verdict import PointState
from pqm.sketch.hashing import PacketHasher, tokens_of

TRANSIT, OWN, NEIGHBOUR, BORDER = "transit", "own", "neighbour", "border"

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


@dataclass(frozen=True, slots=True)
class OwnAddresses:
    local: AddressSet = field(default_factory=AddressSet)
    broadcast: AddressSet = field(default_factory=AddressSet)  # of its subnets


@dataclass(slots=True)
class PortRecording:
    interval: int
    plan: IntervalPlan
    counters: dict[str, Counter]
    state: PointState = PointState.OK
    ring_drops: int = 0
    expired: int = 0

    @property
    def packets(self) -> int:
        return self.counters[TRANSIT].packets + self.counters[OWN].packets

    @classmethod
    def sum(cls, shares: Iterable[Self]) -> Self:
        """Joins the shares of capture workers."""
        first, *_ = parts = list(shares)
        return cls(
            first.interval,
            first.plan,
            {name: Counter.sum(p.counters[name] for p in parts) for name in first.counters},
            next((p.state for p in parts if p.state is not PointState.OK), PointState.OK),
            sum(p.ring_drops for p in parts),
            sum(p.expired for p in parts),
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

    def add(self, batch: Batch) -> None:
        if not len(batch):
            return
        records = batch.records
        times = records["time"] + self._offset
        # What is left of a datagram that lost a fragment would count as a second, unexpected one.
        counted = records["form"] != Form.INCOMPLETE
        if self.own.broadcast.prefixes:
            counted &= ~self.own.broadcast.holds(records, "dst")
        own = self.own.local.holds(records, "src")  # which a loop may bring back, to be discarded
        if not self._leaving:
            own |= self.own.local.holds(records, "dst")
        expired = None if self._leaving else counted & ~own & (records["ttl"] <= 1)
        own = own if expired is None else own | expired
        chosen = {TRANSIT: counted & ~own, OWN: counted & own}
        for number in self._touched(int(times[0]), int(times[-1])):
            start, end = number * self._length, (number + 1) * self._length
            cuts = np.searchsorted(times, (start - self._margin, start, end, end + self._margin))
            parts = [(part, slice(*cuts[part : part + 2])) for part in (LEADING, WITHIN, TRAILING)]
            recording = self._recording(number)
            masks = chosen | self._passing(recording.plan, records, counted)
            tokens = self._tokens(recording, batch, masks)
            for part, at in parts:
                if at.start < at.stop:
                    for name, mask in masks.items():
                        counter = recording.counters[name]
                        counter.add(part, records[at], tokens[name][at], times[at], mask[at])
            self._count_ttls(recording, records, masks, expired, parts[WITHIN][1])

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
            plan = self._plan_for(number)
            names = (TRANSIT, OWN, *self._checked(plan))
            counters = {n: Counter(self._spec, number, n in (TRANSIT, OWN)) for n in names}
            self._open[number] = PortRecording(number, plan, counters)
        return self._open[number]

    def _checked(self, plan: IntervalPlan) -> dict[str, AddressSet]:
        return checked_addresses(self._port, plan)

    def _passing(
        self, plan: IntervalPlan, records: NDArray[np.void], counted: NDArray[np.bool]
    ) -> dict[str, NDArray[np.bool]]:
        if not (checked := self._checked(plan)):
            return {}
        if self._leaving:
            counted = counted & (records["ttl"] > 1)
        return {
            name: counted & ~each.holds(records, "src") & ~each.holds(records, "dst")
            for name, each in checked.items()
        }

    def _tokens(
        self, recording: PortRecording, batch: Batch, names: Iterable[str]
    ) -> dict[str, NDArray[np.uint64]]:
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
                for name in names
                if (secret := secrets.get(name))
            }
        tokens = dict(zip(hashers, tokens_of(batch, list(hashers.values())), strict=True))
        return tokens | {OWN: tokens[TRANSIT]}

    def _count_ttls(
        self,
        recording: PortRecording,
        records: NDArray[np.void],
        masks: Mapping[str, NDArray[np.bool]],
        expired: NDArray[np.bool] | None,
        at: slice,
    ) -> None:
        """A router could doom packets by their TTL, which no identity holds. Counts show it."""
        short = records["ttl"][at] <= _SHORT_TTL + self._leaving  # the neighbour takes one off
        if short.any():
            recording.expired += 0 if expired is None else int(np.count_nonzero(expired[at]))
            for name in masks.keys() - {TRANSIT, OWN}:
                counter, ttls = (
                    recording.counters[name],
                    records["ttl"][at][short & masks[name][at]],
                )
                counter.short_lived += len(ttls)
                counter.expiring += int(np.count_nonzero(ttls <= _EXPIRING_TTL))


def checked_addresses(port: Port, plan: IntervalPlan) -> dict[str, AddressSet]:
    """The port's further tallies, each with the addresses that it leaves out."""
    sets = {
        NEIGHBOUR: plan.neighbours.get(port.checks),
        BORDER: plan.routers if port.border else None,
    }
    return {name: addresses for name, addresses in sets.items() if addresses is not None}
