"""Judging a quiet link over several intervals.

With few packets, a link that loses its fair share of α at random often passes Γ by chance. So a
link is blamed only for more than chance explains, and quiet intervals add up until they can tell.
"""

import math
from statistics import NormalDist

from pqm.judging.measure import HALF_A_PACKET
from pqm.protocol.verdict import Status
from pqm.sketch.sizing import Guarantee

FEWEST_TO_BLAME = 3  # differing packets, however short a capture is


class LowTrafficSum:
    """For a stretch of `links`. With `live` off, one interval's own loss is the question."""

    def __init__(self, guarantee: Guarantee, live: bool, links: int = 1) -> None:
        self._live = live
        self.share = links * guarantee.threshold  # Γ / T
        self._fair_share = links * guarantee.alpha / guarantee.links
        # A tenth of the link's share of δ, since a sum is looked at many times.
        self._z = -NormalDist().inv_cdf(guarantee.delta / guarantee.links / 10)
        self.packets = 0
        self.differing = 0.0

    def threshold(self, packets: int) -> float:
        """Γ, or where packets are few, the Poisson quantile (by Cornish and Fisher's series)."""
        least: float = FEWEST_TO_BLAME
        if self._live:
            fair = packets * self._fair_share
            least = max(least, fair + self._z * math.sqrt(fair) + (self._z**2 + 2) / 6)
        return max(packets * self.share, least)

    def judge(self, packets: int, differing: float) -> Status:
        share = self.share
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
