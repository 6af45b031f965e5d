"""Who names the right link, and how soon: pqm, mtr and interface counters, on the same faults.

All watch the same five Linux routers at the same time. Needs root, Mininet and mtr.
The rivals get the best case:

- mtr sends 20 probes a second to each hop, where its default is one, with ICMP and with UDP. It
  is read as its users are told to: loss counts only if it lasts to the destination.
- Counters are read at both ends of every link within a millisecond, ten times a second, and the
  routers tell the truth.
"""

import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from benchmarks.lab import ENDS, POINTS, Lab, open_lab
from benchmarks.table import is_quick

Answer = int | None  # the hop at the upstream end of the link that is blamed

_CULPRIT = 2
_FAULTS = {
    "3% random loss": "drop@hop2:3%",
    "One flow dropped": "drop-flow@hop2",
    "3% of payloads altered": "modify@hop2:3%",
    "3% of data dropped, pings spared": "drop-data@hop2:3%",
    "Healthy; a router rate-limits ICMP": "",
}
_LOST_PROBES = 3  # fewer could be chance
_PROBE_PATIENCE = 0.5
_COUNTER_SHARE, _COUNTER_FLOOR = 0.002, 10  # pqm's own threshold, and room for packets in flight


class Mtr:
    def __init__(self, lab: Lab, *options: str) -> None:
        self._waiting: dict[str, tuple[int, float]] = {}
        command = ["mtr", "--raw", "-n", "-i", "0.05", "-c", "2000", "-a", ENDS.sender(), *options]
        name = " ".join(["mtr", *options])
        output = lab.supervisor.spawn(
            name, [*lab.node(0).launcher, *command, ENDS.receiver()], piped=True
        )
        lab.supervisor.thread(f"{name} reader", lambda: self._read(output.stdout))

    def _read(self, output: IO[bytes] | None) -> None:
        """`x POSITION SEQUENCE` is a probe, and `p POSITION MICROSECONDS SEQUENCE` its reply."""
        for line in output or ():
            kind, position, *_, sequence = line.decode().split()
            if kind == "x":
                self._waiting[sequence] = (int(position), time.monotonic())
            elif kind == "p":
                self._waiting.pop(sequence, None)

    def lost(self) -> Counter[int]:
        old = time.monotonic() - _PROBE_PATIENCE
        return Counter(position for position, sent in list(self._waiting.values()) if sent < old)

    def answer(self) -> Answer:
        lost, blamed = self.lost(), None
        for position in reversed(range(len(POINTS) - 1)):  # position 0 is hop1
            if lost[position] < _LOST_PROBES:
                break
            blamed = position
        return blamed


class Counters:
    def __init__(self, lab: Lab) -> None:
        self._lab = lab
        self._before = self._read()

    def answer(self) -> Answer:
        for hop, (now, before) in enumerate(zip(self._read(), self._before, strict=True)):
            sent, received = now[0] - before[0], now[1] - before[1]
            if abs(sent - received) >= max(_COUNTER_FLOOR, _COUNTER_SHARE * sent):
                return hop
        return None

    def _read(self) -> list[tuple[int, int]]:
        return [self._link(hop) for hop in range(len(POINTS) - 1)]

    def _link(self, hop: int) -> tuple[int, int]:
        """Read again until no packet was sent meanwhile."""
        while True:
            sent = self._column(hop, hop + 1, 10)
            received = self._column(hop + 1, hop, 2)
            if sent == self._column(hop, hop + 1, 10):
                return sent, received

    def _column(self, hop: int, towards: int, column: int) -> int:
        lines = Path(f"/proc/{self._lab.node(hop).pid}/net/dev").read_text().splitlines()
        rows = {fields[0]: fields for fields in map(str.split, lines)}
        return int(rows[f"{self._lab.interface(hop, towards)}:"][column])


class Pqm:
    def __init__(self, lab: Lab) -> None:
        self._monitor = lab.simulation.monitor
        self._answer: Answer = None

    def answer(self) -> Answer:
        while event := self._monitor.next_event(0):
            if event["event"] == "verdict":
                self._answer = event["link"] and POINTS.index(event["link"][0])
        return self._answer


@dataclass
class Score:
    read: Callable[[], Answer]
    answer: Answer = None
    since: float = 0.0  # when it came to the answer that it then kept
    alarmed: bool = False

    def update(self, now: float) -> None:
        if (answer := self.read()) != self.answer:
            self.answer, self.since, self.alarmed = answer, now, True

    def words(self, faulty: bool) -> str:
        if not faulty:
            return "false alarm" if self.alarmed else "no alarm: right"
        if self.answer is None:
            return "missed"
        return f"right, {self.since:.1f} s" if self.answer == _CULPRIT else "wrong link"


def contest(fault: str, seconds: float) -> list[str]:
    with open_lab(fault, rate=3000) as lab:
        for hop in range(len(POINTS)):
            if fault or hop != _CULPRIT:  # Linux rate-limits ICMP errors unless told not to
                lab.node(hop).tune({"ipv4/icmp_ratemask": 0})
        lab.simulation.start()
        mtr = Mtr(lab)
        rivals = Pqm(lab), mtr, Mtr(lab, "--udp"), Counters(lab)
        next(lab.simulation.counted(1))
        scores = [Score(rival.answer) for rival in rivals]
        lab.begin_fault()
        began = time.monotonic()
        while (now := time.monotonic() - began) < seconds:
            for score in scores:
                score.update(now)
            time.sleep(0.1)
        assert fault or mtr.lost()[_CULPRIT - 1] >= _LOST_PROBES, "the rate limit did not bite"
        return [score.words(bool(fault)) for score in scores]


def main() -> None:
    seconds = 5 if is_quick(__doc__) else 25
    print(f"| Within {seconds} s | pqm (1 s intervals) | mtr | mtr --udp | Interface counters |")
    print("|---|---|---|---|---|")
    for name, fault in _FAULTS.items():
        print("|", " | ".join([name, *contest(fault, seconds)]), "|", flush=True)


if __name__ == "__main__":
    main()
