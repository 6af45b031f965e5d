"""Noticing files that were given out of path order, and finding the right order.

Traffic that enters a point over one link leaves it over the next in the same direction. If the
files are out of order, it seems to turn round at some point: forward on one link and in reverse on
the next. Where more packets turn round than pass through, the files are sorted by following one
large host pair, and asking of two files at a time which is upstream (direction.py).

Only directions that the packets show count, never those assumed from the order of the files. A
path read backwards is as good as one read forwards, so the reverse of the right order is not wrong.
"""

from collections.abc import Sequence
from functools import cmp_to_key
from itertools import combinations, pairwise

import numpy as np

from pqm.compare.align.direction import find_directions
from pqm.compare.align.matching import match_scans
from pqm.compare.align.plan import Plan
from pqm.compare.arrays import Keys
from pqm.compare.read.scan import FileScan


def turning_host_pairs(plans: Sequence[Plan]) -> Keys:
    """At the first point where most traffic turns round, its host pairs, the largest first."""
    for before, after in pairwise(plans):
        scan = after.matching.scans[0]
        agreement = (
            before.selection.evidence[before.matching.host_pairs[1]]
            * after.selection.evidence[after.matching.host_pairs[0]]
            * ~scan.local
        )
        packets = scan.iface_pairs["packets"].astype(np.int64)
        if packets @ agreement < 0:
            turning = np.flatnonzero(agreement < 0)
            return scan.host_pair_keys[turning[np.argsort(-packets[turning], kind="stable")]]
    return np.empty(0, np.uint64)


def true_order(scans: Sequence[FileScan], host_pairs: Keys, nat: bool, timed: bool) -> list[int]:
    """The order in which the largest of those host pairs passes the points."""
    everywhere = np.sum([np.isin(host_pairs, scan.host_pair_keys) for scan in scans], axis=0)
    host_pair = host_pairs[np.argmax(everywhere)]

    def precedence(first: int, second: int) -> int:
        matching = match_scans(scans[first], scans[second], nat)
        directions = find_directions(matching, timed)
        ways = [
            directions[matching.host_pairs[s][matching.scans[s].host_pair_keys == host_pair]]
            for s in range(2)
        ]
        return -int(np.concatenate(ways).sum())

    order = sorted(range(len(scans)), key=cmp_to_key(precedence))
    swaps = sum(1 if first > second else -1 for first, second in combinations(order, 2))
    return order[::-1] if swaps > 0 else order  # whichever is nearer to what was given
