"""Whether a link needs to be examined packet by packet.

Small files always are. Large ones are if the first two passes show something that only the packets
can explain. They are spared it where nothing differs, and where the link is faulty anyway by loss
that shows no pattern and that no acknowledgement could contradict.
"""

from collections.abc import Sequence

import numpy as np

from pqm.compare.align.matching import SECOND, SIDES
from pqm.compare.align.overlap import MAX_STEP_BACK
from pqm.compare.align.plan import Plan
from pqm.compare.arrays import numbered
from pqm.compare.checks.left_out import LeftOutCounts
from pqm.compare.read.scan import LAST_RANK
from pqm.findings.finding import FEWEST_PACKETS, beyond_chance
from pqm.protocol.verdict import LinkVerdict, Status

SMALL = 200_000  # packets in both files, which are examined in about a third of a second
SHORTEST_OUTAGE = 30_000_000  # ns. A shorter run of losses is a queue that overflowed
# Attempts must go on for longer than most round trips, and than TCP's shortest time-out.
TRYING_TIME = SECOND // 5
_CHECKSUM_SHARE = 0.002  # more wrong checksums at one end; well under the default threshold


def can_examine(plan: Plan) -> bool:
    """The windows need every host pair in one plan, and time that runs forwards."""
    scans = plan.matching.scans
    return all(s.last_rank == LAST_RANK and s.step_back <= MAX_STEP_BACK for s in scans)


def needs_examining(
    plan: Plan, links: Sequence[LinkVerdict], counts: LeftOutCounts, thorough: bool
) -> bool:
    """`links` are the sketches' verdicts, forward and in reverse."""
    first, second = plan.matching.scans
    attempts = plan.selection.bound_across & (plan.matching.packets.sum(axis=0) >= FEWEST_PACKETS)
    if (
        first.packets + second.packets <= SMALL
        or abs(first.wrong_checksums - second.wrong_checksums) > _CHECKSUM_SHARE
        or attempts.any()
        or any(_ends_unanswered(plan, side) for side in SIDES)
    ):
        return True
    if not any(link.differing for link in links):
        return False
    answered = all(link.sent for link in links) and bool(first.iface_pairs["established"].any())
    return (
        thorough
        or answered
        or not all(_is_plain(plan, side, links[side], counts) for side in SIDES)
    )


def _ends_unanswered(plan: Plan, side: int) -> bool:
    """Whether a side went on sending after the other's last packet, and nothing came back."""
    matching, scan = plan.matching, plan.matching.scans[side]
    pairs = scan.iface_pair_of(scan.tail["iface_pair"])
    ways = (plan.selection.directions * matching.shared)[matching.host_pairs[side][pairs]]
    sent, came = (scan.tail["time"][ways == way * (1 - 2 * side)] for way in (1, -1))
    if not len(came):
        return False
    return bool(
        sent.max(initial=0) > max(plan.overlaps[side].windows[side][1], came.max()) + TRYING_TIME
    )


def _is_plain(plan: Plan, side: int, link: LinkVerdict, counts: LeftOutCounts) -> bool:
    """Whether the loss of what that side sent is spread over time, sizes and flows."""
    if not link.differing:
        return True
    silence, longest = counts.silence[:, side], counts.longest[:, side]
    if (
        link.unexpected
        or link.status is not Status.FAULTY
        or not link.flows
        or silence[1 - side] >= silence[side] + SHORTEST_OUTAGE
        or longest[0] != longest[1]
    ):
        return False
    ways, places = plan.place_samples(side)
    sampled, sent = plan.matching.sampled[side], (ways == 1 - 2 * side) & (places == 0)
    flows, count = numbered(sampled.rows["flow"][sent])
    arrived = np.bincount(flows, ~sampled.unmatched[sent], count)
    dead = [int(np.bincount(flows, None, count)[arrived == 0].max(initial=0))]
    dead += [flow.sent for flow in link.flows if flow.missing >= flow.sent]
    passed = ~sampled.unmatched[sent][np.argsort(sampled.rows["first"][sent])]
    in_a_row = int(np.diff(np.flatnonzero(passed), prepend=-1, append=len(passed)).max()) - 1
    return not beyond_chance(
        max(*dead, in_a_row), others_sent=link.sent, others_lost=link.missing, tried=len(passed)
    )
