"""One time line for a link: side 0's, counted from its first frame."""

from collections.abc import Callable

import numpy as np

from pqm.compare.align.plan import Plan
from pqm.compare.arrays import Numbers

SLICES = 60  # of a timeline: a character each in a terminal
_CLOCK_MATCHES = 9  # whose median lag is a point of the common clock, so that no mismatch bends it


def common_clock(plan: Plan) -> Callable[[Numbers], Numbers]:
    """From side 1's time to side 0's, both counted from their file's start."""
    matching = plan.matching
    first, second = (
        (side.matches["first"] - scan.first)[matching.unambiguous]
        for side, scan in zip(matching.sampled, matching.scans, strict=True)
    )
    if not len(first):
        offset = matching.scans[1].first - matching.scans[0].first
        return lambda times: times + offset * all(scan.packets for scan in matching.scans)
    size = min(_CLOCK_MATCHES, len(first))
    order = np.argsort(second)[: len(first) // size * size].reshape(-1, size)
    at, lags = np.median(second[order], axis=1), np.median((second - first)[order], axis=1)
    return lambda times: times - np.interp(times, at, lags).astype(np.int64)


def slice_edges(plan: Plan) -> Numbers:
    """The timeline covers both captures, from the first packet of either that could be judged."""
    first, second = plan.matching.scans
    other = common_clock(plan)(np.array([0, second.last - second.first]))
    spans = [(0, first.last - first.first)] * bool(first.packets)
    spans += [tuple(other.tolist())] * bool(second.packets)
    starts, ends = zip(*spans or [(0, 0)], strict=True)
    start = max(starts) if max(starts) < min(ends) else min(starts)
    return np.linspace(start, max(*ends, start + SLICES), SLICES + 1).astype(np.int64)
