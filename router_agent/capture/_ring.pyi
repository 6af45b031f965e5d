from mmap import mmap

import numpy as np
from numpy.typing import NDArray

def walk(
    ring: mmap,
    block_size: int,
    first: int,
    most: int,
    index: NDArray[np.void],
    clock_offset: int,
    floor: int,
    ceiling: int,
    accepted: tuple[int, bytes, bool, bool] = ...,
    clock_step: int = 0,
    /,
) -> tuple[int, int, int, int, bool]:
    """Index up to `most` ready blocks, with times of stamp - clock_offset, from floor to ceiling.

    A frame that fits those bounds better with `clock_step` added was stamped before that step.

    Returns the blocks, the frames, the frames that could not be read, the last frame's time, and
    whether the ring holds nothing more.
    """

def ready(ring: mmap, block_size: int, first: int, most: int, /) -> int:
    """How many blocks wait to be read, up to `most`."""

def release(ring: mmap, block_size: int, first: int, blocks: int, /) -> None: ...
