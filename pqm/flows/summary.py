"""What one point reports about its flows for one interval: a flow table and a traffic mix.

To tell whose packets a link lost we need packet counts by flow from both its ends, but a report has
no room for a list of flows. So each point sends a `FlowTable`, a difference table (see
tables/difference.py) that is made smaller by holding 40-bit short ids in place of five-tuples.
Subtracting the downstream table from the upstream one leaves the flows that lost packets, the
victims, and the source supplies their five-tuples (loss/names.py). The `FlowMix` beside the table
is a sample of the traffic, from which changes/ detects shifts and reroutes.

A summary's greatest size depends only on `victims`, the number of such flows that the path plans
for, and never on the traffic. All points must use the same `victims` and seed in an interval. A
summary from another point is not trusted: the reader checks its size, shape, seed and counts.
"""

import hashlib
import struct
from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np
from numpy.typing import NDArray

from pqm.errors import InputError
from pqm.flows.tables import grid
from pqm.flows.tables.difference import DifferenceTable
from pqm.similarity.mix import FlowMix

ID_BITS = 40  # as in _cells.c; the other 24 bits of a sum check that a cell holds one flow
# In one cell: more than any link carries in an interval, and far from overflowing 64 bits.
MAX_PACKETS = 1 << 47

VERSION = 1
_HEADER = struct.Struct("<BH")  # version, bytes of the mix


class FlowTable(DifferenceTable):
    """Takes the ids of `short_ids`. Its count-only rows are for loss/overload.py."""

    _KIND = b"F"
    _WORDS = 1  # a short id and its check bits
    # Each row is one more test that a flow must pass to be named when peeling fails, and is cheap
    # because it has no sums.
    _COUNT_ONLY_ROWS = 4

    @property
    def counts(self) -> NDArray[np.int64]:
        """Packets by row and cell."""
        return self._counts.reshape(-1, self.grid.cells)

    def short_ids(self, flows: NDArray[np.uint64]) -> NDArray[np.uint64]:
        """Multiply-shift, so which flows share a short id changes with the seed."""
        digest = hashlib.blake2b(self.grid.seed.to_bytes(8, "little"), digest_size=8).digest()
        return flows * np.uint64(int.from_bytes(digest, "little") | 1) >> np.uint64(64 - ID_BITS)

    def add_flows(self, flows: NDArray[np.uint64], packets: NDArray[np.uint64]) -> None:
        """By their full ids."""
        self.add(self.short_ids(flows), packets)

    def fingerprint(self) -> bytes:
        return hashlib.blake2b(self._counts.tobytes(), digest_size=8).digest()

    def limit(self) -> int:
        return grid.packed_limit(self._counts.size, self._sums.size)

    @classmethod
    def of_a_point(cls, data: bytes, victims: int, seed: int) -> Self:
        """Read what a point sent, which may be anything."""
        table = cls.sized_for(victims, seed)
        grid.require_grid(cls._KIND, data, table.grid)
        grid.unpack(data, table._counts, table._sums)
        if np.maximum.reduce(table._counts.view(np.uint64)) > MAX_PACKETS:
            raise InputError("the flow table holds an impossible count")
        return table


@dataclass(frozen=True, slots=True, eq=False)
class FlowSummary:
    """Stored as a header, the mix, and then the table."""

    table: FlowTable
    mix: FlowMix

    def to_bytes(self) -> bytes:
        mix = self.mix.to_bytes()
        return _HEADER.pack(VERSION, len(mix)) + mix + self.table.to_bytes()

    @classmethod
    def from_bytes(cls, data: bytes, victims: int, seed: int) -> Self:
        mix, table = _split(data, victims)
        return cls(FlowTable.of_a_point(table, victims, seed % (1 << 64)), mix)

    @staticmethod
    @lru_cache(maxsize=64)
    def limit(victims: int) -> int:
        return _HEADER.size + FlowMix.LIMIT + FlowTable.sized_for(victims).limit()


class ReportedFlows:
    """A summary as it came. Its table is needed only where packets were lost, and is read then."""

    __slots__ = ("_seed", "_table", "_victims", "mix")

    def __init__(self, data: bytes, victims: int, seed: int) -> None:
        self.mix, self._table = _split(data, victims)
        self._victims, self._seed = victims, seed % (1 << 64)

    def summary(self) -> FlowSummary | None:
        """None where the table is spoilt."""
        try:
            table = FlowTable.of_a_point(self._table, self._victims, self._seed)
        except InputError:
            return None
        return FlowSummary(table, self.mix)


def _split(data: bytes, victims: int) -> tuple[FlowMix, bytes]:
    """The mix, and the bytes of the table."""
    if not _HEADER.size <= len(data) <= FlowSummary.limit(victims):
        raise InputError(f"a flow summary cannot have {len(data):,} bytes")
    version, mix_size = _HEADER.unpack_from(data)
    if version != VERSION:
        raise InputError(f"the flow summary has version {version}; this pqm reads {VERSION}")
    table_at = _HEADER.size + mix_size
    return FlowMix.from_bytes(data[_HEADER.size : table_at]), data[table_at:]
