"""Noticing that flows now leave by another interface."""

from collections import Counter
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from pqm.network.report import MOST_MOVES, Move

_LEAST_SHARE = 0.2  # of the old interface's packets. Less is the churn of load balancing
_FEWEST_PACKETS = 10


class MoveWatch:
    """A flow's *home* is the interface that last carried all of it in an interval.

    A flow that uses two keeps its home, so spraying is no move, and a change in mid-interval is
    told once.
    """

    def __init__(self, interfaces: list[str]) -> None:
        self._interfaces = interfaces
        self._ids = np.empty(0, np.uint64)
        self._homes = self._packets = np.empty(0, np.int64)

    def observe(self, leaving: Mapping[str, NDArray[np.void]]) -> tuple[Move, ...]:
        """`leaving` has the forwarded flows of each interface that had any."""
        if not leaving:
            return ()
        ports = np.repeat(
            list(map(self._interfaces.index, leaving)), list(map(len, leaving.values()))
        )
        every, counts = (
            np.concatenate([f[name] for f in leaving.values()]) for name in ("id", "packets")
        )
        ids, first, places, used = np.unique(
            every, return_index=True, return_inverse=True, return_counts=True
        )
        packets = np.bincount(places, counts).astype(np.int64)
        old, before = np.full(len(ids), -1), np.zeros(len(ids), np.int64)
        _, now, then = np.intersect1d(ids, self._ids, assume_unique=True, return_indices=True)
        old[now], before[now] = self._homes[then], self._packets[then]
        homes = np.where(used == 1, ports[first], old)
        had = np.bincount(self._homes + 1, self._packets, len(self._interfaces) + 1)[1:]
        moves = []
        moved = (old >= 0) & (homes != old)
        pairs = Counter(zip(old[moved].tolist(), homes[moved].tolist(), strict=True))
        for (source, target), flows in pairs.most_common(MOST_MOVES):
            these = (old == source) & (homes == target)
            if before[these].sum() >= max(_LEAST_SHARE * had[source], _FEWEST_PACKETS):
                names = self._interfaces[source], self._interfaces[target]
                moves.append(Move(*names, flows, int(packets[these].sum())))
        self._ids, self._homes, self._packets = ids, homes, packets
        return tuple(moves)
