"""What a capture thread gets from a ring or a stream."""

from dataclasses import dataclass
from typing import Protocol

from pqm.packets.frames import Frames

NO_FRAMES = Frames.of([])
TICK = 0.025  # seconds that a frame may wait before the capture thread is woken for it
LEADER_TICK = 0.008  # for the first of several workers, since the others' rings fill meanwhile


class CaptureUnavailable(Exception):
    """There is nothing to capture from, for now. The message says why."""


class InterfaceDown(CaptureUnavailable):
    """So no frame passes unseen."""


@dataclass(frozen=True, slots=True)
class ReadResult:
    """Times are monotonic nanoseconds, and never fall from one frame or reading to the next."""

    frames: Frames  # valid until the next reading
    horizon: int  # every frame up to this time has now been read
    dropped: int = 0  # frames lost since the last reading...
    blind_until: int = 0  # ...at any time up to this one, which may lie past the horizon
    down: bool = False  # nothing was being captured
    blind: bool = True  # if so, whether frames may have passed meanwhile
    remedy: str = ""  # for the dropped frames, where the cause is not an overrun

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

    def read(self, worker: int, result: ReadResult) -> None: ...


class CaptureSource(Protocol):
    """An interface or a stream, which may come and go."""

    name: str
    workers: int

    def open(self) -> list[FrameReader]:
        """One reader for each worker; markers reach only the first. Raises CaptureUnavailable."""

    def close(self) -> None: ...
