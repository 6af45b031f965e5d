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

from pqm.compare.align.duplicates import DUPLICATE_TIME, MOST_COPIES, counted_iface_pairs
from pqm.compare.arrays import Keys, Mask, Numbers, Rows, combine, connect, find, highest, join
from pqm.compare.arrays import total as group_total
from pqm.compare.read.scan import LAST_RANK, FileScan, on_loopback

SIDES = (0, 1)

SECOND = 1_000_000_000
# Classic pcap rounds times to a microsecond, so a difference of two lags can be 2 µs out.
CLOCK_GRAIN = 2_000
# Clocks that are kept in time agree to well within this, and few links take as long to cross.
SAME_CLOCK = SECOND

# A host pair with this many samples and no match does not cross the NAT. One or two may be lost.
_ENOUGH_TO_REFUTE = 3
# One packet never outweighs hundreds. A host pair may be translated although the other side holds
# up to half as many of its packets, which leaked. And two host pairs are one only if this share of
# the smaller one's samples match; fewer are alike by chance.
_LEAKED_SHARE, _TRANSLATED_SHARE = 0.5, 0.02
# Packets seen once on each side are the safest matches. If they are under this share of the
# plausible ones, a capture holds most packets twice, and the repeated ones must serve too.
_SINGLE_SHARE = 0.25


@dataclass(frozen=True)
class Sampled:
    """One side's samples, as far as the other side's reach."""

    rows: Rows
    iface_pairs: Numbers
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
class Matching:
    """Two scans, and the host pairs and samples that they share. Tuples are by side."""

    scans: tuple[FileScan, FileScan]
    counted: tuple[Mask, Mask]  # by interface pair: it is no copy of another
    host_pairs: tuple[Numbers, Numbers]  # by interface pair: the number of its host pair
    count: int  # of host pairs
    sampled: tuple[Sampled, Sampled]

    def total(self, side: int, values: NDArray[Any]) -> Numbers:
        """By host pair, the sum of a value of each interface pair."""
        return group_total(self.host_pairs[side], values, self.count)

    def highest(self, side: int, values: NDArray[Any]) -> Numbers:
        return highest(self.host_pairs[side], values, self.count)

    def anywhere(self, first: Mask, second: Mask) -> Mask:
        """By host pair, whether any of its interface pairs is marked, on either side."""
        return self.total(0, first) + self.total(1, second) > 0

    @cached_property
    def packets(self) -> Numbers:
        """By side and host pair."""
        return np.array(
            [self.total(s, self.scans[s].iface_pairs["packets"] * self.counted[s]) for s in SIDES]
        )

    @cached_property
    def shared(self) -> Mask:
        return np.asarray(self.packets.all(axis=0))

    @cached_property
    def local(self) -> Mask:
        return self.anywhere(self.scans[0].local, self.scans[1].local)

    @cached_property
    def looped(self) -> Mask:
        return self.anywhere(*(on_loopback(scan.iface_pairs) for scan in self.scans))

    @cached_property
    def hosts(self) -> Keys:
        """The source and the destination of each host pair."""
        ids = np.zeros((2, self.count), np.uint64)
        for scan, host_pairs in zip(self.scans, self.host_pairs, strict=True):
            ids[:, host_pairs] = scan.iface_pairs["src_id"], scan.iface_pairs["dst_id"]
        return ids

    @cached_property
    def opposite(self) -> Numbers:
        """The host pair of each host pair's replies, or -1."""
        ends = list(zip(self.scans, self.host_pairs, self.counted, strict=True))
        host_pair_keys = np.concatenate([scan.host_pair_keys[counted] for scan, _, counted in ends])
        replies = np.concatenate([scan.reply_keys[counted] for scan, _, counted in ends])
        host_pairs = np.concatenate([host_pairs[counted] for _, host_pairs, counted in ends])
        found = find(host_pair_keys, replies)
        answered = (found >= 0) & (host_pairs[found] != host_pairs)
        opposite = np.full(self.count, -1)
        opposite[host_pairs[answered]] = host_pairs[found[answered]]
        return opposite

    def of_opposite(self, values: NDArray[Any]) -> NDArray[Any]:
        """By host pair, the value of its opposite host pair, or zero."""
        return np.append(values, np.zeros(1, values.dtype))[self.opposite]

    def sample_host_pairs(self, side: int) -> Numbers:
        return self.host_pairs[side][self.sampled[side].iface_pairs]

    @cached_property
    def match_host_pairs(self) -> Numbers:
        return self.sample_host_pairs(0)[self.sampled[0].matched]

    @cached_property
    def unambiguous(self) -> Mask:
        """The matches that are surely of one packet, and not of two that are alike."""
        unambiguous = np.ones(len(self.match_host_pairs), bool)
        for rows in (side.matches for side in self.sampled):
            unambiguous &= (rows["count"] <= MOST_COPIES) & (
                rows["last"] - rows["first"] <= DUPLICATE_TIME
            )
        single = (self.sampled[0].matches["count"] == 1) & (self.sampled[1].matches["count"] == 1)
        return single if single.sum() >= _SINGLE_SHARE * unambiguous.sum() else unambiguous


