"""Packets and bytes by flow at one point, for one interval, in bounded memory.

A point must count every packet under its flow at line rate, and a scan or a flood can bring
millions of flows. The meter keeps exact counts and five-tuples in a hash table (_meter.c) that
starts small and grows to a limit. When that is full, the half of the flows with the fewest packets
is added to the fixed-size flow table and mix of summary.py, and their five-tuples are forgotten.

Every packet is counted exactly once, either in a flow that is held or in the flow table, so the
table in a summary is the same however often the meter overflowed. Overflow costs the names of light
flows, and a forgotten flow that returns is held with only its later packets. The hash that picks a
bucket is keyed at random, so that a sender cannot aim its flows at one bucket.
"""

import secrets

import numpy as np
from numpy.typing import NDArray

from pqm.flows import _meter
from pqm.flows.summary import FlowSummary, FlowTable
from pqm.packets.memory import CACHE_LINE, aligned
from pqm.packets.records import RECORD
from pqm.similarity.mix import MixBuilder

# As in _meter.c. The fields up to `version` are the start of a record.
FLOW = np.dtype(
    [
        *((name, RECORD[name]) for name in ("src", "dst", "sport", "dport", "proto", "version")),
        ("ttl", "u1"),  # of its first packet
        ("ip_flags", "u1"),  # likewise
        ("id", "<u8"),
        ("packets", "<u8"),
        ("bytes", "<u8"),
    ]
)

_WAYS = 4  # a bucket is one cache line, with a way for each of four flows
# Seven flows to four buckets leave over half of the ways free, so that few buckets overflow.
_LOAD_FLOWS, _LOAD_BUCKETS = 7, 4
MAX_FLOWS = _LOAD_FLOWS << 14  # 114,688 flows, which take 12 MiB with their buckets
_FIRST_FLOWS = _LOAD_FLOWS << 6  # 448 flows in 48 KiB, so that a quiet path costs little
_GROWTH = 4  # each step hashes every flow again, and this reaches MAX_FLOWS in four


class FlowMeter:
    """Past `most` flows, the lighter half is folded into the table and forgotten.

    So the table is exact for any number of flows, and the heaviest flows keep their names.
    """

    def __init__(self, victims: int, seed: int, keep_names: bool, most: int = MAX_FLOWS) -> None:
        self.keep_names = keep_names
        self.forgotten = 0  # packets of flows that no longer have a name
        self._victims, self._seed = victims, seed % (1 << 64)
        self._folded: tuple[FlowTable, MixBuilder] | None = None  # the flows that were forgotten
        self._multiplier = secrets.randbits(64)
        self._most = most
        self._allocate(0)

    def add(self, records: NDArray[np.void], where: NDArray[np.bool_] | None = None) -> None:
        records = np.ascontiguousarray(records)
        mask = None if where is None else np.ascontiguousarray(where, np.bool_)
        while True:
            done, self._held = _meter.count(self._state(), records, mask)
            if done == len(records):
                return
            records, mask = records[done:], None if mask is None else mask[done:]
            self._make_room()

    def merge(self, other: "FlowMeter") -> None:
        """Take in what another meter of the same size and seed has counted."""
        if other._folded:
            table, mix = self._copy_of_folded()
            mix.merge(other._folded[1])
            self._folded = table + other._folded[0], mix
        self.forgotten += other.forgotten
        flows = other.flows()
        while len(flows := self._absorb(flows)):
            self._make_room()

    def flows(self) -> NDArray[np.void]:
        """The flows now held, as FLOW rows. Valid until the meter next changes."""
        _meter.settle(self._state())
        return self._flows[: self._held]

    def summary(self) -> FlowSummary:
        table, mix = self._copy_of_folded()
        if self._held:
            _fold(self.flows(), slice(None), table, mix)
        return FlowSummary(table, mix.mix())

    def _copy_of_folded(self) -> tuple[FlowTable, MixBuilder]:
        mix = MixBuilder()
        if self._folded is None:
            return FlowTable.sized_for(self._victims, self._seed), mix
        mix.merge(self._folded[1])
        return self._folded[0].copy(), mix

    def _make_room(self) -> None:
        flows = self.flows()
        if len(flows) < self._most:
            self._allocate(min(len(flows) * _GROWTH or _FIRST_FLOWS, self._most))
        else:
            flows = self._forget_lighter_half(flows)
            self._buckets.fill(0)
            self._held = 0
        self._absorb(flows)

    def _forget_lighter_half(self, flows: NDArray[np.void]) -> NDArray[np.void]:
        # Ties go by id, so that points which saw the same packets keep the same flows.
        rank = np.minimum(flows["packets"], (1 << 32) - 1) << 32 | flows["id"] >> 32
        half = len(flows) // 2
        order = np.argpartition(rank, half)
        self.forgotten += int(flows["packets"][order[:half]].sum())
        self._folded = self._folded or self._copy_of_folded()
        _fold(flows, order[:half], *self._folded)
        return flows.take(order[half:])

    def _absorb(self, flows: NDArray[np.void]) -> NDArray[np.void]:
        """Gives back the flows that found no room."""
        done, self._held = _meter.absorb(self._state(), flows)
        return flows[done:]

    def _allocate(self, room: int) -> None:
        buckets = max(room * _LOAD_BUCKETS // _LOAD_FLOWS, 1)
        self._buckets = aligned(buckets * CACHE_LINE)
        self._buckets.fill(0)
        self._flow_of = np.zeros(buckets * _WAYS, np.uint32)
        self._flows = np.empty(room, FLOW)
        self._held = 0

    def _state(self) -> "_meter.State":
        return self._buckets, self._flow_of, self._flows, self._multiplier, self._held


def _fold(
    flows: NDArray[np.void], which: NDArray[np.intp] | slice, table: FlowTable, mix: MixBuilder
) -> None:
    ids, packets, volumes = (flows[name][which].copy() for name in ("id", "packets", "bytes"))
    table.add_flows(ids, packets)
    mix.add(ids, packets, volumes)
