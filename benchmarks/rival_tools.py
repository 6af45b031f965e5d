"""The tools that `rivals` sets against each other, each read for the link that it blames.

The rivals get the best case:

- mtr sends 20 full-sized probes a second to each hop, where its default is one small one. It is
  read as its users are told to: loss or delay counts only if it lasts to the destination.
- Counters are read at both ends of every link within a millisecond, ten times a second, and the
  routers tell the truth.
"""

import time
from collections import Counter, defaultdict
from pathlib import Path
from statistics import median
from typing import IO

from benchmarks.lab import ENDS, POINTS, Lab
from sim.scenarios.scenario import Link

Answer = Link | None  # the ends of the link or stretch that is blamed

_LOST_PROBES = 3  # fewer could be chance
_PROBE_PATIENCE = 0.5
_SLOW, _LATEST_REPLIES = 0.1, 5  # pqm's own `max_delay`, and enough that one stall is no alarm
_COUNTER_SHARE, _COUNTER_FLOOR = 0.002, 10  # pqm's own threshold, and room for packets in flight


class Mtr:
    """Positions count from 0, which is hop1."""

    def __init__(self, lab: Lab, *options: str) -> None:
        self._waiting: dict[str, tuple[int, float]] = {}
        self._round_trips: dict[int, list[float]] = defaultdict(list)
        self._routers: dict[int, set[str]] = defaultdict(set)
        self._names = {
            lab.network.link_address(*ends): ends[0]
            for link in lab.simulation.scenario.links
            for ends in (link, link[::-1])
        } | {ENDS.receiver(): POINTS[-1]}
        probes = ["-i", "0.05", "-c", "6000", "-s", "1500", "-m", str(len(POINTS) - 1)]
        command = ["mtr", "--raw", "-n", *probes, "-a", ENDS.sender(), *options, ENDS.receiver()]
        name = " ".join(["mtr", *options])
        output = lab.supervisor.spawn(name, [*lab.node(0).launcher, *command], piped=True)
        lab.supervisor.thread(f"{name} reader", lambda: self._read(output.stdout))

    def _read(self, output: IO[bytes] | None) -> None:
        for line in output or ():
            match line.decode().split():
                case "x", position, probe:
                    self._waiting[probe] = (int(position), time.monotonic())
                case "h", position, address:
                    self._routers[int(position)].add(self._names[address])
                case "p", position, microseconds, probe:
                    self._waiting.pop(probe, None)
                    self._round_trips[int(position)].append(int(microseconds) / 1e6)

    def loses(self, position: int) -> bool:
        old = time.monotonic() - _PROBE_PATIENCE
        lost = Counter(at for at, sent in list(self._waiting.values()) if sent < old)
        return lost[position] >= _LOST_PROBES

    def is_slow(self, position: int) -> bool:
        trips = self._round_trips[position]
        return bool(trips) and median(trips[-_LATEST_REPLIES:]) - min(trips) > _SLOW

    def answer(self) -> Answer:
        first = last = len(POINTS) - 1
        while first and (self.loses(first - 1) or self.is_slow(first - 1)):
            first -= 1
        return None if first == last else (self._router(first - 1, -1), self._router(first, 1))

    def _router(self, position: int, onwards: int) -> str:
        """Where several routers answer, a lost probe does not tell which one it went through."""
        while 0 <= position < len(POINTS) - 1:
            if len(routers := self._routers[position]) == 1:
                return min(routers)
            position += onwards
        return POINTS[0] if position < 0 else POINTS[-1]


class Counters:
    def __init__(self, lab: Lab) -> None:
        self._network = lab.network
        self._before = {link: self._read(link) for link in lab.simulation.scenario.links}

    def answer(self) -> Answer:
        for link, before in self._before.items():
            now = self._read(link)
            sent, received = now[0] - before[0], now[1] - before[1]
            if abs(sent - received) >= max(_COUNTER_FLOOR, _COUNTER_SHARE * sent):
                return link
        return None

    def _read(self, link: Link) -> tuple[int, int]:
        """Read again until no packet was sent meanwhile."""
        near, far = link
        while True:
            sent, received = self._column(near, far, 10), self._column(far, near, 2)
            if sent == self._column(near, far, 10):
                return sent, received

    def _column(self, node: str, towards: str, column: int) -> int:
        lines = Path(f"/proc/{self._network.nodes[node].pid}/net/dev").read_text().splitlines()
        rows = {fields[0]: fields for fields in map(str.split, lines)}
        return int(rows[f"{self._network.interface(node, towards)}:"][column])


class Pqm:
    """Reads the verdicts of a path, or of a network."""

    def __init__(self, lab: Lab) -> None:
        self._monitor = lab.simulation.monitor
        self._answer: Answer = None
        self.ok_for = 0  # intervals in a row

    def answer(self) -> Answer:
        while event := self._monitor.next_event(0):
            if event["event"] == "verdict":
                blamed = [event["link"]] if event["link"] else []
            elif event["event"] == "network":
                blamed = [[n["name"]] * 2 for n in event["nodes"] if n["status"] == "faulty"]
                blamed += [[k["from"], k["to"]] for k in event["links"] if k["status"] == "faulty"]
            else:
                continue
            self.ok_for = self.ok_for + 1 if event["verdict"] == "ok" else 0
            if event["verdict"] != "inconclusive":  # which leaves an incident open
                self._answer = (blamed[0][0], blamed[-1][1]) if blamed else None
        return self._answer
