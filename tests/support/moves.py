"""Seeded traffic that churns, shifts and moves between paths, with the right answers."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pqm.similarity import FlowMix

CHANGE_AT, INTERVALS = 10, 16


@dataclass(frozen=True, eq=False)
class Flows:
    """One interval's flows at one point. Each packet has 1,000 bytes."""

    ids: np.ndarray
    packets: np.ndarray

    @classmethod
    def of(cls, ids, packets=50):
        ids = np.asarray(ids, np.uint64) * np.uint64(0x9E3779B97F4A7C15)  # ids are hashes
        packets = np.broadcast_to(packets, len(ids)).astype(np.uint64)
        return cls(ids[packets > 0], packets[packets > 0])

    @cached_property
    def mix(self):
        return FlowMix.of(self.ids, self.packets, 1000 * self.packets)

    def part(self, chosen):
        return Flows(self.ids[chosen], self.packets[chosen])

    def __add__(self, other):
        return Flows(np.append(self.ids, other.ids), np.append(self.packets, other.packets))


def churn(flows, turnover, intervals, seed):
    """Heavy-tailed flows, of which a share is replaced in each interval."""
    rng = np.random.default_rng(seed)
    ids, rates = np.zeros(flows, np.uint64), np.zeros(flows)
    for interval in range(intervals):
        new = rng.random(flows) < (turnover if interval else 1)
        ids[new] = rng.integers(0, 2**64, new.sum(), np.uint64)
        rates[new] = np.minimum(20 * (0.2 + rng.pareto(1.1, new.sum())), 1e6)
        yield Flows.of(ids, rng.poisson(rates))


def move(seed):
    """The intervals of two paths. At CHANGE_AT, some of the first one's flows go to the second."""
    rng = np.random.default_rng([seed, 0])
    flows, turnover = int(rng.choice([10, 40, 200, 1000])), rng.choice([0.01, 0.05, 0.15])
    share, busier = rng.choice([0.2, 0.35, 0.5, 0.75, 1]), rng.choice([0, 1, 3, 10])
    origin = list(churn(flows, turnover, INTERVALS, [seed, 1]))
    target = list(churn(flows * busier, turnover, INTERVALS, [seed, 2]))
    for interval in range(CHANGE_AT, INTERVALS):
        moved = origin[interval].ids % 1009 < 1009 * share
        target[interval] += origin[interval].part(moved)
        origin[interval] = origin[interval].part(~moved)
    return origin, target


def rounds(seeds):
    """Each interval's reports, as (path, points, ended, flows). No two pairs share a node."""
    moves = {seed: move(seed) for seed in seeds}
    for interval in range(INTERVALS):
        yield [
            (
                f"{side} {seed}",
                (f"source {seed}", f"{side} {seed}", f"end {seed}"),
                1000 + 10 * interval + (side == "to") * (seed % 9 - 4),
                paths[side == "to"][interval],
            )
            for side in ("from", "to")
            for seed, paths in moves.items()
        ]
