"""Progress of a long run: one line rewritten on a terminal, or a line now and then in a log."""

from typing import Self, TextIO

from pqm.compare.read.file_pass import TICKS

_QUIET = 1 * TICKS
_BETWEEN_LOG_LINES = 5 * TICKS
_BAR = 30
_CLEAR = "\r\033[K"


class ProgressLine:
    def __init__(self, out: TextIO) -> None:
        self._out, self._terminal = out, out.isatty()
        self._ticks = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._terminal and self._ticks >= _QUIET:
            print(_CLEAR, end="", file=self._out, flush=True)

    def show(self, title: str, done: float) -> None:
        self._ticks += 1
        if self._terminal and self._ticks >= _QUIET:
            bar = ("#" * int(done * _BAR)).ljust(_BAR, ".")
            print(f"{_CLEAR}{title} [{bar}] {done:.0%}", end="", file=self._out, flush=True)
        elif self._ticks % _BETWEEN_LOG_LINES == 2 * _QUIET:
            print(f"pqm: {title.lower()}, {done:.0%}", file=self._out, flush=True)
