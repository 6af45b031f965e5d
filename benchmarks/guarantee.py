"""False alarms, misses and wrong links at the edges of the (α, β, δ) guarantee.

Every interval has its own keys, and its packets go through the real parser, both hash stages and
the judge. Sketches are linear, so the packets that every point sees cancel and are not hashed: the
source's sketch for a hop holds what that hop lacks, and the hop's holds what it has in excess.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from multiprocessing import Pool

import numpy as np
from scipy.stats import beta as beta_distribution

from benchmarks.table import is_quick
from pqm.packets.frames import Frames, LinkType
from pqm.packets.identity import Batch, Parser
from pqm.path.judge import Judge
from pqm.protocol.keys import PathKeys
from pqm.protocol.onion import Layer
from pqm.protocol.recording import IntervalSketcher, SketchPair
from pqm.protocol.report import Report
from pqm.protocol.spec import PathSpec
from pqm.protocol.verdict import PointState, Status
from pqm.sketch.estimate import differing
from pqm.sketch.sketch import Sketch

PACKETS = 1_000_000
_HEADER = bytes.fromhex("45000032 00000000 40110000 c6120001 c6130001 04001b58 001e0000")


@dataclass(frozen=True)
class Case:
    """By link, as the points at its ends report it."""

    dropped: list[int]
    replaced: list[int]
    guilty: frozenset[int] = frozenset()  # links that an adversary touches
    must_alarm: bool = True


def fair(spec: PathSpec) -> list[int]:
    links = spec.guarantee.links
    return [math.ceil(spec.alpha * PACKETS / links) - 1] * links


def excess(spec: PathSpec) -> int:
    """What takes a path of fair links just over β."""
    return round(spec.beta * PACKETS) + 1 - sum(fair(spec))


def healthy(spec: PathSpec, random: np.random.Generator) -> Case:
    return Case(fair(spec), [0] * spec.guarantee.links, must_alarm=False)


def one_link(spec: PathSpec, random: np.random.Generator) -> Case:
    dropped, link = fair(spec), int(random.integers(spec.guarantee.links))
    dropped[link] += excess(spec)
    return Case(dropped, [0] * len(dropped), frozenset({link}))


def replacing(spec: PathSpec, random: np.random.Generator) -> Case:
    """A replaced packet is two failures, and leaves the counts equal."""
    links = spec.guarantee.links
    replaced, link = [count // 2 for count in fair(spec)], int(random.integers(links))
    replaced[link] += round(spec.beta * PACKETS) // 2 + 1 - sum(replaced)
    return Case([0] * links, replaced, frozenset({link}))


def colluding(spec: PathSpec, random: np.random.Generator) -> Case:
    """Two routers of five points, or four of ten, lie to spread the loss over all their links."""
    routers = random.choice(range(1, spec.guarantee.links), 2 * len(spec.points) // 5, False)
    guilty = frozenset(int(link) for router in routers for link in (router - 1, router))
    share = -(-excess(spec) // len(guilty))
    dropped = [count + share * (link in guilty) for link, count in enumerate(fair(spec))]
    return Case(dropped, [0] * len(dropped), guilty)


def framing(spec: PathSpec, random: np.random.Generator) -> Case:
    """Every link but the last stays just under Γ, to give the last as much noise as it can."""
    links = spec.guarantee.links
    dropped = [math.ceil(spec.guarantee.threshold * PACKETS) - 1] * (links - 1) + fair(spec)[:1]
    return Case(dropped, [0] * links, frozenset(range(links - 1)), must_alarm=False)


CASES: dict[str, Callable[[PathSpec, np.random.Generator], Case]] = {
    "Every link just under its share of α": healthy,
    "Just over β, dropped on one link": one_link,
    "Just over β, replaced on one link": replacing,
    "Just over β, split among colluders": colluding,
    "Colluders just under Γ, last link honest": framing,
}


def numbered(numbers: np.ndarray) -> Iterator[Batch]:
    rows = np.tile(np.frombuffer(_HEADER + bytes(22), np.uint8), (len(numbers), 1))
    rows[:, -8:] = numbers.astype("<u8").view(np.uint8).reshape(-1, 8)
    return Parser().parse(Frames.of([row.tobytes() for row in rows], LinkType.RAW))


@cache
def stock() -> list[Batch]:
    """Enough packets for any case. Each batch has a parser of its own, and so stays valid."""
    return [next(numbered(np.arange(at, at + 2000))) for at in range(0, 24_000, 2000)]


def tally(
    spec: PathSpec, keys: PathKeys, hop: int, interval: int, start: int, count: int
) -> SketchPair:
    """Packets `start` on, and as many more in the margins as go with them."""
    sketcher = IntervalSketcher(spec, keys, hop, 1, interval)
    around = round(count * 2 * spec.margin / spec.interval)
    for first, end, margin in (
        (start, start + count, False),
        (start + 11_000, start + 11_000 + around, True),
    ):
        for number in range(first // 2000, -(-end // 2000)):
            part = slice(max(first - 2000 * number, 0), end - 2000 * number)
            sketcher.add(stock()[number], part, margin)
    return sketcher.finish().sketches[hop]


def report(spec: PathSpec, keys: PathKeys, interval: int, case: Case) -> Report:
    references, layers = [], []
    for hop in range(1, len(spec.points)):
        dropped, replaced = sum(case.dropped[:hop]), sum(case.replaced[:hop])
        references.append(tally(spec, keys, hop, interval, 0, dropped + replaced))
        own = tally(spec, keys, hop, interval, 12_000, replaced)
        layers.append(Layer(PointState.OK, packets=PACKETS - dropped, sketches=(own,)))
    source = Layer(PointState.OK, packets=PACKETS, sketches=tuple(references))
    return Report(1, interval, 0, (source, *layers))


def cell(points: int, name: str, intervals: int) -> Counter[str]:
    spec = PathSpec("edge", tuple(map(str, range(points))), victims=0)
    random = np.random.default_rng([points, list(CASES).index(name)])
    keys = PathKeys.from_secrets([random.bytes(32) for _ in spec.points])
    judge, errors = Judge(spec), Counter[str]()
    for interval in range(intervals):
        case = CASES[name](spec, random)
        verdict = judge.judge(report(spec, keys, interval, case))
        errors["inconclusive"] += verdict.status is Status.INCONCLUSIVE
        if verdict.blamed is None:
            errors["miss"] += case.must_alarm
        elif int(verdict.blamed.upstream) not in case.guilty:
            errors["wrong link" if case.guilty else "false alarm"] += 1
    return errors


def upper_bound(errors: int, trials: int) -> float:
    """Clopper and Pearson's, one-sided, at 95%."""
    return float(beta_distribution.ppf(0.95, errors + 1, trials - errors))


