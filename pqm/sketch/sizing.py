"""Thresholds and sketch sizes for an (α, β, δ) guarantee.

After Goldberg, Xiao, Tromer, Barak and Rexford, "Path-Quality Monitoring in the Presence of
Adversaries". docs/internals/statistics.md derives the default size.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist

from pqm.errors import InputError

# The estimate of n differing packets from N bins has variance at most this times n² / N.
VARIANCE_FACTOR = 2 * (math.pi - 2)


@dataclass(frozen=True)
class Guarantee:
    """Under a share `alpha` of failures, no alarm; over `beta`, an alarm; except with `delta`."""

    alpha: float
    beta: float
    delta: float
    points: int

    def __post_init__(self) -> None:
        if not 0 < self.alpha < self.beta < 1:
            raise InputError(
                f"alpha ({self.alpha:g}) and beta ({self.beta:g}) must satisfy "
                "0 < alpha < beta < 1, such as 0.5% and 1%"
            )
        if not 1e-12 <= self.delta < 0.5:
            raise InputError(f"delta ({self.delta:g}) must lie from 1e-12 to under 0.5, such as 1%")
        if self.points < 2:
            raise InputError("a path has at least 2 points")

    @cached_property
    def links(self) -> int:
        return self.points - 1

    @cached_property
    def threshold(self) -> float:
        """Γ / T: the share of packets that must differ on one link for it to be faulty."""
        a, b = self.alpha, self.beta
        if self.links == 1:
            return 2 * a * b / (a + b)
        return b * (2 * a + b) / (a + 2 * b) / self.links

    def four_wise_bins(self) -> int:
        """The paper's size for 4-wise independent hashing, from Chebyshev's inequality."""
        error, chance = self._accuracy()
        return math.ceil(2 / (error**2 * chance))

    def prf_bins(self) -> int:
        """The paper's size for a PRF, its equation 56."""
        error, chance = self._accuracy()
        return math.ceil(24 / error**2 * math.log(2 / chance))

    def bins(self) -> int:
        """The size at which the estimator's own distribution meets the guarantee."""
        gamma, fair = self.threshold, self.alpha / self.links
        # The estimate is close to a scaled chi-square, whose cube root is close to normal.
        # A quarter of delta is held back for the error of these approximations.
        z = -NormalDist().inv_cdf(0.75 * self.delta / self.links)
        z_miss = -NormalDist().inv_cdf(0.75 * self.delta)
        miss = z_miss / (3 * (1 - math.cbrt(self.links * gamma / self.beta)))
        if self.links == 1:
            false_alarm = z / (3 * (math.cbrt(gamma / fair) - 1))
        else:
            # The hardest honest link is the last, with each link upstream just under Γ.
            before = (self.links - 1) * gamma
            false_alarm = z * math.hypot(before, before + fair) / (gamma - fair)
        return max(16, 8 * math.ceil(VARIANCE_FACTOR * max(miss, false_alarm) ** 2 / 8))

    def collision_limit(self, packets: int) -> float:
        """The largest collision probability that the first hash stage may have."""
        return self.delta * (self.beta - self.alpha) / (1000 * packets * (self.alpha + self.beta))

    def _accuracy(self) -> tuple[float, float]:
        """The (ε, δ′) to which the paper estimates the last hop's second moment."""
        a, b = self.alpha, self.beta
        if self.links == 1:
            return (b - a) / (a + b), self.delta
        return (b - a) / (2 * b + a) / (2 * self.links), self.delta / (4 * self.links**2)
