"""What one point records over one interval."""

import hashlib
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import repeat
from typing import Annotated, Self, TypeAlias

import msgspec
import numpy as np
from numpy.typing import NDArray

from pqm.flows.loss.altered import TokenSums
from pqm.flows.meter import FlowMeter
from pqm.flows.sizes import LargestPackets, SizeCounter
from pqm.packets.identity import Batch
from pqm.protocol.drops import DropAccount
from pqm.protocol.keys import PathKeys
from pqm.protocol.spec import PathSpec
from pqm.protocol.totals import Count, Totals
from pqm.protocol.verdict import PointState
from pqm.sketch import _counters
from pqm.sketch.hashing import PacketHasher, tokens_of
from pqm.sketch.samples import Sampler
from pqm.sketch.sketch import Sketch

Where: TypeAlias = NDArray[np.bool] | slice | None
# What the tokens under one key go into, as `_counters.count` takes it.
_Counted: TypeAlias = tuple[
    NDArray[np.int32] | None, NDArray[np.uint64] | None, NDArray[np.uint16] | None, int
]
_Name: TypeAlias = Annotated[str, msgspec.Meta(max_length=64)]


class SketchPair(msgspec.Struct, frozen=True, gc=False):
    """One hop's key, applied to an interval and to the margins on either side of it."""

    within: Sketch
    margin: Sketch

    def __add__(self, other: "SketchPair") -> "SketchPair":
        return SketchPair(self.within + other.within, self.margin + other.margin)

    def __sub__(self, other: "SketchPair") -> "SketchPair":
        return SketchPair(self.within - other.within, self.margin - other.margin)


class Surroundings(msgspec.Struct, array_like=True, frozen=True, gc=False):
    """What an agent knows of its own router. All but the first are told by a source only."""

    address_lost: bool = False  # the address that its neighbours use is no longer its own
    link_down: bool = False  # its interface was down, and no other route led to the last point
    detour: _Name = ""  # the interface by which its markers now leave, if not the usual one
    unselected: Count = 0  # packets on its interface, where the path selected none
    masquerade: _Name = ""  # its own address, where packets for the path's dst bore that as source
    in_band: bool = False  # its markers travel with the traffic, so no agent's restart stops them


@dataclass(slots=True)
class Recording:
    """It has one owner at a time, and each fills in what it knows."""

    run: int
    interval: int
    generation: int
    state: PointState = PointState.OK  # or why the rest cannot be relied on
    ring_drops: int = 0
    no_leading_margin: bool = (
        False  # it lacks the margin before the interval, so slips there do not cancel
    )
    packets: int = 0
    bytes: int = 0
    incomplete: int = 0  # of the packets, datagrams that lacked a fragment
    sketches: Mapping[int, SketchPair] = field(
        default_factory=dict
    )  # by the hop whose key made them
    meter: FlowMeter | None = None
    totals: Totals | None = None  # at the cut that ended it
    surroundings: Surroundings = field(default_factory=Surroundings)
    samplers: Sequence[Sampler] = ()  # in the order of the sketches
    sizes: SizeCounter | None = None
    token_sums: Mapping[int, TokenSums] = field(default_factory=dict)  # by hop; none if idle
    largest: LargestPackets | None = None  # at the source
    drops: DropAccount | None = None

    def __add__(self, other: Self) -> Self:
        """Join the shares of two capture workers. It uses up both flow meters."""
        if self.meter and other.meter:
            self.meter.merge(other.meter)
        for ours, theirs in zip(self.samplers, other.samplers, strict=False):
            ours.merge(theirs)
        shared = self.sketches.keys() & other.sketches.keys()
        both = self.token_sums.keys() & other.token_sums.keys()
        sums = {hop: self.token_sums[hop] + other.token_sums[hop] for hop in both}
        return replace(
            self,
            state=other.state if self.state is PointState.OK else self.state,
            ring_drops=self.ring_drops + other.ring_drops,
            no_leading_margin=self.no_leading_margin or other.no_leading_margin,
            packets=self.packets + other.packets,
            bytes=self.bytes + other.bytes,
            incomplete=self.incomplete + other.incomplete,
            sketches={hop: self.sketches[hop] + other.sketches[hop] for hop in shared},
            meter=self.meter or other.meter,
            totals=self.totals and other.totals and self.totals + other.totals,
            sizes=self.sizes and other.sizes and self.sizes + other.sizes,
            token_sums={**self.token_sums, **other.token_sums, **sums},
            largest=self.largest and other.largest and self.largest + other.largest,
        )


