"""How many packets differ between two sketches, when packets repeat and slip across the cut.

The second moment squares a repeated packet's copies: 200 alike read as 40,000. So the count comes
from the counters' mean absolute value instead, which is linear in copies while bins are sparse,
and bins far outside the rest are counted as they stand. docs/internals/statistics.md says why.
"""

import math

import msgspec
import numpy as np

from pqm.sketch.sizing import VARIANCE_FACTOR
from pqm.sketch.sketch import Sketch

_OUTLYING_SIGMAS = 5
_NORMAL_MEDIAN = 0.6745  # of |x|, in standard deviations

# With λ packets to a bin, E|counter| = 1/π ∫ (1 − exp(−λ(1 − cos t))) / (1 − cos t) dt over (0, π).
_LOADS = np.geomspace(1e-4, 64, 256)
_VERSINES = 1 - np.cos((np.arange(64) + 0.5) * math.pi / 64)
_MEANS = (-np.expm1(-np.outer(_LOADS, _VERSINES)) / _VERSINES).mean(axis=1)
_LOAD_PER_MEAN = _LOADS / _MEANS
_EMPTY = np.exp(-np.outer(_LOADS, _VERSINES)).mean(axis=1)  # the share of counters that are 0
_EMPTIER_SIGMAS = 4


class Distance(msgspec.Struct, frozen=True, gc=False):
    """Between the source and one point, over one interval."""

    packets: float = 0.0  # missing or unexpected
    slipped: float = 0.0  # seen by both, on different sides of a cut
    variance: float = 0.0  # of `packets`, from the sketch's size
    cut_variance: float = 0.0  # what boundary skew adds to that
    unbounded: float = 0.0  # `packets` with its noise left whole, so that it averages to the truth
    masked: float = 0.0  # slips up to this many pass for the noise of `packets`


def differing(difference: Sketch) -> float:
    """The packets that one side of a difference has and the other lacks."""
    filled = difference.counters != 0
    if not np.count_nonzero(filled):
        return 0.0
    sizes = np.abs(difference.counters[filled], dtype=np.int64)
    bins, total = difference.bins, float(sizes.sum())
    rank = bins // 2 - (bins - len(sizes))
    median = float(np.partition(sizes, rank)[rank]) if rank >= 0 else 0.0
    load = ((median + 0.5) / _NORMAL_MEDIAN) ** 2
    for _ in range(2):
        outlying = sizes[sizes > _OUTLYING_SIGMAS * math.sqrt(load) + 2]
        excess = float(outlying.sum())
        load = _load((total - excess) / (bins - len(outlying)))
    others = bins - len(outlying)
    return _less_repeats(load, (total - excess) / others, bins - len(sizes), others) * bins + excess


def distance(within: Sketch, margin: Sketch) -> Distance:
    """From the differences of an interval's sketches and of its margins' sketches.

    A lost packet differs in the interval, and still does once the margins are added. A packet that
    slipped differs in each, and cancels in their sum.
    """
    inside = differing(within)
    if not inside:
        return Distance()
    around = differing(margin)
    unbounded = (inside + differing(within + margin) - around) / 2 if around else inside
    packets = min(max(unbounded, 0.0), inside)
    per_pair = VARIANCE_FACTOR / 2 / within.bins
    # Real loss goes on in the margins too, and its noise alone should not read as slips.
    masked = 3 * math.sqrt(per_pair * inside * min(around, packets))
    if inside - packets <= masked:
        packets = inside
    slipped = inside - packets
    return Distance(
        packets,
        slipped,
        variance=2 * per_pair * packets**2,
        cut_variance=per_pair * (inside * max(around - packets, 0.0) + slipped**2),
        unbounded=unbounded,
        masked=masked,
    )


def _less_repeats(load: float, mean: float, empty: int, bins: int) -> float:
    """Where many packets each differ several times, more bins are empty than `load` would leave.

    Those give the load of distinct packets, and so how much of the mean has cancelled.
    """
    usual = bins * float(np.interp(load, _LOADS, _EMPTY))
    if empty <= usual + _EMPTIER_SIGMAS * math.sqrt(usual * (1 - usual / bins)) + 1:
        return load
    return mean * float(np.interp(-empty / bins, -_EMPTY, _LOAD_PER_MEAN))


def _load(mean: float) -> float:
    if mean > _MEANS[-1]:
        return math.pi / 2 * mean**2 + 0.25
    return mean * float(np.interp(mean, _MEANS, _LOAD_PER_MEAN))
