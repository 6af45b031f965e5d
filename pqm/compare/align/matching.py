"""Lays the scans of a link's two ends side by side. Side 0 is the earlier file.

Each scan numbers its own interface pairs and holds its own samples. The later steps need one
numbering of host pairs for both sides, and packets that both sides are known to have seen. So host
pairs are numbered by their addresses, and samples are matched by token and host pair. With --nat,
samples left over are matched by token and the address that stayed the same, then by token alone,
and the host pairs that those matches connect become one.

Samples are compared only up to the highest token that both scans kept, so a sample that one side
lacks is a packet that it did not see. A sample has at most one match, and an ambiguous key gives
none. Interface pairs that duplicate others (duplicates.py) add no packets and no samples.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pqm.compare.align.duplicates import DUPLICATE_TIME, MOST_COPIES, counted_views
from pqm.compare.arrays import Keys, Mask, Numbers, Rows, combine, connect, find, highest, join
from pqm.compare.arrays import total as group_total
from pqm.compare.read.scan import LAST_RANK, FileScan

SIDES = (0, 1)

SECOND = 1_000_000_000
# Classic pcap rounds times to a microsecond, so a difference of two lags can be 2 µs out.
CLOCK_GRAIN = 2_000
# Clocks that are kept in time agree to well within this, and few links take as long to cross.
SAME_CLOCK = SECOND

# A host pair with this many samples and no match does not cross the NAT. One or two may be lost.
_ENOUGH_TO_REFUTE = 3
# Packets seen once on each side are the safest matches. If they are under this share of the
# plausible ones, a capture holds most packets twice, and the repeated ones must serve too.
_SINGLE_SHARE = 0.25


@dataclass(frozen=True)
class Sampled:
    """One side's samples, as far as the other side's reach."""

    rows: Rows
    views: Numbers
    matched: Numbers  # the rows that both sides have, in the same order on both

    @cached_property
    def matches(self) -> Rows:
        return self.rows.take(self.matched)

    @cached_property
    def unmatched(self) -> Mask:
        mask = np.ones(len(self.rows), bool)
        mask[self.matched] = False
        return mask


@dataclass(frozen=True)
class Pairing:
    """Two scans, and the host pairs and samples that they share. Tuples are by side."""

    surveys: tuple[FileScan, FileScan]
    counted: tuple[Mask, Mask]  # by view: it is no copy of another
    lanes: tuple[Numbers, Numbers]  # by view: the number of its lane
    count: int  # of lanes
    sampled: tuple[Sampled, Sampled]

    def total(self, side: int, values: NDArray[Any]) -> Numbers:
        """By lane, the sum of a value of each view."""
        return group_total(self.lanes[side], values, self.count)

    def highest(self, side: int, values: NDArray[Any]) -> Numbers:
        return highest(self.lanes[side], values, self.count)

    def anywhere(self, first: Mask, second: Mask) -> Mask:
        """By lane, whether any of its views is marked, on either side."""
        return self.total(0, first) + self.total(1, second) > 0

    @cached_property
    def packets(self) -> Numbers:
        """By side and lane."""
        return np.array(
            [self.total(s, self.surveys[s].views["packets"] * self.counted[s]) for s in SIDES]
        )

    @cached_property
    def shared(self) -> Mask:
        return np.asarray(self.packets.all(axis=0))

    @cached_property
    def local(self) -> Mask:
        return self.anywhere(self.surveys[0].local, self.surveys[1].local)

    @cached_property
    def hosts(self) -> Keys:
        """The source and the destination of each lane."""
        ids = np.zeros((2, self.count), np.uint64)
        for survey, lanes in zip(self.surveys, self.lanes, strict=True):
            ids[:, lanes] = survey.views["src_id"], survey.views["dst_id"]
        return ids

    @cached_property
    def opposite(self) -> Numbers:
        """The lane of each lane's replies, or -1."""
        ends = list(zip(self.surveys, self.lanes, self.counted, strict=True))
        pairs = np.concatenate([survey.pairs[counted] for survey, _, counted in ends])
        replies = np.concatenate([survey.reply_pairs[counted] for survey, _, counted in ends])
        lanes = np.concatenate([lanes[counted] for _, lanes, counted in ends])
        found = find(pairs, replies)
        answered = (found >= 0) & (lanes[found] != lanes)
        opposite = np.full(self.count, -1)
        opposite[lanes[answered]] = lanes[found[answered]]
        return opposite

    def of_opposite(self, values: NDArray[Any]) -> NDArray[Any]:
        """By lane, the value of its opposite lane, or zero."""
        return np.append(values, np.zeros(1, values.dtype))[self.opposite]

    def sample_lanes(self, side: int) -> Numbers:
        return self.lanes[side][self.sampled[side].views]

    @cached_property
    def match_lanes(self) -> Numbers:
        return self.sample_lanes(0)[self.sampled[0].matched]

    @cached_property
    def crisp(self) -> Mask:
        """The matches that are surely of one packet, and not of two that are alike."""
        crisp = np.ones(len(self.match_lanes), bool)
        for rows in (side.matches for side in self.sampled):
            crisp &= (rows["count"] <= MOST_COPIES) & (
                rows["last"] - rows["first"] <= DUPLICATE_TIME
            )
        single = (self.sampled[0].matches["count"] == 1) & (self.sampled[1].matches["count"] == 1)
        return single if single.sum() >= _SINGLE_SHARE * crisp.sum() else crisp


