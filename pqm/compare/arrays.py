"""Joins and sums over NumPy arrays of keys."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Rows: TypeAlias = NDArray[np.void]
Keys: TypeAlias = NDArray[np.uint64]
Numbers: TypeAlias = NDArray[np.int64]
Mask: TypeAlias = NDArray[np.bool]

_ODD = np.uint64(0x9E3779B97F4A7C15)  # 2**64 over the golden ratio


def combine(first: Keys, second: Keys) -> Keys:
    """One key for an ordered pair of hashes."""
    return first * _ODD + second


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
    root = np.arange(count)
    while np.any(root[left] != root[right]):
        ends = root[left], root[right]
        np.minimum.at(root, np.maximum(*ends), np.minimum(*ends))
        while np.any(root[root] != root):
            root = root[root]
    return root


def lowest(groups: Numbers, values: NDArray[Any], count: int) -> Numbers:
    """The largest 64-bit number for an empty group."""
    result = np.full(count, np.iinfo(np.int64).max)
    np.minimum.at(result, groups, values.astype(np.int64))
    return result


def numbered(keys: NDArray[Any]) -> tuple[Numbers, int]:
    """A number from 0 up for each distinct key, and how many there are."""
    distinct, numbers = np.unique(keys, return_inverse=True)
    return numbers, len(distinct)


def key_of(*columns: NDArray[Any]) -> Keys:
    """One key for each row of whole numbers."""
    keys = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        keys ^= keys >> np.uint64(32)
        keys *= _ODD
        keys += column.astype(np.uint64)
    return keys


def joined(parts: Sequence[Rows]) -> Rows:
    """As `np.concatenate`, which copies field by field and is many times slower."""
    whole = np.concatenate([part.view(f"V{part.itemsize}") for part in parts])
    return whole.view(parts[0].dtype)


def nearest_across(groups: NDArray[Any], times: Numbers, sides: Mask) -> Numbers:
    """For each row, the one of its group on the other side that is nearest in time, or -1."""
    order = np.lexsort((times, groups))
    groups, times, sides = groups[order], times[order], sides[order]
    starts = np.flatnonzero(np.diff(sides, prepend=~sides[:1], append=~sides[-1:]))
    lengths = np.diff(starts)
    best, least = np.full(len(order), -1), np.full(len(order), np.iinfo(np.int64).max)
    for neighbours in (starts[:-1] - 1, starts[1:]):
        other = np.repeat(neighbours, lengths).clip(0, len(order) - 1)
        gaps = np.abs(times[other] - times)
        better = (groups[other] == groups) & (sides[other] != sides) & (gaps < least)
        best[order[better]], least[better] = order[other[better]], gaps[better]
    return best
