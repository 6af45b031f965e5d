"""Counters on the wire.

Each is zigzag-coded and keeps only as many low bits as most need. The few that need more, such as
the bin of a much-repeated packet, have their high bits listed apart. A sketch that is nearly all
zero thus costs only its list.
"""

import struct

import numpy as np
from numpy.typing import NDArray

from pqm.errors import InputError
from pqm.sketch import _counters

_HEADER = struct.Struct("<BI")  # bits for each counter, counters listed apart
_APART = np.dtype([("bin", "<u4"), ("high", "<u4")])
_ALL_ZERO = _HEADER.pack(0, 0)


def packed_limit(bins: int) -> int:
    return _HEADER.size + 4 * bins


def pack(counters: NDArray[np.int32]) -> bytes:
    if not counters.any():
        return _ALL_ZERO
    values = ((counters << 1) ^ (counters >> 31)).view(np.uint32)
    needing = np.bincount(np.frexp(values)[1], minlength=33)
    sizes = (np.arange(33) * len(values) + 7) // 8
    width = int(np.argmin(sizes + _APART.itemsize * (len(values) - needing.cumsum())))
    high = values.astype(np.uint64) >> np.uint64(width)
    apart = np.empty(np.count_nonzero(high), _APART)
    apart["bin"] = np.flatnonzero(high)
    apart["high"] = high[apart["bin"]]
    bits = np.unpackbits(
        values.view(np.uint8).reshape(-1, 4), axis=1, count=width, bitorder="little"
    )
    low = np.packbits(bits, bitorder="little")
    return _HEADER.pack(width, len(apart)) + low.tobytes() + apart.tobytes()


def unpack(data: bytes, bins: int) -> NDArray[np.int32]:
    if data == _ALL_ZERO:
        return np.zeros(bins, np.int32)
    if not _HEADER.size <= len(data) <= packed_limit(bins):
        raise InputError("the sketch's counters have an impossible size")
    width, listed = _HEADER.unpack_from(data)
    end = _HEADER.size + (width * bins + 7) // 8
    if width > 32 or len(data) != end + listed * _APART.itemsize:
        raise InputError("the sketch's counters do not match its size")
    counters = np.empty(bins, np.int32)
    if not _counters.unpack(counters, data[_HEADER.size :], width):
        raise InputError("the sketch lists a counter that it does not have")
    return counters
