"""What a capture thread gets from a ring or a stream."""

from typing import Protocol

import msgspec
import numpy as np
from numpy.typing import NDArray

from pqm.packets.frames import Frames

BOTH = "both"  # the direction of a whole machine's capture
NO_FRAMES = Frames.of([])
TICK = 0.025  # seconds that a frame may wait before the kernel hands its block over
LEADER_TICK = 0.008  # for the first of several workers, since the others' rings fill meanwhile
_LONGEST_GATHERING = 0.1  # seconds


def gathering_time(interval: float, timeout: float) -> float:
    """Seconds for which frames may wait in a ring, where a report is awaited for `timeout`."""
    return min(interval / 10, timeout / 10, _LONGEST_GATHERING)


class CaptureUnavailable(Exception):
    """There is nothing to capture from, for now. The message says why."""


class InterfaceDown(CaptureUnavailable):
    """So no frame passes unseen."""


class ReadResult(msgspec.Struct, frozen=True):
    """Times are monotonic nanoseconds, and never fall from one frame or reading to the next."""

    frames: Frames  # valid until the next reading
    horizon: int  # every frame up to this time has now been read
    dropped: int = 0  # frames lost since the last reading...
    blind_until: int = 0  # ...at any time up to this one, which may lie past the horizon
    down: bool = False  # nothing was being captured
    blind: bool = True  # if so, whether frames may have passed meanwhile
    remedy: str = ""  # for the dropped frames, where the cause is not an overrun
    # From a whole machine, for each frame: twice the number of its listed interface, plus 1 if it
    # is leaving. The ports are numbered from 1, and 0 is any other interface.
    listed: NDArray[np.uint16] | None = None

    @property
    def spoilt(self) -> bool:
        return bool(self.dropped) or self.down

    def with_frames(self, frames: Frames) -> "ReadResult":
        losses = self.dropped, self.blind_until, self.down, self.blind
        return ReadResult(frames, self.horizon, *losses)


class FrameReader(Protocol):
    def read(self, timeout: float) -> ReadResult:
        """Raises CaptureUnavailable, after which the reader is only fit to be closed."""

    def close(self) -> None: ...


class FrameSink(Protocol):
    """The network's share of a capture."""

    gathering: float

    def read(self, worker: int, result: ReadResult) -> None: ...


class CaptureSource(Protocol):
    """An interface or a stream, which may come and go."""

    name: str
    workers: int

    def open(self) -> list[FrameReader]:
        """One reader for each worker; markers reach only the first. Raises CaptureUnavailable."""

    def close(self) -> None: ...