def print_edges(intervals: int) -> None:
    cells = [
        (points, name, intervals)
        for points in (2, 5, 10)
        for name in list(CASES)[: 3 if points == 2 else None]
    ]
    kinds = ("false alarm", "miss", "wrong link", "inconclusive")
    print(f"{intervals:,} intervals of {PACKETS:,} packets in each row; α 0.5%, β 1%, δ 1%.\n")
    print("| Points | Case | False alarms | Misses | Wrong links | Inconclusive ", end="")
    print("| Errors, 95% bound | Result |")
    print("|---" * 8 + "|")
    with Pool() as pool:
        for (points, name, _), errors in zip(cells, pool.starmap(cell, cells, 1), strict=True):
            bound = upper_bound(sum(errors[kind] for kind in kinds[:3]), intervals)
            counts = " | ".join(str(errors[kind]) for kind in kinds)
            result = "met" if bound <= 0.01 else "missed"
            print(f"| {points} | {name} | {counts} | {bound:.2%} | {result} |")


def print_repeats() -> None:
    print("\n| Lost, with 3,024 bins | Truth | Second moment | pqm |\n|---|---|---|---|")
    random = np.random.default_rng(1)
    for alike, copies, others in (
        (0, 0, 500),
        (1, 200, 0),
        (20, 10, 300),
        (250, 2, 0),
        (5000, 2, 0),
    ):
        found = []
        for _ in range(200):
            tokens = random.integers(2**64, size=alike + others, dtype=np.uint64)
            sketch = Sketch(3024)
            sketch.add(np.append(np.repeat(tokens[:alike], copies), tokens[alike:]))
            found.append((sketch.second_moment(), differing(sketch)))
        moment, ours = (f"{np.mean(f):,.0f} ± {np.std(f):,.0f}" for f in zip(*found, strict=True))
        parts = [f"{alike:,} × {copies} copies"] * bool(alike) + [f"{others} distinct"] * bool(
            others
        )
        print(f"| {', '.join(parts)} | {alike * copies + others:,} | {moment} | {ours} |")


if __name__ == "__main__":
    print_edges(1000 if is_quick(__doc__) else 10_000)
    print_repeats()
