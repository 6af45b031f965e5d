"""A large plain file is mapped a stretch at a time, which spares a copy of every byte."""

import mmap
import os
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedReader

from pqm.errors import InputError
from pqm.packets.files import _scan
from pqm.packets.files.stream import FrameStream
from pqm.packets.frames import Frames

_WINDOW = 32 << 20  # as in window.h; it holds the largest record
_STRETCH = 8 << 20
_HUGE_PAGE = 2 << 20  # a stretch that starts on one can be mapped without a table of small pages
_SMALLEST_FILE = 1 << 20


class FileWindow:
    def __init__(self, file: BufferedReader, name: str) -> None:
        self._file, self._name = file.fileno(), name
        self._size = os.fstat(self._file).st_size
        self._memory = mmap.mmap(-1, _WINDOW, mmap.MAP_PRIVATE, mmap.PROT_READ)
        self._number = _scan.guard(self._memory)

    def can_map(self) -> bool:
        """Some file systems cannot."""
        try:
            _scan.show(self._number, self._file, 0, 1)
        except (OSError, ValueError):
            return False
        return True

    def slide(self, stream: FrameStream) -> Iterator[Frames]:
        end = 0
        while end < self._size:
            wanted = stream.wanted
            start = wanted.start - wanted.start % _HUGE_PAGE
            end = min(max(start + _STRETCH, wanted.stop), self._size)
            _scan.show(self._number, self._file, start, end - start)
            try:
                yield from stream.view(self._memory, range(start, end))
            except InputError:
                self._check(end)  # zeros in place of the file's bytes may look like damage
                raise
            self._check(end)

    def _check(self, end: int) -> None:
        if _scan.is_torn(self._number) or os.fstat(self._file).st_size < end:
            raise InputError(f"{self._name}: the file shrank while it was being read")

    def close(self) -> None:
        if self._number >= 0:
            _scan.release(self._number)


@contextmanager
def open_window(file: BufferedReader, name: str) -> Iterator[FileWindow | None]:
    """None where the file is to be read in the ordinary way."""
    if not file.seekable() or os.fstat(file.fileno()).st_size < _SMALLEST_FILE:
        yield None
        return
    window = FileWindow(file, name)
    try:
        yield window if window.can_map() else None
    finally:
        window.close()
