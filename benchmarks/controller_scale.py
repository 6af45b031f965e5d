"""One controller with 100 and with 1,000 five-point paths at 10-second intervals.

Real sealed reports go through a real Mosquitto to a real controller process with SQLite. Each
has 1,000 flows, and one path in a hundred loses packets. A backlog comes first, as after an
outage, and fills all that the controller keeps for each path. Then reports come at their pace.
"""

import os
import statistics
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from benchmarks.table import is_quick, print_table
from pqm.protocol.judging.judge import Judge
from pqm.protocol.report import open_report, peek
from tests.support.controllers import Controller, Site, Source
from tests.support.reports import Traffic
from tests.support.services import Mosquitto, free_port, wait_for

INTERVAL = 10.0
SOURCES = 10
TRAFFIC = Traffic(packets=2000, flows=1000)

Round = list[tuple[Source, tuple[str, bytes]]]  # one interval's report of each path


@dataclass(frozen=True)
class Result:
    report_bytes: float
    judging_ms: float  # in this process, with no broker and no database
    backlog_per_second: float
    cpu_ms: float  # for each report at its pace
    slowest_receipt: float
    median_receipt: float
    peak_megabytes: float
    right: int
    reports: int


def measure(paths: int, backlog: int, paced: int) -> Result:
    names, port = [f"path{number}" for number in range(paths)], free_port()
    nodes = {name: f"source{number % SOURCES}" for number, name in enumerate(names)}
    broker = {"url": f"mqtt://127.0.0.1:{port}"}
    with (
        tempfile.TemporaryDirectory() as folder,
        Site(Path(folder), names, points=5, sources=nodes, broker=broker) as site,
        Mosquitto(port, logins=site.out / "broker"),
    ):
        sources = {node: site.source(node) for node in set(nodes.values())}
        start = time.time() - INTERVAL * (backlog + paced)
        rounds = [
            [_report(sources[nodes[name]], name, n, start + n * INTERVAL) for name in names]
            for n in range(backlog + paced)
        ]
        controller = site.controller()
        rate = _drain(rounds[:backlog])
        before = _cpu_seconds(controller)
        delays = _pace(rounds[backlog:])
        cpu = _cpu_seconds(controller) - before
        peak = _peak_megabytes(controller)
        controller.stop()
    right = {
        (line["path"], line["interval"])
        for line in controller.events("verdict")
        if line["link"] == (["c", "d"] if _is_lossy(line["path"]) else None)
    }
    return Result(
        statistics.mean(len(data) for _, (_, data) in rounds[0]),
        _judges_ms(rounds[0]),
        rate,
        1000 * cpu / len(delays),
        max(delays),
        statistics.median(delays),
        peak,
        len(right),
        paths * len(rounds),
    )


def _is_lossy(name: str) -> bool:
    return name.endswith("99")


def _report(
    source: Source, name: str, interval: int, ended: float
) -> tuple[Source, tuple[str, bytes]]:
    link = 2 if _is_lossy(name) else None
    return source, source.report(TRAFFIC, name, interval, lossy_link=link, ended=ended)


def _await_receipts(reports: Round, interval: int) -> None:
    for source, (name, _) in reports:
        wait_for(lambda s=source, n=name: (n, 1, interval) in s.receipts, "a receipt", 120)


def _drain(rounds: list[Round]) -> float:
    started = time.monotonic()
    for interval, reports in enumerate(rounds):
        for source, report in reports:
            source.publish(*report)
        _await_receipts(reports, interval)
    return sum(map(len, rounds)) / (time.monotonic() - started)


def _pace(rounds: list[Round]) -> list[float]:
    """The time from each report to its receipt. Each is published once only."""
    started, sent = time.monotonic(), []
    for number, (source, report) in enumerate(each for reports in rounds for each in reports):
        time.sleep(max(0.0, started + number * INTERVAL / len(rounds[0]) - time.monotonic()))
        sent.append((source, (report[0], 1, peek(report[1]).interval), time.monotonic()))
        source.publish(*report)
    _await_receipts(rounds[-1], sent[-1][1][2])
    return [source.receipts[key] - at for source, key, at in sent]


def _judges_ms(reports: Round) -> float:
    started = time.process_time()
    for source, (name, data) in reports:
        spec = source.specs[name]
        Judge(spec).judge(open_report(spec, source.keys.keyring(spec), data))
    return 1000 * (time.process_time() - started) / len(reports)


def _cpu_seconds(controller: Controller) -> float:
    fields = Path(f"/proc/{controller.process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def _peak_megabytes(controller: Controller) -> float:
    status = Path(f"/proc/{controller.process.pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


def main() -> None:
    backlog, paced = (2, 1) if is_quick(__doc__) else (8, 3)
    few, many = (measure(paths, backlog, paced) for paths in (100, 1000))
    print_table(
        [
            (
                f"Right verdicts, 1,000 paths ({many.report_bytes / 1000:.0f} kB a report)",
                f"{many.right:,} of {many.reports:,}",
                f"100 paths: {few.right:,} of {few.reports:,}",
                "all",
                many.right == many.reports and few.right == few.reports,
            ),
            (
                "Report to receipt, median and slowest",
                f"{many.median_receipt:.2f} s, {many.slowest_receipt:.2f} s",
                f"100 paths: {few.median_receipt:.2f} s, {few.slowest_receipt:.2f} s",
                "within the interval",
                many.slowest_receipt < INTERVAL,
            ),
            (
                "CPU for each report",
                f"{many.cpu_ms:.1f} ms ({many.cpu_ms / 10:.0%} of a core)",
                f"100 paths: {few.cpu_ms:.1f} ms; judging alone: {many.judging_ms:.1f} ms",
                "linear: at most 1.2× that of 100 paths",
                many.cpu_ms <= 1.2 * few.cpu_ms,
            ),
            (
                "Reports a second, from a backlog",
                f"{many.backlog_per_second:,.0f}",
                f"judging alone: {1000 / many.judging_ms:,.0f}",
                "over 100",
                many.backlog_per_second > 100,
            ),
            (
                "Peak memory",
                f"{many.peak_megabytes:.0f} MB",
                f"100 paths: {few.peak_megabytes:.0f} MB",
                "under 500 MB",
                many.peak_megabytes < 500,
            ),
        ]
    )


if __name__ == "__main__":
    main()
