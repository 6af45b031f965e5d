"""Joining small reads, since a batch of packets costs far more to sort than one more packet does.

A router has many interfaces, and most are quiet. Each would otherwise cost as much as a busy one.
"""

import numpy as np
from numpy.typing import NDArray

from pqm.packets.frames import Frames
from router_agent.capture import _ring

_SMALL_READ = 256 << 10  # bytes. A larger one is not worth copying
_ALL_BYTES, _LEAST_BYTES = 1 << 20, 64 << 10  # that all sides may keep, and that each one may


class GatheredFrames:
    def __init__(self, sides: int) -> None:
        self._room = max(_ALL_BYTES // sides, _LEAST_BYTES)
        self._data = bytearray()
        self._indexes: list[NDArray[np.void]] = []

    def add(self, frames: Frames) -> bool:
        """Keeps a copy, unless that would be too much."""
        if frames.index["captured"].sum() > min(_SMALL_READ, self._room - len(self._data)):
            return False
        index = frames.index.copy()
        self._data += _ring.copy(frames.data, index, len(self._data))
        self._indexes.append(index)
        return True

    def take(self) -> Frames | None:
        if not self._indexes:
            return None
        index = np.frombuffer(b"".join(each.data for each in self._indexes), self._indexes[0].dtype)
        frames, self._data, self._indexes = Frames(self._data, index), bytearray(), []
        return frames
