"""The ±1 sketch of Goldberg, Xiao, Tromer, Barak and Rexford: each packet moves one counter."""

import struct
from typing import Self

import numpy as np
from numpy.typing import NDArray

from pqm.errors import InputError, MismatchError
from pqm.sketch import _counters
from pqm.sketch.packing import pack, packed_limit, unpack

MAX_BINS = 1 << 22

_VERSION = 1
_HEADER = struct.Struct("<BI4s")  # version, bins, label


class Sketch:
    """`label` is four bytes that stand for the keys, so that strangers refuse to combine."""

    __slots__ = ("counters", "label")

    def __init__(self, bins: int, label: bytes = bytes(4)) -> None:
        if not 1 <= bins <= MAX_BINS or len(label) != 4:
            raise InputError(f"a sketch has 1 to {MAX_BINS:,} bins and a label of four bytes")
        self.counters: NDArray[np.int32] = np.zeros(bins, np.int32)
        self.label = label

    @classmethod
    def of(cls, counters: NDArray[np.int32], label: bytes) -> Self:
        sketch = cls.__new__(cls)
        sketch.counters, sketch.label = counters, label
        return sketch

    @property
    def bins(self) -> int:
        return len(self.counters)

    def add(self, tokens: NDArray[np.uint64], where: NDArray[np.bool] | None = None) -> None:
        _counters.count([(tokens, self.counters, None, None, 0)], where)

    def __add__(self, other: Self) -> Self:
        return self.of(self.counters + self._matched(other), self.label)

    def __sub__(self, other: Self) -> Self:
        return self.of(self.counters - self._matched(other), self.label)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Sketch)
            and self.label == other.label
            and np.array_equal(self.counters, other.counters)
        )

    def second_moment(self) -> float:
        """‖w‖². Of a difference, it estimates the packets that differ if no two are alike."""
        values = self.counters.astype(np.float64)
        return float(values @ values)

    def to_bytes(self) -> bytes:
        return _HEADER.pack(_VERSION, self.bins, self.label) + pack(self.counters)

    @staticmethod
    def limit(bins: int) -> int:
        """The most that `to_bytes` gives."""
        return _HEADER.size + packed_limit(bins)

    @classmethod
    def from_bytes(cls, data: bytes, expected_bins: int | None = None) -> Self:
        if len(data) < _HEADER.size:
            raise InputError("too short to be a sketch")
        version, bins, label = _HEADER.unpack_from(data)
        if version != _VERSION:
            raise InputError(f"sketch format {version} is unknown: upgrade pqm")
        if not 1 <= bins <= MAX_BINS or expected_bins not in (None, bins):
            raise InputError(f"the sketch has the wrong size: {bins:,} bins")
        return cls.of(unpack(data[_HEADER.size :], bins), label)

    def _matched(self, other: Self) -> NDArray[np.int32]:
        if other.bins != self.bins:
            raise MismatchError(f"sketches of {self.bins} and {other.bins} bins do not combine")
        if other.label != self.label:
            raise MismatchError("sketches made with different keys do not combine")
        return other.counters
