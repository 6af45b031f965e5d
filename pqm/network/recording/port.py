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
from functools import partial, reduce
from itertools import pairwise
from operator import or_
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from pqm.network.recording.counter import WITHIN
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
from pqm.network.recording.runs import Runs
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
        runs = Runs(batch.records)
        # What is left of a datagram that lost a fragment would count as a second, unexpected one.
        counted = runs.firsts["form"] != Form.INCOMPLETE
        if self.own.broadcast.prefixes:
            counted &= ~self.own.broadcast.holds(runs.firsts, "dst")
        rewrites = self.own.translations.find(runs.firsts, self._leaving)
        if rewrites and not self._port.peers:  # no wire needs them as they were
            runs.rewrite(rewrites)
            rewrites = None
        own, noted = self._own(runs.firsts)
        if rewrites:  # as they are, they count only for the wire
            translated = np.zeros(len(own), np.bool)
            translated[rewrites.places] = True
            own, noted = own | translated, {n: mask & ~translated for n, mask in noted.items()}
        self._count(batch, runs, partial(self._sorted, runs.firsts, frames, counted, own, noted))
        if rewrites:
            runs.rewrite(rewrites)
            own, noted = self._own(runs.firsts)
            inside = {(INSIDE, LINK): translated & counted & ~own}
            noted = {name: mask & translated for name, mask in noted.items()}
            self._count(batch, runs, lambda _: (inside, noted))

    def _count(self, batch: Batch, runs: Runs, sort: Callable[[IntervalPlan], _Sorted]) -> None:
        """`sort` gives the runs of each tally, and those that are only counted."""
        records, starts = batch.records, runs.firsts["time"] + self._offset
        times = starts if len(starts) == len(records) else starts.repeat(runs.sizes)
        plan, masks, noted = None, dict[Tallied, Mask](), dict[str, Mask]()
        for number in self._touched(int(starts[0]), int(starts[-1])):
            start, end = number * self._length, (number + 1) * self._length
            cuts = starts.searchsorted((start - self._margin, start, end, end + self._margin))
            recording = self._recording(number)
            if plan is not recording.plan:
                plan, (masks, noted) = recording.plan, sort(recording.plan)
                masks = {key: mask for key, mask in masks.items() if mask.any()}
            tokens = self._tokens(recording, batch)
            for part, (first, last) in enumerate(pairwise(cuts.tolist())):
                within, at = slice(first, last), runs.packets(slice(first, last))
                for (kind, whose), mask in masks.items() if first < last else ():
                    own, where = tokens.get(kind, tokens[TRANSIT]), runs.spread(mask, within)
                    recording.counter(kind, whose).add(part, records[at], own[at], times[at], where)
                if part == WITHIN and first < last:
                    every = masks | {(name, LINK): mask for name, mask in noted.items()}
                    self._note(recording, runs, within, tokens[TRANSIT], every)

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
        records: NDArray[np.void],
        frames: Frames,
        counted: Mask,
        own: Mask,
        noted: dict[str, Mask],
        plan: IntervalPlan,
    ) -> _Sorted:
        by_peer, passing = {LINK: counted}, counted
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
        runs: Runs,
        within: slice,
        tokens: NDArray[np.uint64],
        masks: Mapping[Tallied, Mask],
    ) -> None:
        """Counts what is in no tally of its own."""
        records, sizes = runs.firsts[within], runs.sizes[within]
        masks = {key: mask[within] for key, mask in masks.items()}
        recording.counts[UNTRACKED] += not self.own.translations.complete
        for (kind, whose), mask in masks.items():
            if kind in (OWN, NEIGHBOUR, BORDER) or not (packets := int(sizes @ mask)):
                continue
            recording.counts[kind] += packets
            if (kind, whose) == (TRANSIT, STRANGERS if self._port.peers else LINK):
                by_interface = np.bincount(records["interface"], sizes * mask)
                found = by_interface.nonzero()[0].tolist()
                recording.forwarded.update({number: int(by_interface[number]) for number in found})
            elif kind == SILENT and not self._leaving and len(recording.silent) < _MOST_SILENT:
                hosts = records[mask][["dst", "version"]].tolist()
                for (dst, version), size in zip(hosts, sizes[mask].tolist(), strict=True):
                    recording.silent[dst[: 4 if version == 4 else 16]] += size
        # The neighbour takes one off a leaving packet's.
        if (short := records["ttl"] <= _SHORT_TTL + self._leaving).any():
            self._note_short_lived(recording, records, sizes * short, masks)
            if not self._leaving:
                routed = (m for (kind, _), m in masks.items() if kind in (TRANSIT, INSIDE, EXPIRED))
                finder = self._loops.setdefault(recording.interval, LoopFinder())
                firsts = tokens[runs.starts[within]]
                finder.add(records, firsts, reduce(or_, routed, short & False), recording.circling)

    def _note_short_lived(
        self,
        recording: PortRecording,
        records: NDArray[np.void],
        short: NDArray[np.intp],
        masks: Mapping[Tallied, Mask],
    ) -> None:
        """A router could doom packets by their TTL, which no identity holds. Counts show it."""
        for kind in (NEIGHBOUR, BORDER):
            if (mask := masks.get((kind, LINK))) is not None:
                counter = recording.counter(kind)
                counter.short_lived += int(short @ mask)
                counter.expiring += int(short @ (mask & (records["ttl"] <= _EXPIRING_TTL)))
