"""pcap or pcapng bytes in, in pieces of any size; batches of frames out."""

from collections.abc import Iterator
from enum import IntEnum
from mmap import mmap

import numpy as np

from pqm.errors import InputError
from pqm.packets.files import _scan
from pqm.packets.files.headers import FILE_HEADER, FileInfo
from pqm.packets.frames import FRAME, Frames

# Small enough that a batch is still in the processor's cache when it is parsed and hashed.
_BUFFER = 320 * 1024
_BATCH = 4096


class _ScanResult(IntEnum):
    MORE = 0
    FULL = 1
    BLOCK = 2
    LENGTH = 3
    INTERFACE = 4


_DAMAGE: dict[int, str] = {
    _ScanResult.LENGTH: "has an impossible length",
    _ScanResult.INTERFACE: "belongs to an interface that the file does not describe",
}


class FrameStream:
    """Decodes one capture. Each batch is valid until the next; errors start with `name`.

    Write into `space()` and then run through `filled(count)`, or run through `feed(data)`.
    Bytes that are in memory already need no copy: run through `view`.
    """

    def __init__(self, name: str) -> None:
        self.name = name
        self.description = FileInfo()
        self.frames = 0
        self.started = False  # whether the format has been recognised
        self._buffer: bytearray | mmap = bytearray(_BUFFER)
        self._index = np.empty(_BATCH, FRAME)
        self._start = self._end = self._passed = self._need = self._time = 0

    @property
    def pending(self) -> int:
        """Bytes of a record that is not yet whole."""
        return self._end - self._start

    @property
    def wanted(self) -> range:
        """The capture's bytes that the next record takes up, as far as is known."""
        start = self._passed + self._start
        return range(start, start + self._need)

    def view(self, window: mmap, shown: range) -> Iterator[Frames]:
        """`window` starts with those bytes of the capture, which start no later than `wanted`."""
        self._buffer, self._start = window, self.wanted.start - shown.start
        self._passed, self._end = shown.start, 0
        return self.filled(len(shown))

    def space(self) -> memoryview:
        """Room for the next bytes; never empty."""
        rest = self._buffer[self._start : self._end]
        if self._need > len(self._buffer):  # the scanner bounds a record's size
            self._buffer = bytearray(self._need + _BUFFER)
        self._buffer[: len(rest)] = rest
        self._passed += self._start
        self._start, self._end = 0, len(rest)
        return memoryview(self._buffer)[self._end :]

    def filled(self, count: int) -> Iterator[Frames]:
        self._end += count
        try:
            yield from self._decode()
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None

    def feed(self, data: bytes) -> Iterator[Frames]:
        rest = memoryview(data)
        while rest:
            space = self.space()
            count = min(len(space), len(rest))
            space[:count], rest = rest[:count], rest[count:]
            yield from self.filled(count)

    def _decode(self) -> Iterator[Frames]:
        if not self.started:
            if self._end < FILE_HEADER:
                return
            self._start = self.description.read_start(bytes(self._buffer[:FILE_HEADER]))
            self.started = True
        while True:
            stop, count = self._scan()
            if count:
                self.frames += count
                yield Frames(self._buffer, self._index[:count])
            if stop == _ScanResult.MORE:
                return
            if stop == _ScanResult.BLOCK:
                block = slice(self._start, self._start + self._need)
                self.description.read_block(bytes(self._buffer[block]))
                self._start = block.stop
            elif stop != _ScanResult.FULL:
                raise InputError(
                    f"damaged: the record after frame {self.frames:,}, "
                    f"at byte {self._passed + self._start:,}, {_DAMAGE[stop]}"
                )

    def _scan(self) -> tuple[int, int]:
        described = self.description
        stop, count, self._start, self._need, self._time = _scan.scan(
            self._buffer,
            self._start,
            self._end,
            described.record_header,
            described.order == ">",
            described.interfaces,
            self._index,
            self._time,
        )
        return stop, count
