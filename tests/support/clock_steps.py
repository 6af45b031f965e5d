"""The times that an agent gives to frames in its ring while the wall clock steps."""

import mmap
import struct

import numpy as np

from pqm.packets.frames import FRAME
from router_agent.capture import _ring
from router_agent.clock import SECOND, ClockSteps

_WALL = 1_800_000_000 * SECOND  # the wall clock less the monotonic one, before the step
_READ_EVERY = SECOND // 20
_UNRETIRED = SECOND // 100  # the latest frames are in a block that the kernel still holds
_BLOCK, _FIRST_SLOT, _SLOT, _MAC, _BYTES = 1 << 16, 48, 160, 82, 64
_BLOCK_HEADER = struct.Struct("=8xIII")  # status, frames, and where the first is
_FRAME_HEADER = struct.Struct("=6IH30xH")  # next, stamp, lengths, status, MAC; the link's type
_FOR_THE_USER = _ETHERNET = 1


def times_across_step(times, by, at):
    """`times` are the true ones, sorted, and the clock steps `by` nanoseconds `at` one of them."""
    stamps, index = times + _WALL + by * (times >= at), np.zeros(_BLOCK // 64, FRAME)
    read, first, horizon, steps = [], 0, 0, ClockSteps(_WALL)
    with mmap.mmap(-1, _BLOCK) as ring:
        for now in range(_READ_EVERY, int(times[-1]) + 3 * _READ_EVERY, _READ_EVERY):
            last = np.searchsorted(times, now - _UNRETIRED)
            _fill(ring, stamps[first:last].tolist())
            first, offset = last, _WALL + by * (now >= at)
            step = steps.pending(offset, now, horizon)
            _, count, _, horizon, _ = _ring.walk(
                ring, _BLOCK, 0, 1, index, offset, horizon, now, step
            )
            read.append(index["time"][:count].copy())
    return np.concatenate(read)


def _fill(ring, stamps):
    """One TPACKET_V3 block of blank frames."""
    _BLOCK_HEADER.pack_into(ring, 0, _FOR_THE_USER, len(stamps), _FIRST_SLOT)
    for number, stamp in enumerate(stamps):
        fields = _SLOT, *divmod(stamp, SECOND), _BYTES, _BYTES, 0, _MAC, _ETHERNET
        _FRAME_HEADER.pack_into(ring, _FIRST_SLOT + number * _SLOT, *fields)
