"""Rewrites that would leave two captures with little in common, and that need no option.

A gateway may clear the DF bit or shift sequence numbers, and a NAT router that captures on all its
interfaces holds each packet under both its addresses. The scans hint at either. A second scan, with
those fields left out, is kept only if it bears the hint out.
"""

from collections.abc import Sequence

import numpy as np

from pqm.compare.align.duplicates import may_translate
from pqm.compare.align.matching import SIDES
from pqm.compare.align.plan import Plan
from pqm.compare.read.scan import FileScan

_FEWEST = 3  # samples at each end; fewer are lost or modified packets, and upset no alignment
# Across NAT no flow id is at both ends, so any one-sided traffic would do. It must be this much.
_NAT_SHARE = 0.25


def unmatched_flows(plan: Plan, nat: bool) -> int:
    """How many samples are of flows that both ends hold, without one packet in common."""
    flows = []
    for side in SIDES:
        sampled = plan.matching.sampled[side]
        lone = sampled.rows["flow"][sampled.unmatched & (plan.place_samples(side)[1] == 0)]
        flows.append(lone[~np.isin(lone, sampled.matches["flow"])] if len(lone) else lone)
    counts = (len(flows[s]) if nat else np.isin(flows[s], flows[1 - s]).sum() for s in SIDES)
    fewest = int(min(counts))
    least = _NAT_SHARE * len(plan.matching.match_host_pairs) if nat else 0
    return fewest if fewest >= max(least, _FEWEST) else 0


def may_hold_nat(scans: Sequence[FileScan]) -> bool:
    """At the path's ends one of the two sets of addresses is enough."""
    return any(map(may_translate, scans[1:-1]))
