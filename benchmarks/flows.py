"""The flow side: naming victims, the Poisson law, and what it all costs."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from benchmarks.table import Row, cpu_seconds, is_quick, print_table
from pqm.flows import Dimensions, MultipleHashTable
from pqm.flows.changes.shifts import ShiftWatch
from pqm.flows.loss.explain import explain
from pqm.flows.loss.names import FlowNames, name_flows
from pqm.flows.meter import FlowMeter
from pqm.flows.summary import FlowSummary
from pqm.similarity.mix import FlowMix
from tests.support.flows import churning, evidence, metered, named_losses, population, true_losses

FLOWS = 10_000
BATCH = 1024


def naming(trials: int, rng: np.random.Generator) -> Iterator[Row]:
    flows = population(FLOWS, rng)
    for count, planned, target in ((500, 500, True), (500, 200, False), (3000, 200, False)):
        right = false = 0
        for seed in range(trials):
            sent = np.minimum(1 + 3 * rng.pareto(1.1, FLOWS), 1000).astype(int)
            lost = rng.integers(1, sent + 1) * (rng.permutation(FLOWS) < count)
            named = named_losses(evidence(flows, sent, sent - lost, planned, seed)).keys()
            truth = true_losses(flows, lost).keys()
            right, false = right + len(named & truth), false + len(named - truth)
        share = right / (count * trials)
        yield (
            f"{count:,} victims among {FLOWS:,} flows, table for {planned}, {trials:,} trials",
            f"{share:.3%} named, {false} falsely",
            "",
            "99% named, none falsely" if target else "none falsely",
            not false and (share >= 0.99 or not target),
        )


def poisson_law(trials: int) -> Iterator[Row]:
    for items, share in ((100, 0.01), (500, 0.01), (500, 0.001)):
        size, keys, counts = Dimensions.plan(items, share), np.arange(items), []
        for seed in range(trials):
            table = MultipleHashTable(size.cells, size.tables, seed)
            table.add(keys)
            counts.append(items - table.retrieve(keys)[1].sum())
        seen = np.bincount(counts, minlength=50) / trials
        distance = np.abs(seen - stats.poisson.pmf(range(len(seen)), size.irretrievable_mean)).sum()
        yield (
            f"Irretrievable of {items} items in {size.tables} × {size.cells} cells, "
            f"{trials:,} trials",
            f"mean {np.mean(counts):.3f}, {distance / 2:.4f} from Poisson",
            f"mean {size.irretrievable_mean:.3f} in theory",
            f"within {size.poisson_bound:.4f}",
            bool(distance / 2 <= size.poisson_bound),
        )


def metering(packets: int, rng: np.random.Generator) -> Iterator[Row]:
    for count in (100, 100_000, 1_000_000):
        ids = rng.integers(0, 1 << 64, count, np.uint64)[rng.integers(0, count, packets)]
        ours, theirs = _meter_seconds(ids, population(BATCH, rng))
        yield (
            f"Counting {count:,} flows in random order, from a new meter",
            f"{ours / packets * 1e9:.1f} ns a packet",
            f"{theirs / packets * 1e9:.1f} ns, numpy.unique",
            "",
            None,
        )


def _meter_seconds(ids: NDArray[np.uint64], batch: NDArray[np.void]) -> tuple[float, float]:
    """One batch is refilled, as the parser refills its own; that time is taken off."""

    def run(counting: bool) -> None:
        meter = FlowMeter(200, 1, keep_names=True)
        for chunk in ids.reshape(-1, BATCH):
            batch["flow"] = chunk
            if counting:
                meter.add(batch)

    ours = cpu_seconds(lambda: run(True)) - cpu_seconds(lambda: run(False))
    return ours, cpu_seconds(lambda: np.unique(ids, return_counts=True))


def reporting(rng: np.random.Generator) -> Iterator[Row]:
    flows = population(100_000, rng)
    source = metered(flows, 10)
    data = source.summary().to_bytes()
    making = cpu_seconds(source.summary)
    reading = cpu_seconds(lambda: FlowSummary.from_bytes(data, 200, 1), 100)
    figures = f"{len(data):,} bytes, made in {making * 1e3:.1f} ms, read in {reading * 1e6:.0f} µs"
    yield "A point's summary of 100,000 flows", figures, "", "", None
    for victims in (200, 30_000):
        yield _explaining(source, metered(flows, 10 - (np.arange(len(flows)) < victims)), victims)


def _explaining(source: FlowMeter, end: FlowMeter, victims: int) -> Row:
    ends = [source.summary(), end.summary()]
    data = name_flows(source, ends).to_bytes()

    def at_controller() -> None:
        explain(*ends, FlowNames.from_bytes(data), sent=10**6, missing=victims, slack=0, nat=False)

    figures = (
        f"{len(data):,} bytes, {cpu_seconds(lambda: name_flows(source, ends)) * 1e3:.0f} ms at the "
        f"source, {cpu_seconds(at_controller, 10) * 1e3:.2f} ms at the controller"
    )
    return f"Explaining a link with {victims:,} victims of them", figures, "", "", None


def watching(intervals: int) -> Iterator[Row]:
    events = total = 0
    for seed, (flows, turnover) in enumerate(
        (n, share) for n in (1, 5, 20, 100, 1000) for share in (0.01, 0.1, 0.5)
    ):
        watch = ShiftWatch()
        for interval, (mix, packets) in enumerate(churning(flows, turnover, intervals, seed)):
            events += len(watch.observe("p", "ab", interval, [mix] * 2, [packets] * 2).events)
            total += 1
    what = f"Shift events in {total:,} intervals of churn (1 to 1,000 flows, 1% to 50% new)"
    yield what, str(events), "", "none", not events
    traffic = [list(churning(200, 0.1, 12, seed)) for seed in range(1000)]
    few, many = (cpu_seconds(lambda n=n: _watch(traffic[:n])) / (12 * n) for n in (100, 1000))
    yield (
        "Watching 1,000 five-point paths",
        f"{many * 1e6:.0f} µs a report",
        f"{few * 1e6:.0f} µs with 100 paths",
        "linear (within 1.5×)",
        many <= 1.5 * few,
    )


def _watch(paths: list[list[tuple[FlowMix, int]]]) -> None:
    watch = ShiftWatch()
    for interval, row in enumerate(zip(*paths, strict=True)):
        for number, (mix, packets) in enumerate(row):
            points = ("hub", "b", "c", "d", f"site{number}")
            watch.observe(f"p{number}", points, 10 * interval, [mix] * 5, [packets] * 5)


def main() -> None:
    scale = 0.1 if is_quick(__doc__) else 1
    rng = np.random.default_rng(1)
    print_table(
        row
        for rows in (
            naming(math.ceil(200 * scale), rng),
            poisson_law(math.ceil(50_000 * scale)),
            metering(math.ceil(10_000 * scale) * BATCH, rng),
            reporting(rng),
            watching(math.ceil(3000 * scale)),
        )
        for row in rows
    )


if __name__ == "__main__":
    main()
