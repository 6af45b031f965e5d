"""Joins and sums over NumPy arrays of keys."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Rows: TypeAlias = NDArray[np.void]
Keys: TypeAlias = NDArray[np.uint64]
Numbers: TypeAlias = NDArray[np.int64]
Mask: TypeAlias = NDArray[np.bool]


def combine(first: Keys, second: Keys) -> Keys:
    """One key for an ordered pair of hashes."""
    return first * np.uint64(0x9E3779B97F4A7C15) + second


def find(keys: Keys, wanted: Keys, order: Numbers | None = None) -> Numbers:
    """Where each wanted key stands among the keys, or -1. `order` is theirs, if already known."""
    if not len(keys):
        return np.full(len(wanted), -1)
    order = np.argsort(keys) if order is None else order
    places = order[np.minimum(np.searchsorted(keys[order], wanted), len(keys) - 1)]
    return np.where(keys[places] == wanted, places, -1)


def join(left: Keys, right: Keys) -> tuple[Numbers, Numbers]:
    """The places, on the left and on the right, of each key that stands exactly once in both."""
    keys = np.concatenate([left, right])
    order = np.argsort(keys)
    ranked = keys[order]
    same = np.concatenate([[False], ranked[1:] == ranked[:-1], [False]])
    twice = np.flatnonzero(same[1:-1] & ~same[:-2] & ~same[2:])
    low, high = (pick(order[twice], order[twice + 1]) for pick in (np.minimum, np.maximum))
    across = (low < len(left)) & (high >= len(left))
    return low[across], high[across] - len(left)


def total(groups: Numbers, values: NDArray[Any], count: int) -> Numbers:
    return np.bincount(groups, values, count).astype(np.int64)


def highest(groups: Numbers, values: NDArray[Any], count: int) -> Numbers:
    """Of values that are not negative; 0 for an empty group."""
    result = np.zeros(count, np.int64)
    np.maximum.at(result, groups, values.astype(np.int64))
    return result


def connect(count: int, left: Numbers, right: Numbers) -> Numbers:
    """For each of `count` things, the lowest one that a chain of (left, right) pairs leads to."""
    lowest = np.arange(count)
    while np.any(lowest[left] != lowest[right]):
        ends = lowest[left], lowest[right]
        np.minimum.at(lowest, np.maximum(*ends), np.minimum(*ends))
        while np.any(lowest[lowest] != lowest):
            lowest = lowest[lowest]
    return lowest