_NO_SIZES, _NO_LARGEST = SizeCounter(), LargestPackets()  # shared by all idle intervals


class IntervalSketcher:
    """Hashes one interval's packets at one point. The source does so under every hop's key."""

    def __init__(self, spec: PathSpec, keys: PathKeys, hop: int, run: int, interval: int) -> None:
        self.run, self.interval, self.generation = run, interval, keys.generation
        self._derive = partial(keys.derive, path_id=spec.id, run=run, interval=interval)
        self._sketches: dict[int, SketchPair] = {}
        for owner in [hop] if hop else range(1, len(spec.points)):
            label = self._derive("label", hop=owner, size=4)
            self._sketches[owner] = SketchPair(Sketch(spec.bins, label), Sketch(spec.bins, label))
        self._seed = seed = flow_seed(spec.id, run, interval)
        self._meter = FlowMeter(spec.victims, seed, keep_names=hop == 0) if spec.victims else None
        self._sizes, self._token_sums = _NO_SIZES, dict[int, TokenSums]()
        self._largest = _NO_LARGEST if spec.victims and hop == 0 else None
        self._packets = self._bytes = self._incomplete = 0
        self._samplers: list[Sampler] = []

    @cached_property
    def hashers(self) -> list[PacketHasher]:
        """Made for the first packet, since their long keys cost more than an idle interval."""
        derive = self._derive
        return [
            PacketHasher(derive("hash", hop=hop), derive("prf", hop=hop)) for hop in self._sketches
        ]

    def time_packets(self) -> Self:
        """Makes it keep the times of a few packets, from which delay is measured."""
        self._samplers = [Sampler() for _ in self._sketches]
        return self

    def tokens(self, batch: Batch) -> list[NDArray[np.uint64]]:
        """The batch under each of this point's keys, valid until the next call."""
        return tokens_of(batch, self.hashers)

    def add(
        self,
        batch: Batch,
        where: Where = None,
        margin: bool = False,
        tokens: list[NDArray[np.uint64]] | None = None,
    ) -> None:
        """`tokens` spares hashing a batch again that a sketcher with the same keys has hashed."""
        records, tokens = batch.records, tokens or self.tokens(batch)
        if isinstance(where, slice):
            records, tokens, where = records[where], [each[where] for each in tokens], None
        counted = self._in_margin if margin else self._within
        keyed = [(hashed, *parts) for hashed, parts in zip(tokens, counted, strict=True)]
        if margin:
            _counters.count(keyed, where)
            return
        largest = self._largest.cells if self._largest else None
        packets, size, incomplete = _counters.count(
            keyed, where, None, records, self._sizes.counts, largest
        )
        self._packets += packets
        self._bytes += size
        self._incomplete += incomplete
        if self._meter:
            self._meter.add(records, where)

    @cached_property
    def _within(self) -> list[_Counted]:
        """Made for the first packet, since clearing its memory costs more than an idle interval."""
        self._sizes, self._largest = SizeCounter(), self._largest and LargestPackets()
        self._token_sums = {owner: TokenSums(self._seed) for owner in self._sketches if self._meter}
        samplers = [sampler.memory for sampler in self._samplers] or repeat(None)
        sums = [(each.slots, each.multiplier) for each in self._token_sums.values()]
        return [
            (pair.within.counters, sampler, *slots)
            for pair, sampler, slots in zip(
                self._sketches.values(), samplers, sums or repeat((None, 0)), strict=False
            )
        ]

    @cached_property
    def _in_margin(self) -> list[_Counted]:
        return [(pair.margin.counters, None, None, 0) for pair in self._sketches.values()]

    def finish(self) -> Recording:
        return Recording(
            self.run,
            self.interval,
            self.generation,
            packets=self._packets,
            bytes=self._bytes,
            incomplete=self._incomplete,
            sketches=self._sketches,
            meter=self._meter,
            samplers=self._samplers,
            sizes=self._sizes,
            token_sums=self._token_sums,
            largest=self._largest,
        )


def flow_seed(path_id: bytes, run: int, interval: int) -> int:
    """The same at every point, since their flow tables are subtracted. It is no secret."""
    digest = hashlib.sha256(path_id + struct.pack(">QQ", run, interval)).digest()
    return int.from_bytes(digest[:8])
