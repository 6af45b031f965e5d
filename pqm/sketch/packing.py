"""Counters on the wire.

Each is zigzag-coded and keeps only as many low bits as most need. The few that need more, such as
the bin of a much-repeated packet, have their high bits listed apart. A sketch that is nearly all
zero thus costs only its list.
"""

import struct

import numpy as np
from numpy.typing import NDArray

from pqm.errors import InputError
from pqm.sketch import _packing

_HEADER = struct.Struct("<BI")  # bits for each counter, counters listed apart
_APART = 8  # bytes: a bin, and its high bits
_ALL_ZERO = _HEADER.pack(0, 0)


def packed_limit(bins: int) -> int:
    return _HEADER.size + 4 * bins


def pack(counters: NDArray[np.int32]) -> bytes:
    return _packing.pack(np.ascontiguousarray(counters, np.int32))


def unpack(data: bytes, bins: int) -> NDArray[np.int32]:
    if data == _ALL_ZERO:
        return np.zeros(bins, np.int32)
    if not _HEADER.size <= len(data) <= packed_limit(bins):
        raise InputError("the sketch's counters have an impossible size")
    width, listed = _HEADER.unpack_from(data)
    end = _HEADER.size + (width * bins + 7) // 8
    if width > 32 or len(data) != end + listed * _APART:
        raise InputError("the sketch's counters do not match its size")
    counters = np.empty(bins, np.int32)
    if not _packing.unpack(counters, data[_HEADER.size :], width):
        raise InputError("the sketch lists a counter that it does not have")
    return counters
