"""Judging a link whose ends put the boundaries too far apart for one interval to tell.

A queue or a clock that is a little off is no fault, so it must not count as evasion. Nor
may it hide loss: its noise is new with each interval's keys, and so averages out.
"""

import math

from msgspec.structs import replace

from pqm.judging.low_traffic import LowTrafficSum
from pqm.judging.measure import SIGMAS, LinkMeasure, split

_KEPT = 0.98  # of the sums, each interval: the noise falls as in an average of a hundred
_MOST_DOUBT = 12  # thresholds; past it, the average could still hide about β


class SkewAverage:
    """For one link, whose `sums` gives the thresholds."""

    def __init__(self, sums: LowTrafficSum) -> None:
        self._threshold = sums.threshold
        self.clear()

    def clear(self) -> None:
        self._intervals = self._packets = self._differing = self._net = self._variance = 0.0

    def add(self, packets: int, measure: LinkMeasure) -> bool:
        """False if the interval is too skewed even for this."""
        if SIGMAS * measure.cut_noise > _MOST_DOUBT * self._threshold(packets):
            return False
        a, b = measure.near.distance, measure.far.distance
        variance = a.variance + b.variance + measure.cut_noise**2
        self._intervals = _KEPT * self._intervals + 1
        self._packets = _KEPT * self._packets + packets
        self._differing = _KEPT * self._differing + b.unbounded - a.unbounded - measure.expected
        net = measure.near.packets - measure.far.packets - measure.expected
        self._net = _KEPT * self._net + net
        self._variance = _KEPT**2 * self._variance + variance
        return True

    def is_under(self, times_the_threshold: float) -> bool:
        """Whether the average is surely under that."""
        most = self._differing + SIGMAS * math.sqrt(self._variance)
        return most < times_the_threshold * self._threshold(round(self._packets))

    def fault(self, measure: LinkMeasure) -> LinkMeasure | None:
        """`measure` with the average figures, if those prove a fault."""
        doubt = SIGMAS * math.sqrt(self._variance)
        if self._differing - doubt < self._threshold(round(self._packets)):
            return None
        # What slips out of one interval slips into the next, so the summed counts need no slack.
        counts = split(self._differing, self._net, 0, doubt)
        missing, unexpected = (round(count / self._intervals) for count in counts)
        return replace(
            measure,
            sent=round(self._packets / self._intervals),
            missing=missing,
            unexpected=unexpected,
        )
