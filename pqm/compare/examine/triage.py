"""Whether a link needs to be examined packet by packet.

Small files always are. Large ones are if the first two passes show something that only the packets
can explain. They are spared it where nothing differs, and where the link is faulty anyway by loss
that shows no pattern and that no acknowledgement could contradict. Where the samples show the
loss to lie in a few stretches of time, those are examined first, and the rest only if need be.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pqm.compare.align.clock import common_clock
from pqm.compare.align.matching import SECOND, SIDES
from pqm.compare.align.overlap import MAX_STEP_BACK
from pqm.compare.align.plan import Plan
from pqm.compare.arrays import Numbers, numbered
from pqm.compare.checks.left_out import LeftOutCounts
from pqm.compare.read.scan import LAST_RANK
from pqm.findings.finding import FEWEST_PACKETS, beyond_chance
from pqm.protocol.verdict import LinkVerdict, Status

SMALL = 200_000  # packets in both files, which are examined in about a third of a second
SHORTEST_OUTAGE = 30_000_000  # ns. A shorter run of losses is a queue that overflowed
# Attempts must go on for longer than most round trips, and than TCP's shortest time-out.
TRYING_TIME = SECOND // 5
_CHECKSUM_SHARE = 0.002  # more wrong checksums at one end; well under the default threshold
_MARGIN = 8_000  # packets judged on either side of a stretch with loss; as many again are read
_FOCUS_SHARE = 0.75  # of the time; a focus on more saves too little


class Focus(NamedTuple):
    """Stretches of time, as rows of a start and an end."""

    judged: Numbers  # as a row's `clock` counts
    read: list[Numbers]  # by side, as its file has them


def can_examine(plan: Plan) -> bool:
    """The windows need every host pair in one plan, and time that runs forwards."""
    scans = plan.matching.scans
    return all(s.last_rank == LAST_RANK and s.step_back <= MAX_STEP_BACK for s in scans)


def needs_examining(
    plan: Plan, links: Sequence[LinkVerdict], counts: LeftOutCounts, thorough: bool
) -> bool:
    """`links` are the sketches' verdicts, forward and in reverse."""
    if _needs_all(plan):
        return True
    if not any(link.differing for link in links):
        return False
    first = plan.matching.scans[0]
    answered = all(link.sent for link in links) and bool(first.iface_pairs["established"].any())
    return (
        thorough
        or answered
        or not all(_is_plain(plan, side, links[side], counts) for side in SIDES)
    )


def find_focus(plan: Plan, links: Sequence[LinkVerdict]) -> Focus | None:
    """The stretches that hold all the lost samples, if loss is all that needs explaining."""
    if _needs_all(plan) or any(link.unexpected for link in links):
        return None
    scans, clock, lost, own = plan.matching.scans, common_clock(plan), [], []
    for side, sampled in enumerate(plan.matching.sampled):
        (ways, places), times = plan.place_samples(side), sampled.rows["first"]
        own.append(np.sort(np.append(times, (scans[side].first, scans[side].last))))
        times = times[sampled.unmatched & (ways != 0) & (places == 0)] - scans[side].first
        lost.append(clock(times) if side else times)
    ticks = own[0] - scans[0].first, clock(own[1] - scans[1].first)
    both = np.sort(np.concatenate(ticks))
    margin = 1 + 2 * _MARGIN * len(both) // sum(scan.packets for scan in scans)  # in samples
    hit = np.bincount(np.searchsorted(both[:-1], np.concatenate(lost)), None, len(both))
    near = np.convolve(hit, np.ones(2 * margin + 1), "same") > 0
    edges = np.flatnonzero(np.diff(near, prepend=False, append=False)).reshape(-1, 2)
    edges[:, 1] -= 1
    if not len(edges) or near.mean() > _FOCUS_SHARE:
        return None
    wide = both[(edges + np.array([-margin, margin])).clip(0, len(both) - 1)]
    read = [np.interp(wide, ticks[s], own[s]).astype(np.int64) for s in SIDES]
    return Focus(both[edges], read)


def _needs_all(plan: Plan) -> bool:
    first, second = plan.matching.scans
    undecided = plan.selection.unanswered | (plan.selection.groups & ~plan.matching.shared)
    return (
        first.packets + second.packets <= SMALL
        or abs(first.wrong_checksums - second.wrong_checksums) > _CHECKSUM_SHARE
        or bool(np.any(undecided & (plan.matching.packets.sum(axis=0) >= FEWEST_PACKETS)))
        or any(_ends_unanswered(plan, side) for side in SIDES)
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