def pair(first: FileScan, second: FileScan, nat: bool) -> Pairing:
    surveys = first, second
    counted = counted_views(first, nat), counted_views(second, nat)
    pairs, lanes = np.unique(np.concatenate([first.pairs, second.pairs]), return_inverse=True)
    by_side = lanes[: len(first.views)], lanes[len(first.views) :]
    pairing = Pairing(surveys, counted, by_side, len(pairs), _match(surveys, counted, nat))
    return _across_nat(pairing) if nat else pairing


def _match(
    surveys: tuple[FileScan, FileScan], counted: tuple[Mask, Mask], nat: bool
) -> tuple[Sampled, Sampled]:
    last = min(survey.last_token for survey in surveys)
    rows, views = [], []
    for survey, wanted in zip(surveys, counted, strict=True):
        usable = np.append(wanted, False)[survey.sample_views] & (survey.samples["token"] <= last)
        rows.append(survey.samples.take(np.flatnonzero(usable)))
        views.append(survey.sample_views[usable])

    def join_on(by_view: list[Keys], places: list[Numbers]) -> list[Numbers]:
        keys = [combine(rows[s]["token"], by_view[s][views[s]])[places[s]] for s in SIDES]
        return [places[side][found] for side, found in enumerate(join(*keys))]

    matched = join_on([s.pairs for s in surveys], [np.arange(len(side)) for side in rows])
    # Without addresses a request and its echo are alike, so first try the end that NAT left alone.
    for end in ("dst_id", "src_id", "version") if nat else ():
        orphans = [
            ~np.isin(surveys[s].pairs, surveys[1 - s].pairs[counted[1 - s]])[views[s]]
            for s in SIDES
        ]
        free = [np.setdiff1d(np.flatnonzero(orphans[s]), matched[s]) for s in SIDES]
        more = join_on([survey.views[end].astype(np.uint64) for survey in surveys], free)
        matched = [np.concatenate([matched[s], more[s]]) for s in SIDES]
    return Sampled(rows[0], views[0], matched[0]), Sampled(rows[1], views[1], matched[1])


def _across_nat(pairing: Pairing) -> Pairing:
    before, after = (pairing.sample_lanes(s)[pairing.sampled[s].matched] for s in SIDES)
    translated = before != after
    ties = [(before[translated], after[translated])]
    if min(survey.last_token for survey in pairing.surveys) < LAST_RANK:
        ties += [_ties_by_end(pairing, *ties[0], end) for end in (0, 1)]
    lowest = connect(pairing.count, *(np.concatenate(ends) for ends in zip(*ties, strict=True)))
    kept, lanes = np.unique(lowest, return_inverse=True)
    merged = lanes[pairing.lanes[0]], lanes[pairing.lanes[1]]
    return Pairing(pairing.surveys, pairing.counted, merged, len(kept), pairing.sampled)


def _ties_by_end(
    pairing: Pairing, before: Numbers, after: Numbers, end: int
) -> tuple[Numbers, Numbers]:
    """Lanes too small to be sampled join those that share the address which NAT keeps."""
    kept, changed = pairing.hosts[end], pairing.hosts[1 - end]
    steady = kept[before] == kept[after]
    joins = np.zeros(pairing.count, bool)
    for side, known in enumerate((before[steady], after[steady])):
        sampled = np.bincount(pairing.sample_lanes(side), minlength=pairing.count)
        unsure = (pairing.packets[side] > 0) & ~pairing.shared & (sampled < _ENOUGH_TO_REFUTE)
        likely = np.isin(changed, changed[known])
        if len(np.unique(changed[known])) > 1:  # the inside, where quiet hosts share one address
            likely |= np.isin(kept, kept[known])
        joins |= unsure & likely & ~pairing.local
        joins[known] = True
    lanes = np.flatnonzero(joins)
    _, firsts, which = np.unique(kept[lanes], return_index=True, return_inverse=True)
    return lanes, lanes[firsts[which]]
