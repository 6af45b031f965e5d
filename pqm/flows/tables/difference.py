"""Hash tables of per-id counts that subtract, and give up the ids whose counts differ.

Two points each count packets for very many flows, and we want the few flows whose counts differ
without sending every count. Each id is hashed to one cell in each of several tables, and a cell
holds only a count and the sum of count * id. When one point's cells are subtracted from another's,
every id with equal counts cancels. A cell left with a single id reveals it (the sum divided by the
count, confirmed by check bits), and taking that id out of its other cells may leave more ids alone.
This is called peeling, as in an invertible Bloom lookup table.

Cells are linear and wrap around, so neither the order of additions nor the number of ids that
cancel matters. Only tables of one size and seed combine. Peeling works on a copy, and what it
cannot separate stays in `Peeled.rest`, so an overfull table gives a partial answer and says so.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar, Generic, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pqm.errors import InputError, MismatchError
from pqm.flows.tables import _cells
from pqm.flows.tables.dimension import best_cells
from pqm.flows.tables.grid import Grid, pack, read_grid, signed, unpack, unsigned

# Peeling needs only 1.22 cells for each id with three tables, so three of `best_cells` hold
# over three times the planned number.
TABLES = 3
# What fails first is two ids that share all their cells. This keeps that rare in small tables too.
LEAST_CELLS = 128

Table = TypeVar("Table", bound="DifferenceTable")


@dataclass(frozen=True, eq=False)
class Peeled(Generic[Table]):
    ids: NDArray[np.uint64]
    counts: NDArray[np.int64]  # of each id, the largest first
    rest: Table  # what could not be told apart

    @property
    def complete(self) -> bool:
        return self.rest.empty


class DifferenceTable:
    """Any number of ids may go in. Only those left after a subtraction need to fit."""

    _KIND: ClassVar[bytes] = b"D"
    _WORDS: ClassVar[int] = 2  # in a cell's sum
    _COUNT_ONLY_ROWS: ClassVar[int] = 0  # further rows, which hold counts and no sums

    def __init__(self, cells: int, tables: int = TABLES, seed: int = 0) -> None:
        self.grid = Grid(cells, tables, seed)
        self._counts = np.zeros((tables + self._COUNT_ONLY_ROWS) * cells, np.int64)
        self._sums = np.zeros((tables * cells, self._WORDS), np.uint64)

    @classmethod
    def sized_for(cls, differences: int, seed: int = 0) -> Self:
        return cls(cls.cells_for(differences), TABLES, seed)

    @staticmethod
    @lru_cache(maxsize=64, typed=True)
    def cells_for(differences: int) -> int:
        return max(LEAST_CELLS, best_cells(differences))

    @property
    def empty(self) -> bool:
        return not (self._counts.any() or self._sums.any())

    def add(self, ids: ArrayLike, counts: ArrayLike | None = None) -> None:
        """Add 1, or its count, to each id. Ids may repeat, and counts may be negative."""
        keys = unsigned(ids, "ids")
        amounts = np.ones(len(keys), np.int64) if counts is None else signed(counts, "counts")
        if len(amounts) != len(keys):
            raise InputError(f"there are {len(keys):,} ids but {len(amounts):,} counts")
        _cells.add(self._state(), keys, amounts)

    def peel(self) -> Peeled[Self]:
        """Take out each id that has a cell to itself, which may leave others alone in theirs."""
        rest = self.copy()
        ids, counts = np.empty(len(self._sums), np.uint64), np.empty(len(self._sums), np.int64)
        found = _cells.peel(rest._state(), ids, counts)
        order = np.lexsort((ids[:found], -counts[:found]))
        return Peeled(ids[order], counts[order], rest)

    def copy(self) -> Self:
        return self._holding(self._counts.copy(), self._sums.copy())

    def __add__(self, other: Self) -> Self:
        self._require_same(other)
        sums = self._sums + other._sums
        sums[:, 1:] += sums[:, :-1] < self._sums[:, :-1]
        return self._holding(self._counts + other._counts, sums)

    def __sub__(self, other: Self) -> Self:
        self._require_same(other)
        sums = self._sums - other._sums
        sums[:, 1:] -= sums[:, :-1] > self._sums[:, :-1]
        return self._holding(self._counts - other._counts, sums)

    def to_bytes(self) -> bytes:
        return pack(self._KIND, self.grid, self._counts, self._sums)

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        grid = read_grid(cls._KIND, data)
        table = cls(grid.cells, grid.tables, grid.seed)
        unpack(data, table._counts, table._sums)
        return table

    def _require_same(self, other: Self) -> None:
        if type(other) is not type(self):
            raise MismatchError(f"a {type(self).__name__} does not match a {type(other).__name__}")
        self.grid.require_same(other.grid)

    def _holding(self, counts: NDArray[np.int64], sums: NDArray[np.uint64]) -> Self:
        table = object.__new__(type(self))
        table.grid, table._counts, table._sums = self.grid, counts, sums
        return table

    def _state(self) -> "_cells.State":
        return self._counts, self._sums, self.grid.cells, self._WORDS, self.grid.seed
