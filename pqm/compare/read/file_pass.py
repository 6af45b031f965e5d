"""One pass over the files, large ones side by side."""

import mmap
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import partial
from typing import TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from pqm.compare import _passes
from pqm.compare.read.inputs import CaptureInput
from pqm.compare.read.workers import run_forked
from pqm.errors import InputError
from pqm.packets.files.reader import CaptureFile
from pqm.packets.frames import Buffer, Frames
from pqm.packets.identity import Batch, Parser
from pqm.packets.rules import Rules
from pqm.sketch.hashing import PacketHasher

T = TypeVar("T")

# Called TICKS times a second with what is being done, and the share of it that is done.
Progress: TypeAlias = Callable[[str, float], None]
TICKS = 5

_WORTH_FORKING = 16 << 20  # bytes in all; less is read too quickly to repay the workers
_FRAME_TIME = 1_000_000  # ns between the frames of a file without timestamps
_NO_FRAMES = Frames.of([])


@dataclass(frozen=True, slots=True)
class ParseOptions:
    """How every file is turned into packets."""

    rules: Rules
    segments: tuple[tuple[int, int], ...] = ()  # (flow id, wire segment size)
    numbered: bool = False  # a frame's number stands for its time, which some file lacks
    rewritten: bool = False  # a gateway rewrites the DF bit or sequence numbers, so leave them out


class Checksum(IntEnum):
    UNKNOWN = 0  # cut by a snap length, absent, or left unfinished for the card
    RIGHT = 1
    WRONG = 2


class FilePass:
    """Iterate for a file's packets."""

    def __init__(
        self, point: CaptureInput, parse_options: ParseOptions, position: memoryview | None = None
    ) -> None:
        """`position` has one number, for how far the file has been read."""
        self.point, self.parse_options = point, parse_options
        self._position = position or [0]
        self.capture = CaptureFile(point.path, point.file)
        self.parser = Parser(parse_options.rules)
        if parse_options.segments:
            self.parser.set_mss(*zip(*parse_options.segments, strict=True))
        # Nobody can adapt a finished capture to the keys, and fixed ones make results repeat.
        self.hasher = PacketHasher(b"pqm compare hash", b"pqm compare prf.")
        self.time_range: tuple[int, int] | None = None  # first and last time, of frames of any kind
        self.packets = 0  # before the current batch
        self.current = _NO_FRAMES  # the frames that the current batch came of
        self.frames_before = 0  # those
        self._skipped = 0

    def __iter__(self) -> Iterator[Batch]:
        for frames in self.frames():
            yield from self.parse(frames)
        yield from self.parser.expire()

    def within(self, spans: NDArray[np.int64]) -> Iterator[Batch]:
        """Parses only the frames near those (start, end) times, so `packets` is of no use."""
        for frames in self.frames():
            times = frames.index["time"]
            if times[0] > spans.max():
                return
            if np.any((spans[:, 0] <= times[-1]) & (times[0] <= spans[:, 1])):
                yield from self.parse(frames)
            else:
                self._skipped += len(frames)

    def frames(self) -> Iterator[Frames]:
        limit, seen = self.point.frames, 0
        for frames in self.capture:
            self._position[0] = self.capture.position
            if limit is None or seen + len(frames) <= limit:
                yield frames
            elif seen < limit:
                yield Frames(frames.data, frames.index[: limit - seen])
            seen += len(frames)
        if limit is not None and seen < limit:
            raise InputError(f"{self.point.file}: the file shrank while it was being compared")

    def parse(self, frames: Frames) -> Iterator[Batch]:
        if self.parse_options.numbered:
            frames = Frames(frames.data, frames.index.copy())
            frames.index["time"] = (self.parser.frames + np.arange(len(frames))) * _FRAME_TIME
        times = frames.index["time"]
        ends = (int(times[0]), int(times[-1]), *(self.time_range or ()))
        self.time_range = min(ends), max(ends)
        self.current, self.frames_before = frames, self.parser.frames + self._skipped
        for batch in self.parser.parse(frames):
            if self.parse_options.rewritten:
                self.blank_rewrites(batch, sack=True)
            yield batch
            self.packets += len(batch)
        self.current = _NO_FRAMES  # the reader takes their memory back

    def checksums(self, batch: Batch) -> NDArray[np.uint8]:
        """The `Checksum` of each packet of the current batch."""
        return np.frombuffer(_passes.checksums(batch.records, *self._bytes()), np.uint8)

    def blank_rewrites(self, batch: Batch, sack: bool) -> None:
        """Leave the DF bit and sequence numbers out of the current batch's tokens."""
        _passes.blank_rewrites(batch.records, *self._bytes(), sack)

    def _bytes(self) -> tuple[NDArray[np.void], Buffer]:
        return np.ascontiguousarray(self.current.index), self.current.data


def read_each(
    points: Sequence[CaptureInput],
    parse_options: ParseOptions,
    work: Callable[[int, FilePass], T],
    title: str,
    progress: Progress,
) -> list[T]:
    """Run `work` on each point's number and packets, perhaps in another process."""
    total = sum(point.path.stat().st_size for point in points)
    positions = memoryview(mmap.mmap(-1, 8 * len(points))).cast("q")  # shared with the workers

    def job(number: int) -> T:
        return work(number, FilePass(points[number], parse_options, positions[number:]))

    if total < _WORTH_FORKING:
        return list(map(job, range(len(points))))
    jobs = [partial(job, number) for number in range(len(points))]
    return run_forked(jobs, lambda: progress(title, min(1, sum(positions) / total)), 1 / TICKS)
