"""Captures whose copies of a packet are alike in every way: a mirror port's, or pktmon's.

Nothing in such a file tells its copies from packets that the network duplicated. The link's other
end does. A network adds copies on the way and never merges them, so packets that a capture holds
several times *before* they cross, and the other end holds once, were copied by the capture. That
capture's copies of the packets which come back are then its own doing too. Copies that appear only
after the link stay, and read as injected.
"""

import numpy as np

from pqm.compare.align.duplicates import ANY_COPIES, DUPLICATE_TIME, MOST_COPIES
from pqm.compare.align.matching import SIDES, Matching
from pqm.compare.arrays import Mask, Numbers, total

_ENOUGH_SAMPLES = 5  # fewer may be a sender's own repeats
_COPIED_SHARE = 0.75  # a busy mirror port drops some of its copies
# With this share at one number of copies, just that many are dropped, so the network's own
# duplicates still show. The rest must be too few to pass the default threshold.
_REGULAR_SHARE = 0.995


def mirror_copies(
    matching: Matching, directions: Numbers, copies: tuple[Numbers, ...], known: tuple[bool, bool]
) -> tuple[tuple[Numbers, ...], tuple[int, ...]]:
    """Amends `copies`, which are by side and interface pair. Also gives each side's usual number.

    `known` tells the sides that another link has shown to copy.
    """
    host_pairs = matching.match_host_pairs
    counts = [_quick_counts(matching, side) for side in SIDES]
    leaving = [(directions[host_pairs] == 1 - 2 * s) & (counts[s] > 0) for s in SIDES]
    repeated = [_mostly(matching, counts[s] > 1, leaving[s]) for s in SIDES]
    amended, usual = list(copies), [0, 0]
    for side in SIDES:
        own, other = counts[side], counts[1 - side]
        mirrored = repeated[side] & (
            _mostly(matching, own != other, leaving[side]) | repeated[1 - side].any()
        )
        if not (mirrored.any() or (known[side] and not leaving[side].any())):
            continue
        mirrored |= _mostly(matching, own > 1, own > 0) & (
            (directions != 1 - 2 * side) | repeated[1 - side].any()
        )
        mirrored &= matching.highest(side, copies[side]) <= 1
        if not len(seen := own[mirrored[host_pairs] & (own > 0)]):
            continue
        usual[side] = int(np.bincount(seen).argmax())
        regular = np.mean(seen <= usual[side]) >= _REGULAR_SHARE
        # Packets that truly repeat are merged too by the looser rule, so both ends must follow it.
        for each in [side] if regular else SIDES:
            chosen = mirrored[matching.host_pairs[each]] & (amended[each] != ANY_COPIES)
            amended[each] = np.where(chosen, usual[side] if regular else ANY_COPIES, amended[each])
    return tuple(amended), tuple(usual)


def _quick_counts(matching: Matching, side: int) -> Numbers:
    """How often a side holds each match; 0 where they are too many or too far apart to tell."""
    rows = matching.sampled[side].matches
    quick = (rows["last"] - rows["first"] <= DUPLICATE_TIME) & (rows["count"] <= MOST_COPIES)
    return np.where(quick, rows["count"], 0).astype(np.int64)


def _mostly(matching: Matching, flags: Mask, among: Mask) -> Mask:
    """By host pair, whether most of those matches are flagged. Small ones follow the whole."""
    sizes, flagged = (
        total(matching.match_host_pairs, each, matching.count) for each in (among, flags & among)
    )
    overall = flagged.sum() >= max(_COPIED_SHARE * sizes.sum(), _ENOUGH_SAMPLES)
    return np.where(sizes >= _ENOUGH_SAMPLES, flagged >= _COPIED_SHARE * sizes, overall)
