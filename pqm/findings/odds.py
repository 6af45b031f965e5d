"""Whether a group of flows lost everything, where too many flows lost packets to list them.

The problem: slight loss among very many flows fills the flow table, which then does not peel.

The method: a flow that lost all its packets raises each of its cells by that many. The cells of a
flow that lost none are a random draw from the table, since the hash is keyed anew each interval.
So each flow has odds of being dead, and those of a group's flows and intervals multiply.

What always holds: a healthy flow's odds are scaled to average 1 over the table's own cells. So
whatever the other loss is like, healthy flows reach odds of n to 1 at most once in n times.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from pqm.flows.summary import FlowTable

_SURE = 29.0  # log odds: once in ten million, among the groups of 50,000 flows
_MOST_AT_ONCE = 14.0  # log odds from one interval, whose loss may be one burst
_CROSSED = -6.0  # log odds in one interval, at which a group is taken to pass
_KNOWN_PACKET = 3.0  # log odds for a packet that is known to be lost: chance takes under 5%
_NEARLY_ALL = 0.9  # of a group's packets: its cells must not fall clearly short of this
_CLEARLY = 3.5  # standard deviations
_OUTLIER = 2.0  # standard deviations; a fuller cell holds some heavy flow's loss
_QUARTILES = 1.35  # standard deviations between them


@dataclass(frozen=True, slots=True)
class Odds:
    """That all of a group's packets were lost. The fields are sums of the rows of `weigh`."""

    log: float = 0.0  # of the odds, against none being lost
    surplus: float = 0.0  # in its cells, over what the loss of nearly all would leave
    variance: float = 0.0  # of the surplus; 0 where every packet's fate is known

    def then(self, later: Self) -> "Odds":
        odds = min(self.log + min(later.log, _MOST_AT_ONCE), 2 * _SURE)
        return Odds(
            odds if later.log > _CROSSED else 0.0,
            self.surplus + later.surplus,
            self.variance + later.variance,
        )

    @property
    def is_refuted(self) -> bool:
        return self.log <= 0 or self.surplus < -_CLEARLY * math.sqrt(self.variance)

    @property
    def is_sure(self) -> bool:
        return not self.variance or self.log >= _SURE


def of_known(packets: NDArray[np.int64]) -> NDArray[np.float64]:
    """As `weigh`, for flows that are known to have lost all these packets."""
    return np.outer((_KNOWN_PACKET, 0.0, 0.0), packets)


def weigh(
    difference: FlowTable, flows: NDArray[np.uint64], packets: NDArray[np.int64]
) -> NDArray[np.float64]:
    """By field of `Odds`, and by flow. The odds are -inf where a packet surely crossed."""
    counts = difference.counts.ravel().astype(np.float64)
    places = difference.grid.locate(difference.short_ids(flows), len(difference.counts))
    low, middle, high = np.percentile(counts, (25, 50, 75))
    spread = max((high - low) / _QUARTILES, 1.0)
    top, floor = middle + _OUTLIER * spread, min(counts.min(), 0.0)
    usual = counts.clip(max=top)
    mean, variance = usual.mean(), max(usual.var(), 1.0)
    weights = np.zeros((3, len(flows)))
    weights[0] = -np.inf
    possible = np.flatnonzero(counts[places].min(axis=0) - packets >= floor)
    for sent in np.unique(packets[possible]).tolist():
        which = possible[packets[possible] == sent]
        others = (counts - sent).clip(max=top)  # what other flows lost, if such a flow lost all
        slope = min(sent / spread, 1.0) / spread
        score = slope * (others - others.max())
        score -= np.log(np.exp(score[others >= floor]).sum() / len(score))
        cells = places[:, which]
        weights[0, which] = score[cells].sum(axis=0)
        weights[1, which] = slope * (others[cells] - mean + (1 - _NEARLY_ALL) * sent).sum(axis=0)
        weights[2, which] = slope**2 * variance * len(cells)
    return weights
