"""A link's times in words. They go by the clock of the file that was given first."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from pqm.compare.align.matching import SECOND
from pqm.compare.read.scan import FileScan


@dataclass(frozen=True, slots=True)
class Clock:
    point: str
    origin: int  # the time of its first frame, from which Wireshark counts too
    timed: bool  # false where the order of the packets stands in for time

    @classmethod
    def of(cls, scans: Sequence[FileScan], timed: bool) -> Self:
        first = next((scan for scan in scans if scan.packets), scans[0])
        return cls(first.point.name, first.first, timed)

    def unix(self, time: int) -> float:
        return round((self.origin + time) / SECOND, 6)

    def at(self, time: int) -> str:
        return f"{time / SECOND:,.2f} s" if self.timed else "some point"


def duration(time: int) -> str:
    milliseconds = time / 1_000_000
    if milliseconds >= 1000:
        return f"{time / SECOND:,.1f} s"
    return f"{milliseconds:.0f} ms" if milliseconds >= 10 else f"{milliseconds:.2g} ms"
