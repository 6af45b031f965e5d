"""Exactly which packets differ on a link. Sketches only count them, so this lists all, on disk."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from pqm.compare.arrays import Keys, Mask, Numbers, Rows

ENTRY = np.dtype([("token", "<u8"), ("time", "<i8"), ("number", "<i8")])

Marks = NDArray[np.uint8]

_PART_SIZE = 1 << 19  # entries compared at a time, about
_FLUSH_SIZE = 1 << 17


class PacketIndex:
    """One end's judged packets, in files by token, so that each part is compared in memory."""

    def __init__(self, stem: Path, packets: int) -> None:
        """`packets` is the same at both ends, and about the most that either holds."""
        self._files = [Path(f"{stem}-{part}") for part in range(packets // _PART_SIZE + 1)]
        self._waiting: list[Rows] = []
        self._count = 0

    def add(self, tokens: Keys, times: Numbers, first_number: int, masks: Mask) -> None:
        """A token's lowest bit gives way to its direction."""
        judged = np.flatnonzero(masks[0] | masks[1])
        entries = np.empty(len(judged), ENTRY)
        entries["token"] = tokens[judged] & ~np.uint64(1) | masks[1][judged]
        entries["time"], entries["number"] = times[judged], first_number + judged
        self._waiting.append(entries)
        self._count += len(entries)
        if self._count >= _FLUSH_SIZE:
            self.flush()

    def parts(self) -> Iterator[Rows]:
        for file in self._files:
            entries = np.fromfile(file, ENTRY)
            yield entries.take(np.argsort(entries["token"], kind="stable"))

    def flush(self) -> None:
        entries = np.concatenate([np.empty(0, ENTRY), *self._waiting])
        parts = (entries["token"] >> 1) % len(self._files)
        order = np.argsort(parts, kind="stable")
        bounds = np.searchsorted(parts[order], np.arange(1, len(self._files), dtype=np.uint64))
        for file, rows in zip(self._files, np.split(order, bounds), strict=True):
            with file.open("ab") as out:
                out.write(entries.take(rows).tobytes())
        self._waiting, self._count = [], 0


def mark_differences(indexes: Sequence[PacketIndex], marks: Sequence[Marks]) -> None:
    """Set each side's mark, by packet number, to 1 for a surplus packet, or 2 in reverse."""
    for parts in zip(*(index.parts() for index in indexes), strict=True):
        for side, mark in enumerate(marks):
            surplus = _surplus(parts[side], parts[1 - side])
            mark[surplus["number"]] = 1 + (surplus["token"] & 1)


def _surplus(own: Rows, other: Rows) -> Rows:
    tokens, starts, counts = np.unique(own["token"], return_index=True, return_counts=True)
    theirs = np.ascontiguousarray(other["token"])
    their_starts = np.searchsorted(theirs, tokens)
    their_counts = np.searchsorted(theirs, tokens, "right") - their_starts
    surplus = np.repeat(their_counts == 0, counts)
    alike = np.flatnonzero((counts > their_counts) & (their_counts > 0))
    if len(alike):
        even = counts == their_counts
        by = even if even.any() else their_counts > 0
        lag = int(np.median(other["time"][their_starts[by]] - own["time"][starts[by]]))
        for token in alike:
            mine = own["time"][starts[token] :][: counts[token]]
            partners = other["time"][their_starts[token] :][: their_counts[token]] - lag
            surplus[starts[token] + np.array(_unpartnered(mine.tolist(), partners.tolist()))] = True
    return own.compress(surplus)


def _unpartnered(times: list[int], partners: list[int]) -> list[int]:
    """Of identical packets, those that timing leaves without a partner at the other end."""
    lone: list[int] = []
    for place, time in enumerate(times):
        paired = place - len(lone)
        spare = len(lone) < len(times) - len(partners)
        if paired == len(partners) or (
            spare and abs(times[place + 1] - partners[paired]) < abs(time - partners[paired])
        ):
            lone.append(place)
    return lone
