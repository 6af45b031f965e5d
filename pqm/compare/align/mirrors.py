"""Captures whose copies of a packet are alike in every way: a mirror port's, or pktmon's.

Nothing in such a file tells its copies from packets that the network duplicated. The link's other
end does. A network adds copies on the way and never merges them, so packets that a capture holds
several times *before* they cross, and the other end holds once, were copied by the capture. That
capture's copies of the packets which come back are then its own doing too. Copies that appear only
after the link stay, and read as injected.
"""

import numpy as np
from numpy.typing import NDArray

from pqm.compare.align.duplicates import ANY_COPIES, DUPLICATE_TIME, MOST_COPIES
from pqm.compare.align.matching import SIDES, Matching
from pqm.compare.arrays import Mask, Numbers, combine, find, total

_ENOUGH_SAMPLES = 3  # fewer may be a sender's own repeats
_COPIED_SHARE = 0.75  # a busy mirror port drops some of its copies
# With this share at one number of copies, just that many are dropped, so the network's own
# duplicates still show. The rest must be too few to pass the default threshold.
_REGULAR_SHARE = 0.995
_CUT_AT_THE_ENDS = 2  # packets of whose copies a capture's start or stop leaves only some
_ANOTHER_COPY = 0.75  # on average, among identical packets
_CLUSTER_TIME = 200_000  # ns between copies, among identical packets; those seldom come so fast


def mirror_copies(
    matching: Matching, directions: Numbers, copies: tuple[Numbers, ...], known: tuple[bool, bool]
) -> tuple[tuple[Numbers, ...], tuple[int, ...]]:
    """Amends `copies`, which are by side and interface pair. Also gives each side's usual number.

    `known` tells the sides that another link has shown to copy.
    """
    host_pairs = matching.match_host_pairs
    counts = _copies_of_matches(matching)
    leaving = [(directions[host_pairs] == 1 - 2 * s) & (counts[s] > 0) for s in SIDES]
    repeated = [_mostly(matching, counts[s] >= 1 + _ANOTHER_COPY, leaving[s]) for s in SIDES]
    amended, usual = list(copies), [0, 0]
    for side in SIDES:
        own, other = counts[side], counts[1 - side]
        mirrored = repeated[side] & (
            _mostly(matching, np.abs(own - other) >= _ANOTHER_COPY, leaving[side])
            | repeated[1 - side].any()
        )
        if not (mirrored.any() or (known[side] and not leaving[side].any())):
            continue
        mirrored |= _mostly(matching, own >= 1 + _ANOTHER_COPY, own > 0) & (
            (directions != 1 - 2 * side) | repeated[1 - side].any()
        )
        mirrored &= matching.highest(side, copies[side]) <= 1
        if not len(seen := own[mirrored[host_pairs] & (own > 0)]):
            continue
        usual[side] = int(np.bincount(np.rint(seen).astype(np.int64)).argmax())
        odd = np.sum(np.abs(seen - usual[side]) > 1 - _REGULAR_SHARE)
        regular = odd <= max(
            (1 - _REGULAR_SHARE) * len(seen), _CUT_AT_THE_ENDS * (len(seen) > 2 * _CUT_AT_THE_ENDS)
        )
        # Packets that truly repeat are merged too by the looser rule, so both ends must follow it.
        for each in [side] if regular else SIDES:
            chosen = mirrored[matching.host_pairs[each]] & (amended[each] != ANY_COPIES)
            amended[each] = np.where(chosen, usual[side] if regular else ANY_COPIES, amended[each])
    return tuple(amended), tuple(usual)


def _copies_of_matches(matching: Matching) -> list[NDArray[np.float64]]:
    """By side: how often it holds each match's packet, or 0 where that cannot be told.

    A match that stands for many identical packets, as under a short snap length, has the mean size
    of their clusters in time, if counting by clusters brings the two sides closer.
    """
    rows = [side.matches for side in matching.sampled]
    counts = [each["count"].astype(float) for each in rows]
    quick = np.all(
        [(r["last"] - r["first"] <= DUPLICATE_TIME) & (r["count"] <= MOST_COPIES) for r in rows], 0
    )
    if quick.all():
        return counts
    sizes = [_cluster_sizes(matching, side) for side in SIDES]
    closer = np.abs(counts[0] / sizes[0] - counts[1] / sizes[1]) < np.abs(counts[0] - counts[1]) / 2
    single = (sizes[0] == 1) & (sizes[1] == 1)
    return [np.where(quick, counts[side], sizes[side] * (closer | single)) for side in SIDES]


def _cluster_sizes(matching: Matching, side: int) -> NDArray[np.float64]:
    head, matches = matching.scans[side].head, matching.sampled[side].matches
    keys, groups = np.unique(combine(head["token"], head["iface_pair"]), return_inverse=True)
    order = np.argsort(groups, kind="stable")
    groups, times = groups[order], head["time"][order]
    starts = (np.diff(groups, prepend=-1) != 0) | (np.diff(times, prepend=0) > _CLUSTER_TIME)
    sizes = np.append(np.bincount(groups) / np.bincount(groups, starts), 1)
    return np.asarray(sizes[find(keys, combine(matches["token"], matches["iface_pair"]))])


def _mostly(matching: Matching, flags: Mask, among: Mask) -> Mask:
    """By host pair, whether most of those matches are flagged. Small ones follow the whole."""
    packets = np.minimum(*(side.matches["count"] for side in matching.sampled))
    packets[packets <= MOST_COPIES] = 1  # a packet and its repeats are one piece of evidence
    sizes, flagged = (
        total(matching.match_host_pairs, packets * each, matching.count)
        for each in (among, flags & among)
    )
    overall = flagged.sum() >= max(_COPIED_SHARE * sizes.sum(), _ENOUGH_SAMPLES)
    return np.where(sizes >= _ENOUGH_SAMPLES, flagged >= _COPIED_SHARE * sizes, overall)
