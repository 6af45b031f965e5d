"""A link's delay, and its loss over time, from the samples that the scans hold."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from pqm import delay
from pqm.compare.align.clock import SLICES, common_clock, slice_edges
from pqm.compare.align.matching import SECOND, SIDES
from pqm.compare.align.plan import Plan
from pqm.compare.arrays import Numbers
from pqm.compare.explain.clock import Clock
from pqm.compare.result import LinkDetails, LinkTimeline
from pqm.findings.finding import Finding
from pqm.formatting import percent
from pqm.packets.frames import LinkType
from pqm.protocol.verdict import LinkVerdict

_MOST_SHOWN = 5  # rises; the highest are kept


@dataclass(frozen=True, slots=True)
class LinkTiming:
    """One direction of a link."""

    delay: delay.Delay | None
    remarks: list[Finding]
    rise_ms: tuple[float | None, ...]  # by slice


def measure_delay(plan: Plan, clock: Clock, edges: Numbers) -> list[LinkTiming]:
    """Forward, then in reverse."""
    matching, (ways, _) = plan.matching, plan.place_samples(0)
    ways = ways[matching.sampled[0].matched] * matching.unambiguous * clock.timed
    first, second = (side.matches["first"] - clock.origin for side in matching.sampled)
    times = [(first[ways > 0], second[ways > 0]), (second[ways < 0], first[ways < 0])]
    lags = [delay.Lags.of(*times[reverse], by_arrival=bool(reverse)) for reverse in SIDES]
    round_trip, timings = delay.round_trip(*lags), []
    # NFLOG hands packets over in batches, and libpcap stamps them when it reads one.
    batched = [
        s.point.name for s in matching.scans if LinkType.NFLOG in s.capture.description.links
    ]
    if batched:
        text = f"delay is not measured: NFLOG's times at {batched[0]} are those of whole batches"
        return [LinkTiming(None, [Finding("clock", text)][s:], (None,) * SLICES) for s in SIDES]
    for reverse in SIDES:
        at, rises = delay.over_baseline(lags[reverse], lags[1 - reverse])
        fewest = delay.FEWEST_SAMPLES if round_trip is None else 1  # one exchange is a round trip
        figures = delay.summarise(rises, round_trip, delay.reordered(*times[reverse]), fewest)
        highest = sorted(delay.find_rises(at, rises), key=lambda rise: -rise.rise_ms)[:_MOST_SHOWN]
        alone = not len(lags[1 - reverse])
        remarks = [
            _rise_remark(rise, clock, alone and (rise.start == at[0] or rise.end == at[-1]))
            for rise in sorted(highest, key=lambda rise: rise.start)
        ]
        if figures and figures.reordered:
            text = f"{percent(figures.reordered)} of the packets were overtaken (reordering)"
            remarks.append(Finding("reordering", text))
        parts = np.split(rises / delay.MILLISECOND, np.searchsorted(at, edges[1:-1]))
        slices = tuple(round(float(np.median(part)), 3) if len(part) else None for part in parts)
        timings.append(LinkTiming(figures, remarks, slices))
    for start, end in delay.clock_steps(*lags):
        text = f"one of the clocks stepped between {clock.at(start)} and {clock.at(end)}"
        timings[0].remarks.append(Finding("clock", text, clock.unix(start), clock.unix(end)))
    return timings


def _rise_remark(rise: delay.Rise, clock: Clock, may_be_step: bool) -> Finding:
    text = (
        f"delay rose by {rise.rise_ms:,.0f} ms from {clock.at(rise.start)} to {clock.at(rise.end)}"
    )
    text += ", unless a clock stepped" if may_be_step else ""
    return Finding("delay", text, clock.unix(rise.start), clock.unix(rise.end))


def explain_from_samples(
    plan: Plan, links: Sequence[LinkVerdict], clock: Clock
) -> list[tuple[LinkVerdict, LinkDetails]]:
    """For a link that was not examined. `links` are forward, then in reverse."""
    edges, explained = slice_edges(plan), []
    for side, timing in enumerate(measure_delay(plan, clock, edges)):
        slices = sampled_slices(plan, side, links[side], edges)
        details = LinkDetails(
            tuple(timing.remarks), timeline=timeline(clock, edges, slices, timing, True)
        )
        explained.append((replace(links[side], delay=timing.delay), details))
    return explained


def sampled_slices(plan: Plan, side: int, link: LinkVerdict, edges: Numbers) -> Numbers:
    """Sent and missing packets in each slice: the link's totals, shared out as the samples are."""
    (ways, places), sampled = plan.place_samples(side), plan.matching.sampled[side]
    times = sampled.rows["first"] - plan.matching.scans[side].first
    slices = np.searchsorted(edges[1:-1], common_clock(plan)(times) if side else times, "right")
    sent = (ways == 1 - 2 * side) & (places == 0)
    counts = [np.bincount(slices[each], None, SLICES) for each in (sent, sent & sampled.unmatched)]
    totals = zip(counts, (link.sent, link.missing), strict=True)
    return np.array([np.rint(each * packets / max(each.sum(), 1)) for each, packets in totals], int)


def timeline(
    clock: Clock, edges: Numbers, slices: Numbers, timing: LinkTiming, estimated: bool
) -> LinkTimeline | None:
    if not (clock.timed and slices[0].any()):
        return None
    sent, missing = (tuple(counts) for counts in slices.tolist())
    start, step = float(edges[0] / SECOND), float(np.ptp(edges) / SLICES / SECOND)
    return LinkTimeline(
        clock.point, clock.unix(0), start, step, sent, missing, timing.rise_ms, estimated
    )
