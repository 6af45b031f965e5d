"""Controllers with 1,000 five-point paths at 10-second intervals, and what 10,000 would need.

Real sealed reports and statuses go through a real Mosquitto to real controller processes: one with
SQLite, one with PostgreSQL, and two with PostgreSQL. Each report has 1,000 flows, totals and timed
packets, and one path in a hundred loses packets. A backlog comes first, as after an outage. Then
one interval's messages come at their pace, and the CPU time of each process is read.
"""

import statistics
import tempfile
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from benchmarks.controller_load import (
    INTERVAL,
    Agents,
    PathLoad,
    family_cpu_seconds,
    is_lossy,
    make_load,
    path_load,
    peak_megabytes,
    site_of,
)
from benchmarks.table import Row, is_quick, print_table
from pqm.path.judge import Judge
from pqm.protocol.report import open_report
from tests.support.controllers import Controller, Site
from tests.support.services import Mosquitto, Postgres, free_port, wait_for

BACKLOG = (1, 2, 3)  # a mix is compared with the last three
WITH_STATUSES, WITHOUT = 4, 5
FIRST_RELEASE_MS = 6.1  # on the machine of docs/reference/benchmarks.md; no statuses, no delay
GOAL = 10_000  # paths
_SETTLED = 50  # intervals, after which a link's baseline has all the floors that it keeps


@dataclass(frozen=True)
class Result:
    """Times of CPU are milliseconds for each report of the whole site."""

    controllers_ms: list[float]
    broker_ms: float
    database_ms: float
    bare_ms: float  # the first controller's, without statuses
    backlog_per_second: float
    receipts: list[float]  # seconds
    metrics_ms: float
    peak_megabytes: float
    right: int
    reports: int


def measure(site: Site, load: list[PathLoad], servers: Sequence[int], count: int) -> Result:
    """`servers` are the processes of the broker, and of PostgreSQL if it is used."""
    controllers = [site.controller(wait=False) for _ in range(count)]
    wait_for(lambda: _is_shared(controllers, len(load)), controllers[0].story, 120)
    agents, pids = Agents(site, load), [each.process.pid for each in controllers]

    def paced(interval: int) -> tuple[list[float], list[float]]:
        before = {pid: family_cpu_seconds(pid) for pid in (*pids, *servers)}
        receipts = agents.pace(interval, statuses=interval == WITH_STATUSES)
        used = (family_cpu_seconds(pid) - was for pid, was in before.items())
        return [1000 * seconds / len(load) for seconds in used], receipts

    rate = agents.drain(BACKLOG)
    costs, receipts = paced(WITH_STATUSES)
    bare = paced(WITHOUT)[0][0] if len(servers) == 1 else 0.0
    scrape = statistics.median(_scrape_ms(controllers[0]) for _ in range(5))
    peak = max(map(peak_megabytes, pids))
    agents.close()
    for controller in controllers:
        controller.stop()
    logged = Counter(
        (line["path"], line["interval"])
        for controller in controllers
        for line in controller.events("verdict")
        if line["link"] == (["c", "d"] if is_lossy(line["path"]) else None)
    )
    right, reports = (
        list(logged.values()).count(1),
        len(load) * (WITHOUT if bare else WITH_STATUSES),
    )
    servers_ms = costs[count], sum(costs[count + 1 :])
    return Result(costs[:count], *servers_ms, bare, rate, receipts, scrape, peak, right, reports)


def _is_shared(controllers: list[Controller], paths: int) -> bool:
    shares = [[line["owned"] for line in each.lines if "owned" in line] for each in controllers]
    return all(each and each[-1] for each in shares) and sum(s[-1] for s in shares) == paths


def _scrape_ms(controller: Controller) -> float:
    started = time.monotonic()
    controller.get("/metrics").raise_for_status()
    return 1000 * (time.monotonic() - started)


def judging(path: PathLoad) -> tuple[float, float, float]:
    """Milliseconds in this process to open a report, and to judge an early and a late one."""
    judge, opening, judged = Judge(path.spec), [], []
    for report, *_ in path_load(path.spec, path.keys, _SETTLED + 20).intervals:
        started = time.process_time()
        opened = open_report(path.spec, {path.keys.generation: path.keys}, report)
        opening.append((middle := time.process_time()) - started)
        judge.judge(opened)
        judged.append(time.process_time() - middle)
    parts = opening, judged[2:8], judged[_SETTLED:]
    first, early, late = (1000 * statistics.median(part) for part in parts)
    return first, early, late


