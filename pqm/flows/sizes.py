"""Packets by size at one point, and at the source each flow's largest packets and their times."""

import copy
from collections import Counter
from typing import Annotated, Self, TypeAlias

import msgspec
import numpy as np
from numpy.typing import NDArray

_LENGTHS = 9218  # as in _counters.c: up to a jumbo frame, and one more for all that are longer
_LARGEST_CELLS = 1024  # as in _counters.c
_LARGEST = np.dtype([("key", "<u8"), ("first", "<i8"), ("last", "<i8")])

# Each class's least size. Tunnels and PPPoE leave MTUs that differ by multiples of four bytes
# between 1,280 and 1,500, so classes are that narrow there.
_STARTS = np.r_[0, 65:1281:64, 1281:1505:4, 1537:8706:512, 8901:_LENGTHS:50]
# For each of a counter's cells: the whole packets' classes, and then the fragmented ones'.
_CLASSES = np.searchsorted(np.r_[_STARTS, _LENGTHS + _STARTS], np.arange(2 * _LENGTHS), "right")
SIZES_BYTES = 16 + 2 * 13 * len(_STARTS)  # the most that `Sizes` takes in MessagePack

_Size: TypeAlias = Annotated[int, msgspec.Meta(ge=0, lt=_LENGTHS)]
_Packets: TypeAlias = Annotated[int, msgspec.Meta(ge=0, le=2**53)]
_Classes: TypeAlias = Annotated[dict[_Size, _Packets], msgspec.Meta(max_length=len(_STARTS))]


class Sizes(msgspec.Struct, array_like=True, frozen=True):
    """Packets by size class. A class goes by the smallest packet that was seen in it."""

    largest: _Size  # of the whole packets
    whole: _Classes
    fragmented: _Classes  # datagrams that came in fragments

    def __add__(self, other: Self) -> "Sizes":
        pairs = (self.whole, other.whole), (self.fragmented, other.fragmented)
        classes = (dict(Counter(ours) + Counter(theirs)) for ours, theirs in pairs)
        return Sizes(max(self.largest, other.largest), *classes)

    def at_least(self, size: int) -> int:
        """The packets and datagrams in the class of that size, and above."""
        start = int(_STARTS[np.searchsorted(_STARTS, size, "right") - 1])
        both = (*self.whole.items(), *self.fragmented.items())
        return sum(packets for smallest, packets in both if smallest >= start)


class SizeCounter:
    """`_counters.count` fills it, and `LargestPackets` too."""

    def __init__(self) -> None:
        self.counts = np.zeros((2, _LENGTHS), np.uint32)

    def __add__(self, other: Self) -> Self:
        both = copy.copy(self)
        both.counts = self.counts + other.counts
        return both

    def sizes(self) -> Sizes:
        counts = self.counts.ravel()
        seen = (counts != 0).nonzero()[0]  # NumPy searches booleans far faster
        if not len(seen):
            return Sizes(0, {}, {})
        labels, opens = _CLASSES[seen], np.ones(len(seen), np.bool)
        opens[1:] = labels[1:] != labels[:-1]
        firsts = opens.nonzero()[0]
        packets = np.add.reduceat(counts[seen], firsts, dtype=np.int64)
        classes: tuple[dict[int, int], dict[int, int]] = {}, {}
        for place, count in zip(seen[firsts].tolist(), packets.tolist(), strict=True):
            classes[place >= _LENGTHS][place % _LENGTHS] = count
        whole = seen[: seen.searchsorted(_LENGTHS)]
        return Sizes(int(whole[-1]) if len(whole) else 0, *classes)


class LargestPackets:
    """Flows share its cells, and the one with the largest packet holds each.

    Those are the flows that an MTU stops. Packets of up to 576 bytes fit any link and are skipped.
    """

    def __init__(self) -> None:
        self.cells = np.zeros(_LARGEST_CELLS, _LARGEST)

    def __add__(self, other: Self) -> Self:
        ours, theirs, both = self.cells, other.cells, copy.copy(self)
        both.cells = np.where(ours["key"] >= theirs["key"], ours, theirs)
        same = ours["key"] == theirs["key"]
        both.cells["first"][same] = np.minimum(ours["first"], theirs["first"])[same]
        both.cells["last"][same] = np.maximum(ours["last"], theirs["last"])[same]
        return both

    def over(self, size: int, ids: NDArray[np.uint64]) -> list[tuple[int, int, int, int]]:
        """Of the flows that sent larger packets: the place among `ids`, the largest size, and the
        times of the first and last packets of that size.
        """
        cells = self.cells[ids % np.uint64(_LARGEST_CELLS)]
        sizes = np.minimum(cells["key"] >> 48, _LENGTHS - 1)
        at = np.flatnonzero((sizes > size) & (cells["key"] << 16 >> 16 == ids >> 16))
        columns = at, sizes[at], cells["first"][at], cells["last"][at]
        return list(zip(*(column.tolist() for column in columns), strict=True))
