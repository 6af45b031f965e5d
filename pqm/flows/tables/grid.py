"""What both kinds of multiple hash table share: their shape, their stored form and input checks.

Tables filled at different points can be combined only if each id falls in the same cells in both.
A `Grid` holds all that decides this: the number of tables, the cells in each, and the hash seed.
Equal grids place every id alike on every machine, and unequal ones refuse to combine.

Tables travel in reports and are often mostly empty, so the stored form leaves empty cells out. It
is a header, a bit for each cell that says whether it is in use, the counts of the cells in use, and
then their sums. Counts are zigzag-coded (0, -1, 1, -2 become 0, 1, 2, 3) in as few bytes as the
largest needs. The bytes may come from a hostile point: malformed ones raise `InputError`, and a
header cannot claim more cells than the data has bits.
"""

import operator
import struct
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pqm.errors import InputError, MismatchError
from pqm.flows.tables import _cells

MAX_TABLES = 48  # leaves room for count-only rows within MAX_ROWS of _cells.c
MAX_CELLS = 1 << 28  # in all tables together; at 16 to 24 bytes each, that is already 4 to 6 GiB

VERSION = 1
_HEADER = struct.Struct("<BcBBIQ")  # version, kind, bytes in a count, tables, cells, seed


@dataclass(frozen=True, slots=True)
class Grid:
    cells: int  # in each table
    tables: int
    seed: int

    def __post_init__(self) -> None:
        for name in ("cells", "tables", "seed"):
            try:
                object.__setattr__(self, name, operator.index(getattr(self, name)))
            except TypeError:
                raise InputError(f"{name} must be a whole number") from None
        if not 1 <= self.tables <= MAX_TABLES:
            raise InputError(f"tables must be from 1 to {MAX_TABLES}, not {self.tables}")
        if not 2 <= self.cells <= MAX_CELLS // self.tables:
            most = MAX_CELLS // self.tables
            raise InputError(f"cells must be from 2 to {most:,}, not {self.cells:,}")
        if not 0 <= self.seed < 1 << 64:
            raise InputError("seed must be from 0 to 2**64 - 1")

    def locate(self, ids: NDArray[np.uint64], rows: int) -> NDArray[np.int64]:
        """Each id's cell in each row, numbered across all rows. The shape is (rows, ids)."""
        found = np.empty((rows, len(ids)), np.int64)
        _cells.locate(np.ascontiguousarray(ids), self.cells, self.seed, found)
        return found

    def require_same(self, other: Self) -> None:
        if self != other:
            raise MismatchError(f"the tables do not match: {self} against {other}")

    def __str__(self) -> str:
        return f"{self.tables} tables of {self.cells:,} cells with seed {self.seed}"


def pack(kind: bytes, grid: Grid, counts: NDArray[np.int64], sums: NDArray[np.uint64]) -> bytes:
    """`sums` has a row of words for each of the first cells of `counts`."""
    width, cells = _cells.pack(counts, sums, sums.shape[1])
    return _HEADER.pack(VERSION, kind, width, grid.tables, grid.cells, grid.seed) + cells


def packed_limit(cells: int, words: int) -> int:
    """The most bytes for so many cells and so many words of sums in all."""
    return _HEADER.size + (cells + 7) // 8 + 8 * (cells + words)


def read_grid(kind: bytes, data: bytes) -> Grid:
    if len(data) < _HEADER.size:
        raise InputError("the table is cut short")
    version, found, _, tables, cells, seed = _HEADER.unpack_from(data)
    if version != VERSION:
        raise InputError(f"the table has format version {version}; this pqm reads {VERSION}")
    if found != kind:
        raise InputError("the bytes hold another kind of table")
    if len(data) < tables * cells // 8:  # before anything is allocated on the header's word
        raise InputError("the table is cut short")
    return Grid(cells, tables, seed)


def require_grid(kind: bytes, data: bytes, grid: Grid) -> None:
    """Makes a second `Grid` only where there is something to say about it."""
    found = _HEADER.unpack_from(data) if len(data) >= _HEADER.size else ()
    if found[:2] + found[3:] != (VERSION, kind, grid.tables, grid.cells, grid.seed):
        grid.require_same(read_grid(kind, data))


def unpack(data: bytes, counts: NDArray[np.int64], sums: NDArray[np.uint64]) -> None:
    """Fill empty cells from bytes that `read_grid` has accepted."""
    width = _HEADER.unpack_from(data)[2]
    if not _cells.unpack(counts, sums, sums.shape[1], data[_HEADER.size :], width):
        raise InputError("the table's length does not match its cells")


def unsigned(values: ArrayLike, what: str) -> NDArray[np.uint64]:
    return _whole_numbers(values, what, 0, 1 << 64).astype(np.uint64, order="C", copy=False)


def signed(values: ArrayLike, what: str) -> NDArray[np.int64]:
    return _whole_numbers(values, what, 1 - (1 << 63), 1 << 63).astype(np.int64, "C", copy=False)


def _whole_numbers(values: ArrayLike, what: str, low: int, high: int) -> NDArray[np.integer]:
    # Left to itself, NumPy turns a list with both 1 and 2**63 into floats, and loses bits.
    array = values if isinstance(values, np.ndarray) else np.array(values, object)
    if array.ndim != 1:
        raise InputError(f"{what} must be a one-dimensional sequence")
    if not len(array):
        return np.empty(0, np.int64)
    if array.dtype.kind not in "iu" and not all(isinstance(v, int | np.integer) for v in array):
        raise InputError(f"{what} must be whole numbers")
    if int(array.min()) < low or int(array.max()) >= high:
        raise InputError(f"{what} must be from {low} to {high - 1}")
    return array
