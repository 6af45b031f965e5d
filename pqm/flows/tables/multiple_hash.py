"""Barbour and Phatarfod's multiple hashing scheme: one key, one cell in each of k tables.

The problem is to look up a value by its key in constant time and fixed memory, without storing the
keys. Each key is hashed to one cell in each table, and its value (the pointer) can be read from any
of those cells that no other key shares. The price is two kinds of error, whose chances
dimension.py gives: a stored key may share all its cells, and a key that was never stored may be
accepted.

A stored key is always accepted and, if it was added once, never gives another key's pointer.
Removing a key restores the cells exactly, because they hold only counts and sums.
"""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pqm.errors import InputError
from pqm.flows.tables.grid import Grid, pack, read_grid, unpack, unsigned

_KIND = b"M"
_COUNT_BITS = 32  # a stored count that needs more is negative or damaged


class MultipleHashTable:
    """Maps 64-bit keys to 64-bit pointers without storing the keys.

    A cell holds how many keys fell on it and the sum of their pointers, which is the pointer
    itself where one key is alone.
    """

    def __init__(self, cells: int, tables: int, seed: int = 0) -> None:
        self.grid = Grid(cells, tables, seed)
        self._counts = np.zeros(tables * cells, np.int64)
        self._pointers = np.zeros(tables * cells, np.uint64)

    def __len__(self) -> int:
        return int(self._counts[: self.grid.cells].sum())

    def add(self, keys: ArrayLike, pointers: ArrayLike | None = None) -> None:
        """Store each key once. A key's pointer is the key itself unless given."""
        cells, values = self._entries(keys, pointers)
        np.add.at(self._counts, cells, 1)
        np.add.at(self._pointers, cells, values)

    def remove(self, keys: ArrayLike, pointers: ArrayLike | None = None) -> None:
        """Undo `add`. Refused, with nothing changed, where a key plainly was not stored."""
        cells, values = self._entries(keys, pointers)
        touched, inverse, times = np.unique(cells, return_inverse=True, return_counts=True)
        counts, sums = self._counts[touched] - times, self._pointers[touched]
        np.subtract.at(sums, inverse, values)
        if (counts < 0).any() or sums[counts == 0].any():
            raise InputError("cannot remove a key that was not added with that pointer")
        self._counts[touched], self._pointers[touched] = counts, sums

    def accepts(self, keys: ArrayLike, *, refined: bool = False) -> NDArray[np.bool_]:
        """Whether each key seems to be stored. A stored key always does.

        The elementary rule asks that none of its cells be empty. The refined rule also asks that
        those of its cells which hold one key agree on the pointer.
        """
        counts, pointers = self._look(keys)
        accepted = np.asarray((counts > 0).all(axis=0))
        if refined:
            accepted &= ((counts != 1) | (pointers == _first_alone(counts, pointers))).all(axis=0)
        return accepted

    def retrieve(self, keys: ArrayLike) -> tuple[NDArray[np.uint64], NDArray[np.bool_]]:
        """(pointers, found). Not found, with pointer 0: refused keys, and irretrievable ones."""
        counts, pointers = self._look(keys)
        found = self.accepts(keys, refined=True) & (counts == 1).any(axis=0)
        return _first_alone(counts, pointers) * found, found

    def to_bytes(self) -> bytes:
        return pack(_KIND, self.grid, self._counts, self._pointers[:, None])

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        grid = read_grid(_KIND, data)
        table = cls(grid.cells, grid.tables, grid.seed)
        unpack(data, table._counts, table._pointers[:, None])
        if (table._counts.view(np.uint64) >> np.uint64(_COUNT_BITS)).any():
            raise InputError("the table holds an impossible count")
        return table

    def _entries(
        self, keys: ArrayLike, pointers: ArrayLike | None
    ) -> tuple[NDArray[np.int64], NDArray[np.uint64]]:
        ids = unsigned(keys, "keys")
        values = ids if pointers is None else unsigned(pointers, "pointers")
        if len(values) != len(ids):
            raise InputError(f"there are {len(ids):,} keys but {len(values):,} pointers")
        return self.grid.locate(ids, self.grid.tables).ravel(), np.tile(values, self.grid.tables)

    def _look(self, keys: ArrayLike) -> tuple[NDArray[np.int64], NDArray[np.uint64]]:
        cells = self.grid.locate(unsigned(keys, "keys"), self.grid.tables)
        return self._counts[cells], self._pointers[cells]


def _first_alone(counts: NDArray[np.int64], pointers: NDArray[np.uint64]) -> NDArray[np.uint64]:
    first: NDArray[np.uint64] = pointers[(counts == 1).argmax(axis=0), np.arange(counts.shape[1])]
    return first
