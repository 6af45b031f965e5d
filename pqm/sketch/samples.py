"""The times of a few packets, chosen so that two points with one key choose the same ones.

Each point keeps the packets with the smallest tokens. A token is the PRF's output, so a router
without the key cannot tell which packets are timed, and cannot hurry them.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from pqm.errors import InputError

SAMPLES = 100  # a median of so many is good to a tenth of their spread
_ROW = np.dtype([("id", "<u4"), ("time", "<i4")])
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


class Sampler:
    """For one key and interval."""

    def __init__(self) -> None:
        self._tokens: list[int] = []
        self._times: list[int] = []
        self._bound = np.uint64((1 << 64) - 1)  # no token from here on can be among the smallest

    def add(
        self,
        tokens: NDArray[np.uint64],
        times: NDArray[np.int64],
        where: NDArray[np.bool] | None = None,
    ) -> None:
        small = tokens < self._bound
        chosen = (small if where is None else small & where).nonzero()[0]
        if len(chosen):
            self._take(tokens[chosen].tolist(), times[chosen].tolist())

    def merge(self, other: Self) -> None:
        self._take(other._tokens, other._times)

    def packets(self) -> TimedPackets:
        """A packet that repeats is left out, since its copies cannot be told apart."""
        self._trim()
        ids = np.array(self._tokens, np.uint64).astype(np.uint32)
        ids, places, copies = np.unique(ids, return_index=True, return_counts=True)
        return TimedPackets(ids[copies == 1], np.array(self._times, np.int64)[places[copies == 1]])

    def _take(self, tokens: list[int], times: list[int]) -> None:
        self._tokens += tokens
        self._times += times
        if len(self._tokens) > 3 * SAMPLES:
            self._trim()

    def _trim(self) -> None:
        """Keeps the smallest tokens, and at most two copies of each, which show that it repeats."""
        tokens = np.array(self._tokens, np.uint64)
        order = np.argsort(tokens)
        ranked = tokens[order]
        distinct = np.unique(ranked)
        keep = np.ones(len(ranked), bool)
        keep[2:] = ranked[2:] != ranked[:-2]
        if len(distinct) > SAMPLES:
            self._bound = distinct[SAMPLES]
            keep &= ranked < self._bound
        self._tokens = ranked[keep].tolist()
        self._times = np.array(self._times, np.int64)[order[keep]].tolist()
