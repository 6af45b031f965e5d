"""Packets by size at one point, and at the source each flow's largest packets and their times."""

import copy
from typing import Annotated, Self, TypeAlias

import msgspec
import numpy as np
from numpy.typing import NDArray

from pqm.sketch import _counters

_LENGTHS = 9218  # as in _counters.c: up to a jumbo frame, and one more for all that are longer
_LARGEST_CELLS = 1024  # as in _counters.c
_LARGEST = np.dtype([("key", "<u8"), ("first", "<i8"), ("last", "<i8")])

# Each class's least size. Tunnels and PPPoE leave MTUs that differ by multiples of four bytes
# between 1,280 and 1,500, so classes are that narrow there.
_STARTS = np.r_[0, 65:1281:64, 1281:1505:4, 1537:8706:512, 8901:_LENGTHS:50]
SIZES_BYTES = 16 + 2 * 13 * len(_STARTS)  # the most that `Sizes` takes in MessagePack

_Size: TypeAlias = Annotated[int, msgspec.Meta(ge=0, lt=_LENGTHS)]
_Packets: TypeAlias = Annotated[int, msgspec.Meta(ge=0, le=2**53)]
_Classes: TypeAlias = Annotated[dict[_Size, _Packets], msgspec.Meta(max_length=len(_STARTS))]


class Sizes(msgspec.Struct, array_like=True, frozen=True):
    """Packets by size class. A class goes by the smallest packet that was seen in it."""

    largest: _Size  # of the whole packets
    whole: _Classes
    fragmented: _Classes  # datagrams that came in fragments

    def at_least(self, size: int) -> int:
        """The packets and datagrams in the class of that size, and above."""
        start = int(_STARTS[np.searchsorted(_STARTS, size, "right") - 1])
        both = (*self.whole.items(), *self.fragmented.items())
        return sum(packets for smallest, packets in both if smallest >= start)


class SizeCounter:
    def __init__(self) -> None:
        self._counts = np.zeros((2, _LENGTHS), np.uint32)

    def add(
        self, records: NDArray[np.void], where: NDArray[np.bool] | None = None
    ) -> tuple[int, int, int]:
        """Gives the packets, bytes and incomplete datagrams that it counted."""
        return _counters.count_sizes(self._counts, records, where)

    def __add__(self, other: Self) -> Self:
        both = copy.copy(self)
        both._counts = self._counts + other._counts
        return both

    def sizes(self) -> Sizes:
        whole, fragmented = self._counts
        if not self._counts.any():
            return Sizes(0, {}, {})
        largest = int(np.flatnonzero(whole != 0).max(initial=0))
        return Sizes(largest, _classes(whole), _classes(fragmented))


def _classes(counts: NDArray[np.uint32]) -> dict[int, int]:
    seen = np.flatnonzero(counts != 0)  # NumPy searches booleans far faster
    firsts = np.flatnonzero(np.diff(np.searchsorted(_STARTS, seen, "right"), prepend=0))
    packets = np.add.reduceat(counts[seen].astype(np.int64), firsts)
    return dict(zip(seen[firsts].tolist(), packets.tolist(), strict=True))


class LargestPackets:
    """Flows share its cells, and the one with the largest packet holds each.

    Those are the flows that an MTU stops. Packets of up to 576 bytes fit any link and are skipped.
    """

    def __init__(self) -> None:
        self._cells = np.zeros(_LARGEST_CELLS, _LARGEST)

    def add(self, records: NDArray[np.void], where: NDArray[np.bool] | None = None) -> None:
        _counters.note_largest(self._cells, records, where)

    def __add__(self, other: Self) -> Self:
        ours, theirs, both = self._cells, other._cells, copy.copy(self)
        both._cells = np.where(ours["key"] >= theirs["key"], ours, theirs)
        same = ours["key"] == theirs["key"]
        both._cells["first"][same] = np.minimum(ours["first"], theirs["first"])[same]
        both._cells["last"][same] = np.maximum(ours["last"], theirs["last"])[same]
        return both

    def over(self, size: int, ids: NDArray[np.uint64]) -> list[tuple[int, int, int, int]]:
        """Of the flows that sent larger packets: the place among `ids`, the largest size, and the
        times of the first and last packets of that size.
        """
        cells = self._cells[ids % np.uint64(_LARGEST_CELLS)]
        sizes = np.minimum(cells["key"] >> 48, _LENGTHS - 1)
        at = np.flatnonzero((sizes > size) & (cells["key"] << 16 >> 16 == ids >> 16))
        columns = at, sizes[at], cells["first"][at], cells["last"][at]
        return list(zip(*(column.tolist() for column in columns), strict=True))
