"""What watching costs: iperf3 TCP through five points, with agents, with tcpdump, and bare.

The agents hash whole packets, and then headers only; tcpdump always takes whole packets.
The three routers in the middle are also watched as a network, and then by a tcpdump on each of
their interfaces. The routers, iperf3 and the watchers share this machine's cores. Needs root and
Mininet.
"""

import argparse
import json
import os
import re
import signal
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import takewhile
from statistics import mean, median
from typing import Any

from benchmarks.lab import ENDS, POINTS, Lab, open_lab
from benchmarks.live_capture import cpu_seconds
from benchmarks.table import Row, print_table

_PORT = 5201
_WHOLE, _HEADERS = "agents, whole packets", "agents, headers only"
_WATCHERS = _WHOLE, _HEADERS, "tcpdump"


@dataclass(frozen=True)
class Run:
    gigabits: float
    cores: float  # that the watchers used between them
    blind: float  # the share of intervals not measured, or of frames that tcpdump lost


def measure(watcher: str, rate: str, seconds: int, network: bool = False) -> Run:
    with open_lab() as lab:
        lab.serve_iperf(_PORT, 4)
        if agents := watcher in (_WHOLE, _HEADERS):
            if network:
                lab.watch_as_network(POINTS[1:-1])
            lab.simulation.start(payload=watcher == _WHOLE)
            next(v for v in lab.simulation.counted(30) if v["verdict"] == "ok")
        elif watcher == "tcpdump":
            _start_tcpdump(lab, network)
        children = lab.supervisor.children.items()
        pids = [child.pid for name, child in children if name.startswith(("agent", "tcpdump"))]
        used, began = sum(map(cpu_seconds, pids)), time.time()
        report = lab.node(0).run(*lab.iperf(_PORT, 4, "--json", "-b", rate, "-t", str(seconds)))
        used, ended = sum(map(cpu_seconds, pids)) - used, time.time()
        speed = json.loads(report)["end"]["sum_received"]["bits_per_second"]
        blind = _unmeasured(lab, ended) if agents else _lost_frames(lab)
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


def _in_turns(watchers: Sequence[str], rounds: int, *how: Any) -> list[Run]:
    runs = [[measure(each, *how) for each in watchers] for _ in range(rounds)]
    return [_typical(each) for each in zip(*runs, strict=True)]


def _cpu(what: str, ours: Run, peer: Run, most: float | None) -> Row:
    figure = f"{ours.cores:.3f} cores ({ours.cores / peer.cores:.2f}×)"
    target = (f"at most {most:g}×", ours.cores <= most * peer.cores) if most else ("", None)
    return f"{what}: CPU", figure, f"tcpdump: {peer.cores:.3f} cores", *target


def _blind(what: str, ours: Run, peer: Run) -> Row:
    figures = f"{ours.blind:.0%} of intervals", f"tcpdump: {peer.blind:.0%} of frames"
    return f"{what}: lost to full rings", *figures, "none", not ours.blind


def flat_out(rounds: int, seconds: int) -> Iterator[Row]:
    bare, whole, headers, peer = _in_turns(("none", *_WATCHERS), rounds, "0", seconds)
    yield "Flat out, unwatched", f"{bare.gigabits:.2f} Gbit/s", "", "", None
    for name, ours, least in (_WHOLE, whole, 0.9), (_HEADERS, headers, 1.0):
        what, share = f"Flat out, five {name}", ours.gigabits / peer.gigabits
        speeds = f"{ours.gigabits:.2f} Gbit/s ({share:.0%})", f"tcpdump: {peer.gigabits:.2f} Gbit/s"
        yield what, *speeds, f"over {least:.0%}", share > least
        yield _cpu(what, ours, peer, None)
        yield _blind(what, ours, peer)


def path(rounds: int, seconds: int) -> Iterator[Row]:
    return _at_a_gigabit("a path's five", rounds, seconds, False)


def network(rounds: int, seconds: int) -> Iterator[Row]:
    return _at_a_gigabit("a network's three", rounds, seconds, True)


def _at_a_gigabit(whose: str, rounds: int, seconds: int, as_network: bool) -> Iterator[Row]:
    whole, headers, peer = _in_turns(_WATCHERS, rounds, "1G", seconds, as_network)
    for name, ours, most in (_WHOLE, whole, 2), (_HEADERS, headers, 1):
        yield _cpu(what := f"1 Gbit/s, {whose} {name}", ours, peer, most)
        yield _blind(what, ours, peer)


def main() -> None:
    parts = {part.__name__: part for part in (flat_out, path, network)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts, help="run one part")
    parser.add_argument("--quick", action="store_true", help="a short run, with rougher figures")
    arguments = parser.parse_args()
    size = (1, 3) if arguments.quick else (3, 5)
    chosen = [arguments.only] if arguments.only else parts
    print_table([row for name in chosen for row in parts[name](*size)])


if __name__ == "__main__":
    main()
