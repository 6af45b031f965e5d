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

from collections.abc import Callable, Mapping
from functools import reduce
from operator import or_
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from pqm.network.recording.counter import LEADING, TRAILING, WITHIN
from pqm.network.recording.loops import LoopFinder
from pqm.network.recording.peers import LINK, STRANGERS
from pqm.network.recording.recording import (
    BORDER,
    COPIED,
    ENDING,
    EXPIRED,
    INSIDE,
    NEIGHBOUR,
    OWN,
    SILENT,
    TRANSIT,
    UNSURE,
    UNTRACKED,
    IntervalPlan,
    Mask,
    OwnAddresses,
    PortRecording,
    Tallied,
    checked_addresses,
)
from pqm.network.recording.translations import is_icmp_error
from pqm.network.spec import NetworkSpec
from pqm.network.topology import Port
from pqm.packets.frames import FLOODED, SWITCHED, Frames
from pqm.packets.identity import Batch
from pqm.packets.records import Form
from pqm.protocol.keys import derive_key
from pqm.protocol.verdict import PointState
from pqm.sketch.hashing import PacketHasher, tokens_of

_Sorted: TypeAlias = tuple[dict[Tallied, Mask], dict[str, Mask]]

_SHORT_TTL = 32  # no route is longer, and traceroute goes no further
_EXPIRING_TTL = 16  # what came in with more than a short TTL does not leave with so little
_MOST_SILENT = 1024  # hosts that are counted apart
_STEP = 0.25  # of the margin: a clock that jumps by more starts the intervals afresh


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
        self._loops: dict[int, LoopFinder] = {}
        self._offset = 0
        self._next: int | None = None  # the interval to be handed over

    def set_clock(self, offset: int, time: int) -> None:
        """Call it first, and before each batch of frames, none of which is older than `time`."""
        stepped = self._next is None or abs(offset - self._offset) > _STEP * self._margin
        self._offset = offset
        if stepped:
            self._open.clear()
            self._hashers.clear()
            self._loops.clear()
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
        """`frames` are those that the batch was parsed from. It may change the batch's records."""
        if not len(batch):
            return
        records = batch.records
        # What is left of a datagram that lost a fragment would count as a second, unexpected one.
        counted = records["form"] != Form.INCOMPLETE
        if self.own.broadcast.prefixes:
            counted &= ~self.own.broadcast.holds(records, "dst")
        rewrites = self.own.translations.find(records, self._leaving)
        if rewrites and not self._port.peers:  # no wire needs them as they were
            rewrites.apply(records)
            rewrites = None
        own, noted = self._own(records)
        if rewrites:  # as they are, they count only for the wire
            translated = np.zeros(len(records), np.bool)
            translated[rewrites.places] = True
            own, noted = (
                own | translated,
                {name: mask & ~translated for name, mask in noted.items()},
            )
        self._count(batch, lambda plan: self._sorted(plan, batch, frames, counted, own, noted))
        if rewrites:
            rewrites.apply(records)
            own, noted = self._own(records)
            inside = {(INSIDE, LINK): translated & counted & ~own}
            self._count(batch, lambda _: (inside, {n: m & translated for n, m in noted.items()}))

    def _count(self, batch: Batch, sort: Callable[[IntervalPlan], _Sorted]) -> None:
        """`sort` gives the packets of each tally, and those that are only counted."""
        records = batch.records
        times = records["time"] + self._offset
        for number in self._touched(int(times[0]), int(times[-1])):
            start, end = number * self._length, (number + 1) * self._length
            cuts = np.searchsorted(times, (start - self._margin, start, end, end + self._margin))
            parts = [(part, slice(*cuts[part : part + 2])) for part in (LEADING, WITHIN, TRAILING)]
            recording = self._recording(number)
            (masks, noted), tokens = sort(recording.plan), self._tokens(recording, batch)
            for part, at in parts:
                for (kind, whose), mask in masks.items():
                    if mask[at].any():
                        own = tokens.get(kind, tokens[TRANSIT])
                        counter = recording.counter(kind, whose)
                        counter.add(part, records[at], own[at], times[at], mask[at])
            if (at := parts[WITHIN][1]).start < at.stop:
                within = {key: mask[at] for key, mask in masks.items()}
                self._count_ttls(recording, records[at], within)
                within |= {(name, LINK): mask[at] for name, mask in noted.items()}
                self._note(recording, records[at], tokens[TRANSIT][at], within)

    def collect(self, time: int) -> list[PortRecording]:
        """The recordings that are whole, given that the capture has been read up to `time`."""
        assert self._next is not None
        whole = []
        while (self._next + 1) * self._length + self._margin <= time + self._offset:
            whole.append(self._recording(self._next))
            del self._open[self._next]
            self._hashers.pop(self._next, None)
            self._loops.pop(self._next, None)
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
        known = self.own
        own = known.local.holds(records, "src")  # which a loop may bring back, to be discarded
        if known.translations.active:
            own |= is_icmp_error(records)
        if self._leaving:
            noted = {COPIED: records["packet_type"] == FLOODED}
        else:
            routed = records["packet_type"] != SWITCHED
            own |= routed & known.local.holds(records, "dst")
            noted = {EXPIRED: routed & ~own & (records["ttl"] <= 1)}
        if known.silent.prefixes:
            noted[SILENT] = ~own & known.silent.holds(records, "dst")
        return reduce(or_, noted.values(), own), noted

    def _sorted(
        self,
        plan: IntervalPlan,
        batch: Batch,
        frames: Frames,
        counted: Mask,
        own: Mask,
        noted: dict[str, Mask],
    ) -> _Sorted:
        records, by_peer, passing = batch.records, {LINK: counted}, counted
        if table := plan.links.get(self._port.interface):
            found = table.sort(records, frames, self._leaving)
            by_peer = {whose: mask & counted for whose, mask in found.by_peer.items()}
            passing = counted & ~found.ending
            noted = noted | {ENDING: found.ending & counted, UNSURE: found.unsure & counted}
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
        return dict(zip(hashers, tokens_of(batch, list(hashers.values())), strict=True))

    def _note(
        self,
        recording: PortRecording,
        records: NDArray[np.void],
        tokens: NDArray[np.uint64],
        masks: Mapping[Tallied, Mask],
    ) -> None:
        """Counts what is in no tally of its own."""
        recording.counts[UNTRACKED] += not self.own.translations.complete
        routed = np.zeros(len(records), np.bool)
        for (kind, whose), mask in masks.items():
            if not (packets := int(np.count_nonzero(mask))):
                continue
            recording.counts[kind] += packets
            if kind in (TRANSIT, INSIDE, EXPIRED):
                routed |= mask
            if (kind, whose) == (TRANSIT, STRANGERS if self._port.peers else LINK):
                recording.forwarded.update(by_value(records["interface"][mask]))
            elif kind == SILENT and not self._leaving and len(recording.silent) < _MOST_SILENT:
                hosts = records[mask][["dst", "version"]].tolist()
                recording.silent.update(dst[: 4 if v == 4 else 16] for dst, v in hosts)
        if not self._leaving:
            finder = self._loops.setdefault(recording.interval, LoopFinder())
            finder.add(records, tokens, routed, recording.circling)

    def _count_ttls(
        self, recording: PortRecording, records: NDArray[np.void], masks: Mapping[Tallied, Mask]
    ) -> None:
        """A router could doom packets by their TTL, which no identity holds. Counts show it."""
        outer = [kind for kind in (NEIGHBOUR, BORDER) if (kind, LINK) in masks]
        # The neighbour takes one off.
        if outer and (short := records["ttl"] <= _SHORT_TTL + self._leaving).any():
            for kind in outer:
                counter, ttls = recording.counter(kind), records["ttl"][short & masks[kind, LINK]]
                counter.short_lived += len(ttls)
                counter.expiring += int(np.count_nonzero(ttls <= _EXPIRING_TTL))


def by_value(values: NDArray[np.uint32]) -> dict[int, int]:
    found, counts = np.unique(values, return_counts=True)
    return dict(zip(found.tolist(), counts.tolist(), strict=True))
