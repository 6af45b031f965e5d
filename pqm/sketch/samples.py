"""The times of a few packets, chosen so that two points with one key choose the same ones.

Each point keeps the packets with the smallest tokens. A token is the PRF's output, so a router
without the key cannot tell which packets are timed, and cannot hurry them.
"""

from typing import Self

import msgspec
import numpy as np
from numpy.typing import NDArray

from pqm.errors import InputError
from pqm.sketch import _counters

SAMPLES = 100  # a median of so many is good to a tenth of their spread
_ROW = np.dtype([("id", "<u4"), ("time", "<i4")])
SAMPLE_BYTES = _ROW.itemsize
_REPEATED = -(1 << 63)  # as in _counters.c: in place of the time of a packet that came twice
_UNIT_BITS = 10  # times are stored in about microseconds, or coarser in intervals of half an hour


class TimedPackets(msgspec.Struct, frozen=True, eq=False, gc=False):
    """As they travel: the low bits of each token, and times in nanoseconds."""

    ids: NDArray[np.uint32]  # rising, and each only once
    times: NDArray[np.int64]

    def match(self, other: Self) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """Our time and theirs of each packet that both have, in the order of ours."""
        ours, theirs = self.places_in(other)
        return self.times[ours], other.times[theirs]

    def places_in(self, other: Self) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """Where those packets stand among ours, and among theirs."""
        if not len(other.ids):
            return np.empty(0, np.intp), np.empty(0, np.intp)
        places = np.minimum(other.ids.searchsorted(self.ids), len(other.ids) - 1)
        both = (other.ids[places] == self.ids).nonzero()[0]
        both = both[self.times[both].argsort()]
        return both, places[both]

    def to_bytes(self, origin: int) -> bytes:
        """Times are counted from `origin`, which the reader must know."""
        if not len(self.ids):
            return bytes([_UNIT_BITS])
        offsets = self.times - origin
        shift = max(int(np.abs(offsets).max()).bit_length() - 31, _UNIT_BITS)
        rows = np.empty(len(offsets), _ROW)
        rows["id"], rows["time"] = self.ids, offsets >> shift
        return bytes([shift]) + rows.tobytes()

    @classmethod
    def from_bytes(cls, data: bytes, origin: int) -> Self:
        count, rest = divmod(len(data) - 1, _ROW.itemsize)
        if rest or not 0 <= count <= SAMPLES or data[0] > 30 or not 0 <= origin < 1 << 61:
            raise InputError("the timed packets are malformed")
        rows = np.frombuffer(data, _ROW, offset=1)
        return cls(rows["id"], (rows["time"].astype(np.int64) << data[0]) + origin)


_NONE = TimedPackets(np.empty(0, np.uint32), np.empty(0, np.int64))


class Sampler:
    """For one key and interval. `_counters.count` fills it."""

    def __init__(self) -> None:
        self.memory = np.zeros(1 + 2 * SAMPLES, np.uint64)  # a count, the tokens, and their times

    def add(self, tokens: NDArray[np.uint64], times: NDArray[np.int64]) -> None:
        _counters.count([(tokens, None, self.memory, None, 0)], None, times)

    def merge(self, other: Self) -> None:
        self.add(*other._kept())

    def packets(self) -> TimedPackets:
        """A packet that repeats is left out, since its copies cannot be told apart."""
        if not self.memory[0]:
            return _NONE
        tokens, times = self._kept()
        order = (ids := tokens.astype(np.uint32)).argsort()
        ids, times = ids[order], times[order]
        sole, differs = times != _REPEATED, ids[1:] != ids[:-1]
        sole[1:] &= differs
        sole[:-1] &= differs
        return TimedPackets(ids[sole], times[sole])

    def _kept(self) -> tuple[NDArray[np.uint64], NDArray[np.int64]]:
        count = int(self.memory[0])
        return self.memory[1:][:count], self.memory[1 + SAMPLES :][:count].view(np.int64)
