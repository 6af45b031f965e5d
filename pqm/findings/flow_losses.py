"""One interval's flows, each with its groups and with the packets that a link lost of it."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pqm.findings.groups import FlowGroup, groups_of
from pqm.flows.key import PORTED, FlowKey, keys_of
from pqm.flows.loss.overload import SourceFlows
from pqm.flows.summary import FlowTable
from pqm.flows.tables.difference import Peeled

# Each kind of group, as the groups of one flow show it.
_KINDS = list(groups_of(FlowKey(bytes(4), 1, bytes(4), 1, 6)))
_PORTLESS = [at for at, kind in enumerate(_KINDS) if kind.sport is None and kind.dport is None]
NO_GROUP = 0  # the label of a port's group for a flow without ports
_MIXER = np.uint64(0x9E3779B97F4A7C15)  # 2**64 over the golden ratio
_SAMPLE = 512  # flows in the fullest cells, whose groups are tried when a table does not peel
_GUESSES = 24  # groups that are tried then, each at the cost of one peeling


class Flows:
    """A meter's rows. A *label* is a number for a group that is the same in every interval."""

    def __init__(self, rows: NDArray[np.void]) -> None:
        self.rows = rows
        self.sent = rows["packets"].astype(np.int64)

    @cached_property
    def labels(self) -> NDArray[np.uint64]:
        """By kind of group, narrowest first, and by flow."""
        rows, six = self.rows, self.rows["version"] == 6
        labels = np.empty((len(_KINDS), len(rows)), np.uint64)
        addresses = {}
        for name in ("src", "dst"):
            high, low = np.ascontiguousarray(rows[name]).view("<u8").reshape(-1, 2).T
            addresses[name, 4] = _mixed(_mixed(high) + low) + six
            addresses[name, 3] = _mixed(np.where(six, high, high & np.uint64(0xFFFFFF))) + six
        for at, kind in enumerate(_KINDS):
            label = np.full(len(rows), at + 1, np.uint64)
            for name in ("proto", "sport", "dport", "src", "dst"):
                if value := getattr(kind, name):
                    column = addresses[name, len(value)] if isinstance(value, bytes) else rows[name]
                    label = _mixed(_mixed(label) + column)
            labels[at] = label
        ported = np.isin(rows["proto"], list(PORTED))
        for at in set(range(len(_KINDS))) - set(_PORTLESS):
            labels[at, ~ported] = NO_GROUP
        labels[:, ~(six | (rows["version"] == 4))] = NO_GROUP
        return labels


def group_of(row: NDArray[np.void], kind: int) -> FlowGroup:
    """`row` is an array of one flow."""
    (key,) = keys_of(row)
    return list(groups_of(key))[kind if key.proto in PORTED else _PORTLESS.index(kind)]


@dataclass(frozen=True, slots=True)
class FlowLosses:
    lost: NDArray[np.int64]  # by flow; negative where it gained, and 0 where that is unknown
    gained: NDArray[np.uint64]  # the short ids that have more packets downstream
    strangers: int  # packets that arrived in flows which are not among ours
    complete: bool = True  # no flow's loss is unknown

    @classmethod
    def of(cls, flows: Flows, difference: FlowTable) -> "FlowLosses":
        """Of a table that does not peel, it still finds the flows that lost everything."""
        lost = np.zeros(len(flows.sent), np.int64)
        if difference.empty:
            return cls(lost, np.empty(0, np.uint64), 0)
        ids, peeled = difference.short_ids(flows.rows["id"]), difference.peel()
        if not peeled.complete and len(ids):
            if guess := _without_a_group(flows, ids, difference):
                lost, peeled = guess
            else:
                lost = _heavy_and_dead(flows, ids, peeled.rest)
        lost += _counts_of(ids, peeled)
        gains = peeled.counts < 0
        strangers = -int(peeled.counts[gains & ~np.isin(peeled.ids, ids[lost < 0])].sum())
        strangers -= int(np.minimum(peeled.rest.counts, 0).sum(axis=1).min())
        return cls(lost, peeled.ids[gains], strangers, peeled.complete)


def at_most_reached(flows: Flows, difference: FlowTable) -> NDArray[np.int64]:
    """Each flow's packets at a point, from the source's table less that point's."""
    if difference.empty:
        return flows.sent
    ids, peeled = difference.short_ids(flows.rows["id"]), difference.peel()
    reached = flows.sent - _counts_of(ids, peeled)
    if (counts := peeled.rest.counts).min() < 0:  # any flow of such a cell may have gained
        reached -= counts.ravel()[difference.grid.locate(ids, len(counts))].min(axis=0).clip(max=0)
    return reached


def _counts_of(ids: NDArray[np.uint64], peeled: Peeled[FlowTable]) -> NDArray[np.int64]:
    if not len(peeled.ids):
        return np.zeros(len(ids), np.int64)
    order = np.argsort(peeled.ids)
    at = order[np.searchsorted(peeled.ids[order], ids).clip(max=len(order) - 1)]
    return np.where(peeled.ids[at] == ids, peeled.counts[at], 0)


def _without_a_group(
    flows: Flows, ids: NDArray[np.uint64], difference: FlowTable
) -> tuple[NDArray[np.int64], Peeled[FlowTable]] | None:
    """A dead group of very many flows fills the table. Taking the right one out lets it peel."""
    counts = difference.counts
    cells = counts.ravel()[difference.grid.locate(ids, len(counts))]
    possible = np.flatnonzero(np.median(cells, axis=0) >= flows.sent)
    fullest = possible[np.argsort(cells[:, possible].sum(axis=0))[-_SAMPLE:]]
    seen = Counter(
        (kind, label)
        for kind, labels in enumerate(flows.labels[:, fullest].tolist())
        for label in labels
        if label != NO_GROUP
    )
    for (kind, label), _ in seen.most_common(_GUESSES):
        members = flows.labels[kind] == label
        if flows.sent[members].sum() <= 2 * np.maximum(counts[0], 0).sum():
            rest = difference.copy()
            rest.add(ids[members], -flows.sent[members])
            if (peeled := rest.peel()).complete:
                return flows.sent * members, peeled
    return None


def _heavy_and_dead(flows: Flows, ids: NDArray[np.uint64], rest: FlowTable) -> NDArray[np.int64]:
    """Flows that stand out above wide loss, and whose every cell has room for all they sent."""
    lost = np.zeros(len(ids), np.int64)
    heavy = np.fromiter(SourceFlows(flows.rows, rest).heavy_victims(rest), np.intp)
    cells = rest.counts.ravel()[rest.grid.locate(ids[heavy], len(rest.counts))]
    dead = heavy[cells.min(axis=0) >= flows.sent[heavy]]
    lost[dead] = flows.sent[dead]
    return lost


def _mixed(values: NDArray[np.uint64]) -> NDArray[np.uint64]:
    values = values * _MIXER
    return values ^ values >> np.uint64(32)