def one_controller(result: Result, load: list[PathLoad], parts: Sequence[float]) -> Iterator[Row]:
    (cost,), (opening, early, late) = result.controllers_ms, parts
    sizes = list(map(len, load[0].intervals[0]))
    yield (
        f"CPU for a report of {sizes[0] / 1000:.0f} kB, with SQLite and no statuses",
        f"{result.bare_ms:.1f} ms, of which opening is {opening:.1f} and judging {early:.1f}",
        f"{FIRST_RELEASE_MS} ms in the first release",
        "half",
        result.bare_ms <= FIRST_RELEASE_MS / 2,
    )
    yield (
        f"The same with its statuses ({sum(sizes[1:]) / 1000:.0f} kB)",
        f"{cost:.1f} ms ({cost * len(load) / INTERVAL / 1000:.0%} of a core)",
        "",
        "",
        None,
    )
    yield "What full delay baselines add to each", f"{late - early:.1f} ms", "", "", None
    waits = f"{statistics.median(result.receipts):.2f} s, {max(result.receipts):.2f} s"
    in_time = max(result.receipts) < INTERVAL
    yield "Report to receipt, median and slowest", waits, "", "within the interval", in_time
    rate, scrape, peak = result.backlog_per_second, result.metrics_ms, result.peak_megabytes
    yield "Reports a second, from a backlog", f"{rate:,.0f}", "", "over 100", rate > 100
    yield "`/metrics`, the median of five", f"{scrape:.0f} ms", "", "under 300 ms", scrape < 300
    yield "Peak memory", f"{peak:.0f} MB", "", "under 500 MB", peak < 500


def two_controllers(one: Result, two: Result) -> Iterator[Row]:
    shares = [cost / one.controllers_ms[0] for cost in two.controllers_ms]
    yield (
        "CPU of each of two controllers, with PostgreSQL and statuses",
        " and ".join(f"{share:.0%}" for share in shares),
        f"one alone: {one.controllers_ms[0]:.1f} ms a report",
        "at most 60%",
        max(shares) <= 0.6,
    )


def extrapolated(one: Result, two: Result, load: list[PathLoad], added: float) -> Iterator[Row]:
    """Each part's measured cost, multiplied. A controller and Mosquitto each use one core."""
    paths, rate = len(load), GOAL / INTERVAL
    single = {
        "one controller's core": one.controllers_ms[0] + max(added, 0),
        "Mosquitto's one core": two.broker_ms,
    }
    limits = {part: 1000 * INTERVAL / max(ms, 0.01) for part, ms in single.items()}
    bits = 8 * sum(map(len, load[0].intervals[0]))
    limits["a link of 1 Gbit/s to the broker"] = 1e9 * INTERVAL / bits
    limits["a scrape's 10 s"] = paths * 10_000 / two.metrics_ms
    for part, figure in (
        ("controllers", f"{(sum(two.controllers_ms) + max(added, 0)) * rate / 1000:.1f} cores"),
        ("Mosquitto", f"{two.broker_ms * rate / 1000:.2f} cores"),
        ("PostgreSQL", f"{two.database_ms * rate / 1000:.2f} cores"),
        ("into the broker, and as much out", f"{bits * rate / 1e6:,.0f} Mbit/s"),
        ("`/metrics`", f"{two.metrics_ms * GOAL / paths / 1000:.1f} s"),
    ):
        yield f"{GOAL:,} paths, extrapolated: {part}", figure, "", "", None
    order = sorted(limits, key=limits.__getitem__)
    listed = "; ".join(f"{part} at {round(limits[part], -2):,.0f} paths" for part in order)
    yield "Bottlenecks, the first one first", listed, "", "", None


def main() -> None:
    paths, port = 200 if is_quick(__doc__) else 1000, free_port()
    with tempfile.TemporaryDirectory() as folder, site_of(Path(folder), paths, port) as site:
        load = make_load(site, WITHOUT)
        parts = judging(load[0])
        with Mosquitto(port, logins=site.out / "broker") as broker, Postgres() as postgres:
            results = [measure(site, load, [broker.process.pid], 1)]
            for count in 1, 2:
                site.tables["controller"]["database"] = postgres.new_database()
                site.init()  # which keeps the keys
                results.append(
                    measure(site, load, [broker.process.pid, postgres.process.pid], count)
                )
    alone, one, two = results
    right, reports = sum(r.right for r in results), sum(r.reports for r in results)
    what = f"Verdicts that were right and stored once, {paths:,} paths"
    print_table(
        [
            (what, f"{right:,} of {reports:,}", "", "all", right == reports),
            *one_controller(alone, load, parts),
            *two_controllers(one, two),
            *extrapolated(one, two, load, added=parts[2] - parts[1]),
        ]
    )


if __name__ == "__main__":
    main()
