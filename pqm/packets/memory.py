"""Memory for the C loops, which run fastest on whole cache lines."""

import numpy as np
from numpy.typing import NDArray

CACHE_LINE = 64


def aligned(size: int) -> NDArray[np.uint8]:
    """Bytes that start on a cache line. They are not cleared."""
    memory = np.empty(size + CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % CACHE_LINE
    return memory[start : start + size]
