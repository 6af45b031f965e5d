"""Whether pqm measures an added delay as tcpdump does, and stays calm when a clock is wrong.

One of the links between five Linux routers holds every packet for 5, 50 and then 500 ms. tcpdump
runs at both of its ends, on one clock. The packets of the two files are matched here by their
serial numbers, with none of pqm's code. Needs root, Mininet and tcpdump.
"""

import struct
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, pairwise
from pathlib import Path
from statistics import median

from benchmarks import wrong_clocks
from benchmarks.lab import POINTS, Lab, open_scenario
from benchmarks.table import Row, is_quick, print_table
from sim.flows import DATA_PORT
from sim.monitor import Event
from sim.scenarios.faults import parse_fault
from sim.scenarios.scenario import Scenario, Traffic, chain

_ADDED_MS = (5, 50, 500)
_SLOW = 2  # the hop before the link that delays
_SETTLING = 3  # verdicts after a change: those on their way, and the one that it cut in two
_FILE_HEADER, _RECORD = 24, struct.Struct("=IIII")  # of pcap
_SERIAL = 8  # bytes at the end of each of the simulator's datagrams


def start_tcpdump(lab: Lab, hop: int, towards: int) -> Path:
    name, file = f"tcpdump on {POINTS[hop]}", lab.supervisor.folder / f"{hop}.pcap"
    options = ["-i", lab.interface(hop, towards), "-w", str(file), "-B", "32768", "-Z", "root"]
    command = ["tcpdump", *options, f"udp dst port {DATA_PORT}"]
    lab.supervisor.spawn(name, [*lab.node(hop).launcher, *command])
    lab.supervisor.wait(name, lambda: "listening" in lab.supervisor.log(name).read_text())
    return file


def times_by_serial(file: Path) -> dict[bytes, float]:
    data, at, times = file.read_bytes(), _FILE_HEADER, {}
    while at + _RECORD.size <= len(data):
        seconds, microseconds, captured, _ = _RECORD.unpack_from(data, at)
        at += _RECORD.size + captured
        if at <= len(data):  # tcpdump is still writing
            times[data[at - _SERIAL : at]] = seconds + microseconds / 1e6
    return times


def true_rises(near: Path, far: Path) -> list[tuple[float, float]]:
    """When each packet left, and by how many milliseconds it was slower than the fastest."""
    left, arrived = times_by_serial(near), times_by_serial(far)
    delays = [(time, arrived[serial] - time) for serial, time in left.items() if serial in arrived]
    least = min(delay for _, delay in delays)
    return [(time, 1000 * (delay - least)) for time, delay in delays]


def compared(added: int, verdicts: list[Event], truth: list[tuple[float, float]]) -> Iterator[Row]:
    """The first verdict only tells when the second's interval began."""
    ours, theirs, errors, elsewhere, misses = [], [], [], [], []
    for before, verdict in pairwise(verdicts):
        if not all(link["delay"] for link in verdict["links"]):
            misses.append(f"untimed: {verdict['reason']}")
            continue
        rises = [link["delay"]["rise_ms"] for link in verdict["links"]]
        true = [ms for time, ms in truth if before["ended"] < time <= verdict["ended"]]
        ours.append(rises.pop(_SLOW))
        theirs.append(median(true))
        errors.append(abs(ours[-1] - theirs[-1]))
        elsewhere += rises
        if errors[-1] > max(1, 0.05 * theirs[-1]):
            rank = sum(ms < ours[-1] for ms in true) / len(true)
            misses.append(f"{ours[-1]:.1f} for {theirs[-1]:.1f} ms, above {rank:.0%} of packets")
    figure = f"{median(ours):.2f} ms, at worst {max(errors):.2f} ms off"
    yield f"{added} ms added", figure, f"{median(theirs):.2f} ms", "within 1 ms or 5%", not misses
    yield from (("  one interval", miss, "", "", False) for miss in misses)
    worst = max(elsewhere)
    yield "  the other links", f"at most {worst:.2f} ms", "", "under 1 ms", worst < 1


def added_delays(intervals: int) -> list[Row]:
    faults = [replace(parse_fault(f"delay@{POINTS[_SLOW]}:{ms}ms"), start=1) for ms in _ADDED_MS]
    traffic = (Traffic("made", "chain", rate=1000),)
    scenario = Scenario(chain(len(POINTS)), traffic, tuple(faults))
    with open_scenario(scenario) as lab:
        files = start_tcpdump(lab, _SLOW, _SLOW + 1), start_tcpdump(lab, _SLOW + 1, _SLOW)
        lab.simulation.start()
        list(lab.simulation.counted(_SETTLING))  # the baseline
        monitor, measured = lab.simulation.monitor, []
        for fault in faults:
            while monitor.next_event(0):
                pass
            lab.simulation.apply([fault])
            settled = islice(monitor.verdicts(), _SETTLING - 1, _SETTLING + intervals)
            measured.append(list(settled))
        list(islice(monitor.verdicts(), _SETTLING))  # until tcpdump has written those packets
        truth = true_rises(*files)
    runs = zip(_ADDED_MS, measured, strict=True)
    return [row for added, verdicts in runs for row in compared(added, verdicts, truth)]


def main() -> None:
    quick = is_quick(__doc__)
    print_table([*added_delays(3 if quick else 10), *wrong_clocks.rows(quick)])


if __name__ == "__main__":
    main()
