import numpy as np
from numpy.typing import NDArray

def throw(
    key: int,
    ids: NDArray[np.uint64],
    weights: NDArray[np.float64],
    times: NDArray[np.float64],
    winners: NDArray[np.uint64],
    /,
) -> float:
    """Lower each slot's time, and return the sum of the weights.

    With room for `winners`, a weight sets its id's rate of darts, which makes the winners blind to
    scale. With none, it sets the height up to which darts are caught.
    """

def damp(counts: NDArray[np.float64], out: NDArray[np.float64], /) -> None:
    """ln(1 + count)."""

def step(time: float, /) -> int: ...
def steps(times: NDArray[np.float64], out: NDArray[np.int16], /) -> None:
    """floor(16 · log2(time))."""

def jaccard(
    steps: NDArray[np.int16], total: float, other_steps: NDArray[np.int16], other_total: float, /
) -> float:
    """The likeliest weighted Jaccard, given who leads in each slot and both totals."""
