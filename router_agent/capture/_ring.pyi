from mmap import mmap

import numpy as np
from numpy.typing import NDArray

from pqm.packets.frames import Buffer

SENT_BYTES: int

def walk(
    ring: mmap,
    block_size: int,
    first: int,
    most: int,
    index: NDArray[np.void],
    clock_offset: int,
    floor: int,
    ceiling: int,
    clock_step: int = 0,
    table: tuple[bytes, bytes, bool, bool] = ...,
    listed: NDArray[np.uint16] = ...,
    sent: NDArray[np.uint8] = ...,
    /,
) -> tuple[int, int, int, int, bool]:
    """Index up to `most` ready blocks, with times of stamp - clock_offset, from floor to ceiling.

    A frame that fits those bounds better with `clock_step` added was stamped before that step.
    `table` leaves out frames that the kernel will discard. For a whole machine, `listed` is filled
    as `ReadResult.listed`, and `sent` remembers what bridges have sent.

    Returns the blocks, the frames, the frames that could not be read, the last frame's time, and
    whether the ring holds nothing more.
    """

def copy(data: Buffer, index: NDArray[np.void], base: int, /) -> bytes:
    """The frames, end to end. The index is changed to find them there, counting from `base`."""

def ready(ring: mmap, block_size: int, first: int, most: int, /) -> int:
    """How many blocks wait to be read, up to `most`."""

def release(ring: mmap, block_size: int, first: int, blocks: int, /) -> None: ...
