"""Whose packets were modified.

Flow tables count packets and cannot see their contents. So each point also adds 16 bits of each
packet's keyed token to a slot that its flow picks, and at the end folds the slots into a few short
rows. The source does the same under each hop's key. A cell differs between the two if any packet
of any flow in it was lost or changed. A flow is suspect if all its cells differ, and is named only
if it is the one suspect in some cell, so that no other flow can account for that cell.
"""

import copy
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Annotated, Self

import msgspec
import numpy as np
from numpy.typing import NDArray

from pqm.flows.key import KEY_BYTES, keys_of
from pqm.flows.loss.describe import PROFILE_BYTES, Profile
from pqm.flows.loss.names import Name
from pqm.flows.summary import FlowTable
from pqm.flows.tables.grid import Grid

_SLOT_BITS = 14  # as in _counters.c; the slots fit a first-level cache
_ROWS, _CELLS = 4, 128  # a kilobyte, which tells some fifty modified flows apart
_CELLS_OF_SLOT = Grid(_CELLS, _ROWS, 0).locate(np.arange(1 << _SLOT_BITS, dtype=np.uint64), _ROWS)
_MOST_NAMED = 64
ALTERED_BYTES = 16 + PROFILE_BYTES + _MOST_NAMED * (KEY_BYTES + 20)


class Altered(msgspec.Struct, frozen=True, array_like=True):
    """The flows that kept their number of packets between two hops, but not their contents."""

    ends: tuple[int, int]
    flows: Annotated[tuple[Name, ...], msgspec.Meta(max_length=_MOST_NAMED)]
    complete: bool
    profile: Profile


class TokenSums:
    """`_counters.count` fills it."""

    def __init__(self, seed: int) -> None:
        self.multiplier = seed | 1
        self.slots = np.zeros(1 << _SLOT_BITS, np.uint16)

    def __add__(self, other: Self) -> Self:
        both = copy.copy(self)
        both.slots = self.slots + other.slots
        return both

    def to_bytes(self) -> bytes:
        used = (self.slots != 0).nonzero()[0]
        cells, sums = _CELLS_OF_SLOT.T[used].ravel(), self.slots[used].repeat(_ROWS)
        return np.bincount(cells, sums, _ROWS * _CELLS).astype(np.int64).astype("<u2").tobytes()

    def differing(self, theirs: bytes) -> NDArray[np.bool]:
        """For each cell, whether another point's sum is not ours."""
        ours = np.frombuffer(self.to_bytes(), "<u2")
        return np.asarray(ours != np.frombuffer(theirs, "<u2"))

    def cells(self, ids: NDArray[np.uint64]) -> NDArray[np.int64]:
        return _CELLS_OF_SLOT[:, ids * np.uint64(self.multiplier) >> np.uint64(64 - _SLOT_BITS)]


def name_altered(
    flows: NDArray[np.void],
    tables: Sequence[FlowTable | None],
    own: Mapping[int, TokenSums],
    theirs: Mapping[int, bytes],
) -> tuple[Altered, ...]:
    """`flows` and `own` are the source's. All but `flows` go by hop."""
    differing = {0: np.zeros(_ROWS * _CELLS, np.bool)} | {
        hop: own[hop].differing(sums)
        for hop, sums in sorted(theirs.items())
        if hop in own and len(sums) == 2 * _ROWS * _CELLS
    }
    found = []
    for near, far in pairwise(differing):
        upstream, downstream = tables[near], tables[far]
        if not (upstream and downstream and (differing[far] & ~differing[near]).any()):
            continue
        if not (peeled := (upstream - downstream).peel()).complete:
            continue
        cells = own[far].cells(flows["id"])
        before, suspect = (differing[hop][cells].all(axis=0) for hop in (near, far))
        suspects = np.bincount(cells[:, suspect].ravel(), minlength=_ROWS * _CELLS)
        new = suspect & ~before & ~np.isin(upstream.short_ids(flows["id"]), peeled.ids)
        rows = flows[new & (suspects[cells] == 1).any(axis=0) & np.isin(flows["version"], (4, 6))]
        rows = rows[np.argsort(rows["packets"])[::-1][:_MOST_NAMED]]
        if len(rows):
            names = map(Name, keys_of(rows), rows["packets"].tolist(), rows["bytes"].tolist())
            complete = len(rows) == int(new.sum())
            found.append(Altered((near, far), tuple(names), complete, Profile.of(flows)))
    return tuple(found)
