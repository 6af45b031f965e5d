"""Judging a quiet link over several intervals.

With few packets, a link that loses its fair share of α at random often passes Γ by chance. So a
link is blamed only for more than chance explains, and quiet intervals add up until they can tell.
"""

import math
from statistics import NormalDist

from pqm.protocol.judging.measure import HALF_A_PACKET
from pqm.protocol.verdict import Status
from pqm.sketch.sizing import Guarantee

FEWEST_TO_BLAME = 3  # differing packets, however short a capture is


class LowTrafficSum:
    """For one link. With `live` off there is one interval, whose own loss is the question."""

    def __init__(self, guarantee: Guarantee, live: bool) -> None:
        self._guarantee, self._live = guarantee, live
        # A tenth of the link's share of δ, since a sum is looked at many times.
        self._z = -NormalDist().inv_cdf(guarantee.delta / guarantee.links / 10)
        self.packets = 0
        self.differing = 0.0

    def threshold(self, packets: int) -> float:
        """Γ, or where packets are few, the Poisson quantile (by Cornish and Fisher's series)."""
        least: float = FEWEST_TO_BLAME
        if self._live:
            fair = packets * self._guarantee.alpha / self._guarantee.links
            least = max(least, fair + self._z * math.sqrt(fair) + (self._z**2 + 2) / 6)
        return max(packets * self._guarantee.threshold, least)

    def judge(self, packets: int, differing: float) -> Status:
        share = self._guarantee.threshold
        if self.threshold(self.packets) == self.packets * share:
            self.clear()
        self.packets += packets
        self.differing += differing
        if differing < max(packets * share, HALF_A_PACKET):
            return Status.OK
        if differing >= self.threshold(packets) or self.differing >= self.threshold(self.packets):
            return Status.FAULTY
        return Status.OK if self.differing < self.packets * share else Status.INCONCLUSIVE

    def clear(self) -> None:
        self.packets, self.differing = 0, 0.0
