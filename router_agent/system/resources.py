"""How the agent's process gives memory back."""

import ctypes

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h
# Bytes. An ordinary interval's arrays are smaller, and are used again without a page fault.
_LARGE_BLOCK, _SPARE_HEAP = 512 << 10, 2 << 20


def give_large_blocks_back() -> None:
    """glibc would learn to keep them, and hold on to the flow tables of a flood for good."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, _LARGE_BLOCK)
        mallopt(_M_TRIM_THRESHOLD, _SPARE_HEAP)
