"""The times of a few packets, chosen so that two points with one key choose the same ones.

Each point keeps the packets with the smallest tokens. A token is the PRF's output, so a router
without the key cannot tell which packets are timed, and cannot hurry them.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from pqm.errors import InputError
from pqm.sketch import _counters

SAMPLES = 100  # a median of so many is good to a tenth of their spread
_ROW = np.dtype([("id", "<u4"), ("time", "<i4")])
SAMPLE_BYTES = _ROW.itemsize
_KEPT = np.dtype([("token", "<u8"), ("time", "<i8")])
_ROOM = 6 * SAMPLES  # a trim leaves at most a third of it
_UNIT_BITS = 10  # times are stored in about microseconds, or coarser in intervals of half an hour


@dataclass(frozen=True, slots=True, eq=False)
class TimedPackets:
    """As they travel: the low bits of each token, and times in nanoseconds."""

    ids: NDArray[np.uint32]  # rising, and each only once
    times: NDArray[np.int64]

    def match(self, other: Self) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """Our time and theirs of each packet that both have, in the order of ours."""
        if not len(other.ids):
            return self.times[:0], self.times[:0]
        places = np.minimum(np.searchsorted(other.ids, self.ids), len(other.ids) - 1)
        both = other.ids[places] == self.ids
        ours, theirs = self.times[both], other.times[places[both]]
        order = np.argsort(ours)
        return ours[order], theirs[order]

    def to_bytes(self, origin: int) -> bytes:
        """Times are counted from `origin`, which the reader must know."""
        offsets = self.times - origin
        shift = max(int(np.abs(offsets).max(initial=0)).bit_length() - 31, _UNIT_BITS)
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
    """For one key and interval."""

    def __init__(self) -> None:
        self._kept = np.empty(_ROOM, _KEPT)
        self._count = 0
        self._bound = (1 << 64) - 1  # no token from here on can be among the smallest

    def add(
        self,
        tokens: NDArray[np.uint64],
        times: NDArray[np.int64],
        where: NDArray[np.bool] | None = None,
    ) -> None:
        at = 0
        while True:
            self._count, at = _counters.keep_below(
                self._kept, self._count, self._bound, tokens, times, where, at
            )
            if self._count < _ROOM:
                return
            self._trim()

    def merge(self, other: Self) -> None:
        theirs = other._kept[: other._count]
        self.add(theirs["token"], theirs["time"])

    def packets(self) -> TimedPackets:
        """A packet that repeats is left out, since its copies cannot be told apart."""
        if not self._count:
            return _NONE
        self._trim()
        kept = self._kept[: self._count]
        ids = kept["token"].astype(np.uint32)
        ids, places, copies = np.unique(ids, return_index=True, return_counts=True)
        return TimedPackets(ids[copies == 1], kept["time"][places[copies == 1]])

    def _trim(self) -> None:
        """Keeps the smallest tokens, and at most two copies of each, which show that it repeats."""
        order = np.argsort(self._kept["token"][: self._count])
        ranked = self._kept["token"][order]
        keep = np.ones(len(ranked), bool)
        keep[2:] = ranked[2:] != ranked[:-2]
        if len(distinct := np.unique(ranked)) > SAMPLES:
            self._bound = int(distinct[SAMPLES])
            keep &= ranked < distinct[SAMPLES]
        self._count = int(np.count_nonzero(keep))
        self._kept[: self._count] = self._kept[order[keep]]
