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
from pqm.compare.align.matching import pair
from pqm.compare.align.plan import Plan
from pqm.compare.arrays import Keys
from pqm.compare.read.scan import FileScan


def turning_lanes(plans: Sequence[Plan]) -> Keys:
    """At the first point where most traffic turns round, its host pairs, the largest first."""
    for before, after in pairwise(plans):
        survey = after.pairing.surveys[0]
        agreement = (
            before.crossing.evidence[before.pairing.lanes[1]]
            * after.crossing.evidence[after.pairing.lanes[0]]
            * ~survey.local
        )
        packets = survey.views["packets"].astype(np.int64)
        if packets @ agreement < 0:
            turning = np.flatnonzero(agreement < 0)
            return survey.pairs[turning[np.argsort(-packets[turning], kind="stable")]]
    return np.empty(0, np.uint64)


def true_order(surveys: Sequence[FileScan], lanes: Keys, nat: bool, timed: bool) -> list[int]:
    """The order in which the largest of those lanes passes the points."""
    everywhere = np.sum([np.isin(lanes, survey.pairs) for survey in surveys], axis=0)
    lane = lanes[np.argmax(everywhere)]

    def precedence(first: int, second: int) -> int:
        pairing = pair(surveys[first], surveys[second], nat)
        directions = find_directions(pairing, timed)
        ways = [directions[pairing.lanes[s][pairing.surveys[s].pairs == lane]] for s in range(2)]
        return -int(np.concatenate(ways).sum())

    order = sorted(range(len(surveys)), key=cmp_to_key(precedence))
    swaps = sum(1 if first > second else -1 for first, second in combinations(order, 2))
    return order[::-1] if swaps > 0 else order  # whichever is nearer to what was given
