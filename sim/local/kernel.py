"""Stands in for each router's kernel, which the local back end lacks: it counts the router's drops.

The wire notes them in a file beside the agent's feeds. The agent there is the real one, but for
reading that file where it would ask the kernel. It learns of nothing that a kernel would not know:
a packet that is lost on the link leaves no trace.
Run it as `python -m sim.local.kernel run CONFIG`.
"""

import json
import sys
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from pqm.network.recording.node import Recordings
from pqm.network.report import NodeReport
from pqm.protocol.drops import FIREWALL
from pqm.protocol.rule import Rule
from router_agent.agent import Agent
from router_agent.capture import CapturePlace
from router_agent.cli import main
from router_agent.clock import SECOND, wall_offset
from router_agent.drops.account import DropMeter, Where
from router_agent.drops.base import Dropped, DropWatch, Taken
from router_agent.firewall.messages import Sample, Traffic
from router_agent.firewall.shares import RuleShares
from router_agent.network.agent import NetworkAgent
from router_agent.path_agent import PathAgent

# Nanoseconds. A marker bears the stamp of the packets before it, and comes back by another clock.
_MARKER_ROUNDING = 1_000_000


def note_drops(place: str, stamp: int, by_rule: Mapping[str, int]) -> None:
    """What the firewall dropped at these Unix nanoseconds, by each rule's comment, or ""."""
    with _file(place).open("ab", buffering=0) as file:
        file.write(f"{json.dumps([stamp, by_rule])}\n".encode())


class SimulatedKernel:
    """`place` is a point's feed, or the folder of a router's feeds."""

    def __init__(self, place: str, rounding: int = 0) -> None:
        self._file, self._rounding = _file(place), rounding
        self._file.touch()
        self._read = self._file.stat().st_size
        self._handles: dict[str, int] = {}

    def take(self, until: float) -> Taken:
        dropped, rules = self._dropped(until), RuleShares()
        rules.add(
            [
                Sample(Traffic("", False), self._rule(comment), packets, until)
                for comment, packets in dropped.items()
                if comment
            ]
        )
        return Taken([Dropped(FIREWALL, dropped.total())], complete=True, rules=rules)

    def prepare(self) -> None:
        """The file is its history."""

    def close(self) -> None:
        """It holds nothing open."""

    def _dropped(self, until: float) -> Counter[str]:
        latest, dropped = round(until * SECOND) + wall_offset() + self._rounding, Counter[str]()
        with self._file.open("rb") as file:
            file.seek(self._read)
            for line in file:
                if not line.endswith(b"\n") or (entry := json.loads(line))[0] > latest:
                    break
                dropped.update(entry[1])
                self._read += len(line)
        return dropped

    def _rule(self, comment: str) -> Rule:
        """In the chain that the Linux routers have."""
        handle = self._handles.setdefault(comment, len(self._handles) + 2)
        return Rule("inet", "pqm", "forward", handle, comment)


class OnASimulatedKernel(PathAgent):
    def new_drop_watch(self) -> DropWatch | None:
        feed = CapturePlace.of(self.point).socket
        return SimulatedKernel(feed, _MARKER_ROUNDING) if feed else super().new_drop_watch()


class RouterOnASimulatedKernel(NetworkAgent):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._meter = None
        if folder := self.network.streams:
            kernel = SimulatedKernel(str(folder))
            self._meter = DropMeter(kernel, lambda _: Where(False), self.spec.interval, True)

    def report(self, recordings: Recordings) -> NodeReport | None:
        if not ((report := super().report(recordings)) and self._meter):
            return report
        end = self.spec.end_of(next(iter(recordings.values())).interval)
        account = self._meter.cut(end - wall_offset() / SECOND)
        return replace(report, drops=account, dropped=self._meter.totals())


def _file(place: str) -> Path:
    return Path(f"{place}.drops")


if __name__ == "__main__":
    Agent.network_class = RouterOnASimulatedKernel
    sys.exit(main(sys.argv[1:], path_class=OnASimulatedKernel))
