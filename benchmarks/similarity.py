"""Speed and error of the weighted Jaccard methods, the flow mix and Super-Bit."""

import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from functools import partial
from itertools import chain

import numpy as np
from datasketch import WeightedMinHashGenerator
from scipy.sparse import csr_matrix

from benchmarks.table import Row, cpu_seconds, is_quick, print_table
from pqm.flows.changes.signature import Signature
from pqm.similarity import BCWS, CWS, DoubleCWS, FlowMix, RedGreen, SuperBit, bcws_variance
from tests.support import moves
from tests.support import similarity as data
from tests.support.traffic import Watchers


def speed() -> Iterator[Row]:
    rng, dim = np.random.default_rng(1), 65_536
    ids, weights = rng.choice(dim, 5000, replace=False), rng.uniform(0.1, 10, 5000)
    dense = np.zeros(dim, np.float32)
    dense[ids] = weights
    peer = WeightedMinHashGenerator(dim, 256)
    theirs = cpu_seconds(partial(peer.minhash, dense))
    ours = cpu_seconds(partial(BCWS().sketch, ids, weights), 200)
    yield (
        "BCWS, 5,000 of 65,536 non-zero, 256 samples",
        f"{ours * 1e3:.2f} ms: {theirs / ours:.0f}×",
        f"datasketch `minhash`: {theirs * 1e3:.1f} ms",
        "100×",
        theirs / ours >= 100,
    )
    sparse = cpu_seconds(partial(peer.minhash_many, csr_matrix(dense)))
    beside = f"datasketch `minhash_many` (experimental, sparse): {sparse * 1e3:.1f} ms"
    yield "The same", f"{sparse / ours:.0f}×", beside, "", None
    for method in CWS(), DoubleCWS(), RedGreen(range(dim), np.full(dim, 10)):
        took = cpu_seconds(partial(method.sketch, ids, weights), 3)
        yield f"The same with {type(method).__name__}", f"{took * 1e3:.2f} ms", "", "", None


def variance(seeds: int) -> Iterator[Row]:
    allowed = 4 * (2 / seeds) ** 0.5  # four standard errors of a measured variance
    a, b = data.binary_pair(60, 120)
    for scheme in "rs", "rsre", "den", "denre":
        ratios = [
            np.mean((data.estimates(partial(BCWS, samples, 64, scheme), a, b, seeds) - 0.5) ** 2)
            / bcws_variance(60, 120, samples, 64, scheme)
            for samples in (16, 64, 256)
        ]
        yield (
            f"{scheme}: squared error on binary data over the formula's; 64 bins",
            ", ".join(f"{ratio:.2f}" for ratio in ratios) + " at 16, 64, 256 samples",
            "",
            f"1 ± {allowed:.2f}",
            all(abs(ratio - 1) < allowed for ratio in ratios),
        )


def even_weights(seeds: int) -> Iterator[Row]:
    for count in 100, 1000, 5000:
        a, b = data.even_pair(np.random.default_rng(2), count)
        truth = data.jaccard(a, b)
        ours = np.mean((data.estimates(partial(BCWS, 256, 256, "denre"), a, b, seeds) - truth) ** 2)
        theirs = truth * (1 - truth) / 256  # exact: its samples are independent
        yield (
            f"DenRe's mean squared error, {count:,} even weights",
            f"{ours:.5f}: {ours / theirs:.2f}×",
            f"full CWS: {theirs:.5f}",
            "at most 1.25×",
            ours / theirs <= 1.25,
        )


def same_bytes(trials: int) -> Iterator[Row]:
    rng = np.random.default_rng(3)
    for change in "top ten removed", "top ten replaced", "half replaced", "sizes redrawn":
        ours, theirs = [], []
        for seed in range(trials):
            a, b = data.heavy_pair(rng, change)
            ids, truth, bcws = data.random_ids(rng, len(a)), data.jaccard(a, b), BCWS(seed=seed)
            first, second = (FlowMix.of(ids, np.ceil(w / 1000), w) for w in (a, b))
            ours.append(first.same_bytes(second) - truth)
            theirs.append(bcws.sketch(ids, a).jaccard(bcws.sketch(ids, b)) - truth)
        yield (
            f"Bias of “same bytes”, 5,000 Pareto(1.1) flows, {change}",
            f"{np.mean(ours):+.4f} (deviation {np.std(ours):.4f})",
            f"BCWS: {np.mean(theirs):+.3f}",
            "under 0.02",
            abs(np.mean(ours)) < 0.02,
        )


