import numpy as np
from numpy.typing import NDArray

def add(
    counters: NDArray[np.int32], tokens: NDArray[np.uint64], where: NDArray[np.bool] | None, /
) -> None: ...
def unpack(counters: NDArray[np.int32], data: bytes, width: int, /) -> bool:
    """Fills the counters from their packed form, less its header. False if that does not fit."""

def count_sizes(
    counts: NDArray[np.uint32], records: NDArray[np.void], where: NDArray[np.bool] | None, /
) -> tuple[int, int, int]:
    """Also gives the packets, bytes and incomplete datagrams."""

def add_by_flow(
    sums: NDArray[np.uint16],
    multiplier: int,
    records: NDArray[np.void],
    tokens: NDArray[np.uint64],
    where: NDArray[np.bool] | None,
    /,
) -> None: ...
def note_largest(
    cells: NDArray[np.void], records: NDArray[np.void], where: NDArray[np.bool] | None, /
) -> None: ...
def keep_below(
    kept: NDArray[np.void],
    held: int,
    bound: int,
    tokens: NDArray[np.uint64],
    times: NDArray[np.int64],
    where: NDArray[np.bool] | None,
    at: int,
    /,
) -> tuple[int, int]: ...
