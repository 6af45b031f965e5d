from typing import Any

import numpy as np
from numpy.typing import NDArray

from pqm.packets.frames import Buffer

PATHS: int
CACHE_BYTES: int
QUEUE_BYTES: int
QUEUE_FRAMES: int

def sort(
    state: tuple[Any, ...],
    data: Buffer,
    index: NDArray[np.void],
    paths: NDArray[np.uint64],
    /,
) -> tuple[int, int]:
    """Fills in each frame's paths, a bit for each.

    Gives the paths that must read now, and those of them whose frames found no room in the queue.
    """
