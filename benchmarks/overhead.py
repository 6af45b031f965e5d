"""What watching costs: iperf3 TCP through five points, with agents, with tcpdump, and bare.

The three routers in the middle are also watched as a network, and then by a tcpdump on each of
their interfaces. The routers, iperf3 and the watchers share this machine's cores. Needs root and
Mininet.
"""

import json
import os
import re
import signal
import time
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile
from statistics import mean, median

from benchmarks.lab import ENDS, POINTS, Lab, open_lab
from benchmarks.live_capture import cpu_seconds
from benchmarks.table import Row, is_quick, print_table

_PORT = 5201
_LOADS = {"as fast as it goes": "0", "at 1 Gbit/s": "1G"}


@dataclass(frozen=True)
class Run:
    gigabits: float
    cores: float  # that the watchers used between them
    blind: float  # the share of intervals not measured, or of frames that tcpdump lost


def measure(watcher: str, rate: str, seconds: int, network: bool = False) -> Run:
    with open_lab() as lab:
        lab.serve_iperf(_PORT, 4)
        if watcher == "agent":
            if network:
                lab.watch_as_network(POINTS[1:-1])
            lab.simulation.start()
            next(v for v in lab.simulation.counted(30) if v["verdict"] == "ok")
        elif watcher == "tcpdump":
            _start_tcpdump(lab, network)
        pids = [
            child.pid for name, child in lab.supervisor.children.items() if name.startswith(watcher)
        ]
        used, began = sum(map(cpu_seconds, pids)), time.time()
        report = lab.node(0).run(*lab.iperf(_PORT, 4, "--json", "-b", rate, "-t", str(seconds)))
        used, ended = sum(map(cpu_seconds, pids)) - used, time.time()
        speed = json.loads(report)["end"]["sum_received"]["bits_per_second"]
        blind = _unmeasured(lab, ended) if watcher == "agent" else _lost_frames(lab)
        return Run(speed / 1e9, used / (ended - began), blind)


def _start_tcpdump(lab: Lab, network: bool) -> None:
    """Each takes the frames that the agents would, into a ring as large as theirs."""
    hops, onward = range(len(POINTS)), f"dst {ENDS.receiver()}"
    places = [(hop, hop - 1 if hop else 1, ["-Q", "in" if hop else "out", onward]) for hop in hops]
    if network:
        places = [(hop, hop + side, []) for hop in hops[1:-1] for side in (-1, 1)]
    for number, (hop, towards, choice) in enumerate(places):
        command = ["tcpdump", "-i", lab.interface(hop, towards), "-B", "32768", "-w", os.devnull]
        lab.supervisor.spawn(f"tcpdump {number}", [*lab.node(hop).launcher, *command, *choice])
    logs = [lab.supervisor.log(f"tcpdump {number}") for number in range(len(places))]
    lab.supervisor.wait("tcpdump", lambda: all("listening" in log.read_text() for log in logs))


def _unmeasured(lab: Lab, ended: float) -> float:
    during = list(takewhile(lambda v: v["ended"] <= ended, lab.simulation.monitor.verdicts()))
    return sum(verdict["verdict"] == "inconclusive" for verdict in during) / len(during)


def _lost_frames(lab: Lab) -> float:
    kept = lost = 0
    for name, child in lab.supervisor.children.items():
        if name.startswith("tcpdump"):
            child.send_signal(signal.SIGINT)
            child.wait()
            counts = re.findall(r"(\d+) packets? (\w+)", lab.supervisor.log(name).read_text())
            kept += sum(int(number) for number, word in counts if word == "captured")
            lost += sum(int(number) for number, word in counts if word == "dropped")
    return lost / max(kept + lost, 1)


def _typical(runs: Sequence[Run]) -> Run:
    """A median would hide an overrun."""
    speed, cores = median(run.gigabits for run in runs), median(run.cores for run in runs)
    return Run(speed, cores, mean(run.blind for run in runs))


def _rows(load: str, rounds: int, seconds: int) -> list[Row]:
    watchers = ("none", "agent", "tcpdump")
    runs = [[measure(each, _LOADS[load], seconds) for each in watchers] for _ in range(rounds)]
    bare, ours, peer = map(_typical, zip(*runs, strict=True))

    def speed(run: Run) -> str:
        return f"{run.gigabits:.2f} Gbit/s ({run.gigabits / bare.gigabits:.0%} of unwatched)"

    cpu = f"{ours.cores:.2f} cores", f"tcpdump: {peer.cores:.2f} cores"
    blind = f"{ours.blind:.0%} of intervals", f"tcpdump: {peer.blind:.0%} of frames"
    return [
        (f"iperf3 {load}, unwatched", f"{bare.gigabits:.2f} Gbit/s", "", "", None),
        (
            "The same, watched at five points",
            speed(ours),
            f"tcpdump: {speed(peer)}",
            "90% of tcpdump's",
            ours.gigabits >= 0.9 * peer.gigabits,
        ),
        ("CPU of the five watchers", *cpu, "at most 2×", ours.cores <= 2 * peer.cores),
        ("Lost to full capture rings", *blind, "none", not ours.blind),
    ]


def _network_rows(rounds: int, seconds: int) -> list[Row]:
    pairs = [[measure(w, "1G", seconds, True) for w in ("agent", "tcpdump")] for _ in range(rounds)]
    ours, peer = map(_typical, zip(*pairs, strict=True))
    cpu = f"{ours.cores:.2f} cores", f"tcpdump: {peer.cores:.2f} cores"
    blind = f"{ours.blind:.0%} of intervals", f"tcpdump: {peer.blind:.0%} of frames"
    return [
        ("A network of three routers at 1 Gbit/s: CPU of its watchers", *cpu, "", None),
        ("Lost to full capture rings", *blind, "none", not ours.blind),
    ]


def main() -> None:
    rounds, seconds = (1, 3) if is_quick(__doc__) else (3, 5)
    rows = [row for load in _LOADS for row in _rows(load, rounds, seconds)]
    print_table(rows + _network_rows(rounds, seconds))


if __name__ == "__main__":
    main()
