"""Stands in for each router's kernel, which the local back end lacks: it counts the router's drops.

The wire notes them in a file beside each point's feed. The agent there is the real one, but for
reading that file where it would ask the kernel. It learns of nothing that a kernel would not know:
a packet that is lost on the link leaves no trace.
Run it as `python -m sim.local.kernel run CONFIG`.
"""

import struct
import sys
from pathlib import Path

from router_agent.capture import CapturePlace
from router_agent.cli import main
from router_agent.clock import SECOND, wall_offset
from router_agent.drops.base import Dropped, DropWatch, Taken
from router_agent.path_agent import PathAgent

_ENTRY = struct.Struct("<qq")  # Unix nanoseconds, and packets that the firewall dropped then
# Nanoseconds. A marker bears the stamp of the packets before it, and comes back by another clock.
_ROUNDING = 1_000_000


def note_drops(feed: str, stamp: int, packets: int) -> None:
    with _file(feed).open("ab") as file:
        file.write(_ENTRY.pack(stamp, packets))


class SimulatedKernel:
    def __init__(self, feed: str) -> None:
        self._file = _file(feed)
        self._file.touch()
        self._read = self._file.stat().st_size

    def take(self, until: float) -> Taken:
        with self._file.open("rb") as file:
            file.seek(self._read)
            data = file.read()
        latest = round(until * SECOND) + wall_offset() + _ROUNDING
        entries = _ENTRY.iter_unpack(data[: len(data) - len(data) % _ENTRY.size])
        due = [packets for stamp, packets in entries if stamp <= latest]
        self._read += len(due) * _ENTRY.size
        return Taken([Dropped("firewall", sum(due))], complete=True)

    def prepare(self) -> None:
        """The file is its history."""

    def close(self) -> None:
        """It holds nothing open."""


class OnASimulatedKernel(PathAgent):
    def new_drop_watch(self) -> DropWatch | None:
        feed = CapturePlace.of(self.point).socket
        return SimulatedKernel(feed) if feed else super().new_drop_watch()


def _file(feed: str) -> Path:
    return Path(f"{feed}.drops")


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:], path_class=OnASimulatedKernel))