def match_scans(first: FileScan, second: FileScan, nat: bool) -> Matching:
    scans = first, second
    counted = counted_iface_pairs(first, nat), counted_iface_pairs(second, nat)
    host_pair_keys, host_pairs = np.unique(
        np.concatenate([first.host_pair_keys, second.host_pair_keys]), return_inverse=True
    )
    by_side = host_pairs[: len(first.iface_pairs)], host_pairs[len(first.iface_pairs) :]
    sampled = _match(scans, counted, by_side, nat)
    matching = Matching(scans, counted, by_side, len(host_pair_keys), sampled)
    return _across_nat(matching) if nat else matching


def _match(
    scans: tuple[FileScan, ...], counted: tuple[Mask, ...], numbers: tuple[Numbers, ...], nat: bool
) -> tuple[Sampled, Sampled]:
    last = min(scan.last_token for scan in scans)
    rows, iface_pairs = [], []
    for scan, wanted in zip(scans, counted, strict=True):
        usable = np.append(wanted, False)[scan.sample_iface_pairs] & (scan.samples["token"] <= last)
        rows.append(scan.samples.take(np.flatnonzero(usable)))
        iface_pairs.append(scan.sample_iface_pairs[usable])

    def join_on(by_iface_pair: list[Keys], places: list[Numbers]) -> list[Numbers]:
        keys = [
            combine(rows[s]["token"], by_iface_pair[s][iface_pairs[s]])[places[s]] for s in SIDES
        ]
        return [places[side][found] for side, found in enumerate(join(*keys))]

    hosts = [scan.host_pair_keys for scan in scans]
    matched = join_on(hosts, [np.arange(len(side)) for side in rows])
    pairs = [numbers[s][iface_pairs[s]] for s in SIDES]
    held = [np.bincount(each, minlength=sum(map(len, numbers))) for each in pairs]
    # Without addresses a request and its echo are alike, so first try the end that NAT left alone.
    for end in ("dst_id", "src_id", "version") if nat else ():
        one_sided = [
            (held[1 - s] <= _LEAKED_SHARE * held[s])[pairs[s]]
            & ~on_loopback(scans[s].iface_pairs)[iface_pairs[s]]
            for s in SIDES
        ]
        free = [np.setdiff1d(np.flatnonzero(one_sided[s]), matched[s]) for s in SIDES]
        more = join_on([scan.iface_pairs[end].astype(np.uint64) for scan in scans], free)
        before, after = (pairs[s][more[s]] for s in SIDES)
        _, which, votes = np.unique(before << 32 | after, return_inverse=True, return_counts=True)
        borne_out = votes[which] >= _TRANSLATED_SHARE * np.minimum(held[0][before], held[1][after])
        matched = [np.concatenate([matched[s], more[s][borne_out]]) for s in SIDES]
    first, second = (Sampled(rows[s], iface_pairs[s], matched[s]) for s in SIDES)
    return first, second


def _across_nat(matching: Matching) -> Matching:
    before, after = (matching.sample_host_pairs(s)[matching.sampled[s].matched] for s in SIDES)
    translated = before != after
    merges = [(before[translated], after[translated])]
    if min(scan.last_token for scan in matching.scans) < LAST_RANK:
        merges += [_merges_by_end(matching, *merges[0], end) for end in (0, 1)]
    lowest = connect(matching.count, *(np.concatenate(ends) for ends in zip(*merges, strict=True)))
    kept, host_pairs = np.unique(lowest, return_inverse=True)
    merged = host_pairs[matching.host_pairs[0]], host_pairs[matching.host_pairs[1]]
    return Matching(matching.scans, matching.counted, merged, len(kept), matching.sampled)


def _merges_by_end(
    matching: Matching, before: Numbers, after: Numbers, end: int
) -> tuple[Numbers, Numbers]:
    """Host pairs too small to be sampled join those that share the address which NAT keeps."""
    kept, changed = matching.hosts[end], matching.hosts[1 - end]
    steady = kept[before] == kept[after]
    joins = np.zeros(matching.count, bool)
    for side, known in enumerate((before[steady], after[steady])):
        sampled = np.bincount(matching.sample_host_pairs(side), minlength=matching.count)
        unsure = (matching.packets[side] > 0) & ~matching.shared & (sampled < _ENOUGH_TO_REFUTE)
        likely = np.isin(changed, changed[known])
        if len(np.unique(changed[known])) > 1:  # the inside, where quiet hosts share one address
            likely |= np.isin(kept, kept[known])
        joins |= unsure & likely & ~matching.local & ~matching.looped
        joins[known] = True
    host_pairs = np.flatnonzero(joins)
    _, firsts, which = np.unique(kept[host_pairs], return_index=True, return_inverse=True)
    return host_pairs, host_pairs[firsts[which]]