def mix_cost() -> Iterator[Row]:
    rng = np.random.default_rng(4)
    for count in 200, 100_000:
        ids, sizes = data.random_ids(rng, count), data.heavy_pair(rng, "sizes redrawn", count=count)
        mix, other = (FlowMix.of(ids, np.ceil(w / 1000), w) for w in sizes)
        made = cpu_seconds(partial(FlowMix.of, ids, np.ceil(sizes[0] / 1000), sizes[0]), 5)
        compared = cpu_seconds(partial(mix.same_bytes, other), 1000)
        cost = f"{made * 1e3:.2f} ms, {len(mix.to_bytes()):,} bytes, {compared * 1e6:.1f} µs"
        yield f"Flow mix of {count:,} flows: time, size, one comparison", cost, "", "", None


def angle_error(depth: int, angles: np.ndarray, seeds: int) -> float:
    rng, errors = np.random.default_rng(5), []
    first, across = np.array([data.vectors_at(rng, np.pi / 2, 64) for _ in angles]).swapaxes(0, 1)
    second = np.cos(angles)[:, None] * first + np.sin(angles)[:, None] * across
    for seed in range(seeds):
        planes = SuperBit(64, 64, depth, seed)
        errors.append(np.pi * (planes.signs(first) != planes.signs(second)).mean(axis=1) - angles)
    return float(np.mean(np.square(errors)))


def super_bit(seeds: int) -> Iterator[Row]:
    cases = {
        "pairs of random vectors": np.arccos(
            np.random.default_rng(6).beta(31.5, 31.5, 100) * 2 - 1
        ),
        "angles spread from 0° to 90°": np.linspace(0, np.pi / 2, 100),
        **{f"{degrees}°": np.full(100, np.radians(degrees)) for degrees in (60, 45, 15)},
    }
    for name, angles in cases.items():
        ours, theirs = angle_error(64, angles, seeds), angle_error(1, angles, seeds)
        yield (
            f"Super-Bit's mean squared error, depth = bits = 64, {name}",
            f"{ours:.4f}: {1 - ours / theirs:.1%} lower",
            f"plain signs: {theirs:.4f}",
            "30% lower",
            ours <= 0.7 * theirs,
        )


def moves_found(
    rounds: list[list[tuple]], signed: bool, together: int
) -> tuple[Counter[str], float]:
    """Counts the events, with so many pairs in one site. Also gives the seconds for a report."""
    found: Counter[str] = Counter()
    pairs, started = len(rounds[0]) // 2, time.process_time()
    unsigned = () if signed else {path for path, *_ in rounds[0]}
    with tempfile.TemporaryDirectory() as folder, Watchers.database(f"{folder}/db") as database:
        for first in range(0, pairs, together):
            watchers = Watchers(database, unsigned)
            for interval, reports in enumerate(rounds):
                site = [r for n, r in enumerate(reports) if first <= n % pairs < first + together]
                for event in watchers.report(site):
                    partner = event.to_path in ("", event.path.replace("from", "to"))
                    found[event.kind if partner and interval >= moves.CHANGE_AT else "false"] += 1
    return found, (time.process_time() - started) / (2 * pairs * len(rounds))


def shifts_and_reroutes(pairs: int) -> Iterator[Row]:
    """The peer is the same traffic without signatures, as agents of the first release report it."""
    rounds = [
        [(path, (f"{path} 0", f"{path} 1"), ended, flows) for path, _, ended, flows in reports]
        for reports in moves.rounds(range(pairs))
    ]
    for together, how in (1, "one at a time"), (pairs, "all at once"):
        (ours, cost), (theirs, _) = (moves_found(rounds, s, together) for s in (True, False))
        yield (
            f"Reroutes, shifts and false events in {pairs} moves between unrelated paths, {how}",
            f"{ours['reroute']}, {ours['shift']}, {ours['false']}"
            + (f"; {cost * 1000:.1f} ms a report" if together > 1 else ""),
            f"without signatures: {theirs['reroute']}, {theirs['shift']}, {theirs['false']}",
            "as many, and no more false ones",
            ours["false"] <= theirs["false"]
            and all(ours[k] >= theirs[k] for k in ("reroute", "shift")),
        )


def signature_cost() -> Iterator[Row]:
    for count in 100, 100_000:
        flows = next(moves.churn(count, 0, 1, seed=1))
        columns = flows.ids, flows.packets, 1000 * flows.packets
        ours, mix = (
            cpu_seconds(lambda of=of, c=columns: of(*c), 5) for of in (Signature.of, FlowMix.of)
        )
        yield (
            f"A signature of {count:,} flows",
            f"{ours * 1000:.2f} ms",
            f"their mix: {mix * 1000:.2f} ms",
            "",
            None,
        )


if __name__ == "__main__":
    scale = 1 if is_quick(__doc__) else 10
    print_table(
        chain(
            speed(),
            variance(500 * scale),
            even_weights(400 * scale),
            same_bytes(30 * scale),
            mix_cost(),
            signature_cost(),
            shifts_and_reroutes(200),
            super_bit(100 * scale),
        )
    )
