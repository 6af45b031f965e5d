from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

# counts, sums, cells in a row, 64-bit words in a sum, seed
State: TypeAlias = tuple[NDArray[np.int64], NDArray[np.uint64], int, int, int]

def add(state: State, ids: NDArray[np.uint64], counts: NDArray[np.int64], /) -> None: ...
def peel(state: State, ids: NDArray[np.uint64], counts: NDArray[np.int64], /) -> int:
    """Take out every id that can be told apart, into `ids` and `counts`. Gives how many."""

def pack(counts: NDArray[np.int64], sums: NDArray[np.uint64], words: int, /) -> tuple[int, bytes]:
    """The bytes in a count, and the stored form less its header."""

def unpack(
    counts: NDArray[np.int64], sums: NDArray[np.uint64], words: int, data: bytes, width: int, /
) -> bool:
    """Fills empty cells from their stored form, less its header. False if that does not fit."""

def locate(ids: NDArray[np.uint64], cells: int, seed: int, out: NDArray[np.int64], /) -> None:
    """Fill `out`, of shape (rows, ids), with each id's cell, numbered across all rows."""
