from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

# The tokens under one key, and what they go into: a sketch's counters, a sampler's memory, and the
# slots and multiplier of token sums.
Keyed: TypeAlias = tuple[
    NDArray[np.uint64],
    NDArray[np.int32] | None,
    NDArray[np.uint64] | None,
    NDArray[np.uint16] | None,
    int,
]

def count(
    keyed: list[Keyed],
    where: NDArray[np.bool] | None,
    times: NDArray[np.int64] | None = None,
    records: NDArray[np.void] | None = None,
    sizes: NDArray[np.uint32] | None = None,
    largest: NDArray[np.void] | None = None,
    /,
) -> tuple[int, int, int]:
    """With `sizes`, gives the packets, bytes and incomplete datagrams.

    Samplers take the records' times, unless others are given.
    """

def pauses(times: NDArray[np.int64], before: int, shortest: int, /) -> list[tuple[int, int]]:
    """The times on either side of each long step. `before` precedes the first."""
