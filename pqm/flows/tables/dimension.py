"""How many tables and cells a multiple hashing scheme needs, and how often it fails.

A key can be looked up only if it has a cell to itself in at least one table, and a key that was
never stored is wrongly accepted if all its cells are in use. Both get rarer as memory grows. This
module gives the chance of each, and the smallest scheme that meets a target, from the formulas in
Barbour and Phatarfod, "Dimensioning a multiple hashing scheme" (1997). The equation numbers and the
factors in the formulas are the paper's. They assume that each table hashes keys uniformly, and
independently of the other tables.
"""

import math
from dataclasses import dataclass
from typing import Self

from pqm.errors import InputError


@dataclass(frozen=True, slots=True)
class Dimensions:
    """`items` keys in `tables` hash tables of `cells` cells each."""

    items: int
    cells: int
    tables: int

    def __post_init__(self) -> None:
        if not (self.items >= 1 and self.cells >= 2 and self.tables >= 1):
            raise InputError("a scheme has at least 1 item, 2 cells in a table, and 1 table")

    @classmethod
    def plan(cls, items: int, irretrievable: float = 0.01) -> Self:
        """The fewest tables of the best size that leave at most this expected share of items."""
        if not 0 < irretrievable < 1:
            raise InputError(f"irretrievable ({irretrievable:g}) must be a share between 0 and 1")
        one = cls(items, best_cells(items), 1)
        shared = one.irretrievable_share
        tables = math.ceil(math.log(irretrievable) / math.log(shared)) if shared else 1
        return cls(items, one.cells, tables)

    @property
    def irretrievable_share(self) -> float:
        """The chance that an item shares its cell in every table: equation 1.4."""
        return self._occupied(self.items - 1) ** self.tables

    @property
    def irretrievable_mean(self) -> float:
        """The mean of the nearly Poisson number of such items."""
        return self.items * self.irretrievable_share

    @property
    def poisson_bound(self) -> float:
        """Theorem 1.1: that number's greatest total variation distance from the Poisson law."""
        m, k = self.items - 1, self.tables
        if not m:
            return 0.0
        q = self._occupied(m)
        spread = 1 + 3 * k * m * (1 - q) / (q * q * (self.cells - 1))
        return min(1.0, -math.expm1(-self.irretrievable_mean) * (q + 1 / m) ** k * spread)

    def false_acceptance(self, *, refined: bool = False) -> float:
        """The chance that a key which was never stored is accepted: equations 1.1 and 1.2."""
        m, k = self.items, self.tables
        q = self._occupied(m)
        if not refined:
            return q**k
        alone = m / self.cells * (1 - self._occupied(m - 1))
        crowded = max(0.0, q - alone)
        return m * (crowded + alone / m) ** k - (m - 1) * crowded**k

    def _occupied(self, items: int) -> float:
        return -math.expm1(items * math.log1p(-1 / self.cells))


def best_cells(items: int) -> int:
    """The table size at which half the cells stay empty, which gets the most from each cell."""
    if not 0 <= items < math.inf:
        raise InputError(f"the number of items must be 0 or more, not {items}")
    return max(2, math.ceil(items / math.log(2)))
