"""Puts together all that an examination found on one link, for both of its directions."""

from collections.abc import Sequence

from msgspec.structs import replace

from pqm.compare.align.clock import slice_edges
from pqm.compare.align.matching import SIDES
from pqm.compare.align.plan import Plan
from pqm.compare.checks.left_out import LeftOutCounts
from pqm.compare.examine.crossing import Excuse
from pqm.compare.examine.link import Examination
from pqm.compare.examine.tally import LinkTally
from pqm.compare.explain import remarks
from pqm.compare.explain.changes import OPTION, describe_changes
from pqm.compare.explain.clock import Clock
from pqm.compare.explain.patterns import Patterns
from pqm.compare.explain.timing import measure_delay, sampled_slices, timeline
from pqm.compare.explain.verdicts import judge_tally
from pqm.compare.options import Options
from pqm.compare.read.file_pass import ParseOptions
from pqm.compare.read.scan import address_of
from pqm.compare.result import LinkDetails, Reason
from pqm.protocol.verdict import LinkVerdict, Status

Explained = tuple[LinkVerdict, LinkDetails]

_REASONS = {
    Excuse.PAUSED: Reason.MISSED,
    Excuse.MISSED: Reason.MISSED,
    Excuse.ELSEWHERE: Reason.ELSEWHERE,
    Excuse.NEVER: Reason.ELSEWHERE,
    Excuse.NOT_JOINED: Reason.NOT_JOINED,
}
_ALL_COPIED = 0.98  # of the packets; a mirror port drops few of its copies


class LinkExplainer:
    """Lists are forward, then in reverse: by the side that is upstream."""

    def __init__(
        self, plan: Plan, options: Options, parse_options: ParseOptions, share: float
    ) -> None:
        self._plan, self._options, self._parse_options = plan, options, parse_options
        self._share, self._edges = share, slice_edges(plan)
        self._points = [scan.point for scan in plan.matching.scans]
        self._clock = Clock.of(plan.matching.scans, not parse_options.numbered)
        self._timings = measure_delay(plan, self._clock, self._edges)

    def explain(
        self, links: Sequence[LinkVerdict], found: Examination, left_out: LeftOutCounts
    ) -> list[Explained]:
        for side in SIDES:
            _recount(found, side, left_out)
        return [self._explain(links[side], found, side) for side in SIDES]

    def _explain(self, link: LinkVerdict, found: Examination, side: int) -> Explained:
        tally, timing, clock = found.tallies[side], self._timings[side], self._clock
        errors, refused = remarks.icmp_remarks(found.errors[side].rows, tally.lost.rows, clock)
        patterns = Patterns(tally, clock, refused)
        points = self._points[:: 1 - 2 * side]
        changes = describe_changes(tally, points, self._parse_options)
        findings = [
            *sorted(patterns.findings, key=lambda finding: -(finding.packets or 0)),
            *remarks.forged_resets(tally, link.ends, clock),
            *(change for change in changes if change.kind == OPTION),
        ]
        artefacts = [
            remarks.artefact_remark(excuse, examples, link.downstream, clock)
            for excuse, examples in found.excused[side].items()
            if examples.count
        ]
        observations = (
            *errors,
            *patterns.causes,
            *(change for change in changes if change.kind != OPTION),
            *patterns.bursts,
            *remarks.tally_remarks(tally, link.ends),
            *artefacts,
            *timing.remarks,
        )
        sketched = link.sent, link.missing, link.unexpected
        if copies := _only_copies(tally, found.tallies[1 - side]):
            tally.unexpected -= tally.prompt_duplicates
        link = judge_tally(link, tally, findings, self._share, self._options.findings)
        link = _doubted(replace(link, delay=timing.delay), found, side, copies)
        if link.status is Status.FAULTY and (
            causes := findings or errors or patterns.causes or changes
        ):
            link = replace(link, reason=f"{link.reason}: {causes[0].text}")
        if sketched != (link.sent, link.missing, link.unexpected) or self._options.nat:
            link = replace(link, same_flows=None, same_bytes=None)  # they are of other packets
        caveats = tuple(
            remarks.unanswered_text(each[side], *link.ends) + why
            for each, why in ((found.doubts, ""), (found.unplaced, " before its capture ended"))
            if each[side].count
        )
        ladders = tally.ladders.values() if link.status is Status.FAULTY else ()
        ladder = max(ladders, key=lambda each: each[0], default=(0, None))[1]
        if tally.partial:
            tally.slices[0] = sampled_slices(self._plan, side, link, self._edges)[0]
        slices = timeline(clock, self._edges, tally.slices, timing, tally.partial)
        return link, LinkDetails(observations, caveats, slices, ladder)


def _recount(found: Examination, side: int, left_out: LeftOutCounts) -> None:
    for excuse, examples in found.excused[side].items():
        left_out.leave_out(side, _REASONS[excuse], examples.count)
    left_out.leave_out(side, Reason.OUTSIDE_OVERLAP, -found.tallies[side].outside)
    left_out.leave_out(side, Reason.LOCAL, -found.tallies[side].admitted)
    blocked = found.blocked[side]
    left_out.leave_out(side, Reason.ONE_END, -len(blocked))
    settled = len(blocked) + found.strangers[side]
    left_out.suspect[side, side] = max(left_out.suspect[side, side] - settled, 0)
    hosts = {(address_of(row, "src"), address_of(row, "dst")) for row in blocked}
    left_out.one_sided = [each for each in left_out.one_sided if (each.src, each.dst) not in hosts]


def _doubted(link: LinkVerdict, found: Examination, side: int, copies: bool) -> LinkVerdict:
    if link.status is Status.OK and found.doubts[side].count:
        reason = (
            f"{remarks.unanswered_text(found.doubts[side], *link.ends)}: they were lost, or "
            "went another way. If they should cross, name them with --src and --dst"
        )
    elif not any(each.sent for each in found.tallies) and any(
        excused[Excuse.ELSEWHERE].count for excused in found.excused
    ):
        reason = (
            "the connections work, but only one of the captures holds them: the other is on "
            "another route, has a filter, or sees them inside an encrypted tunnel"
        )
    elif copies and link.status is Status.OK:
        reason = (
            f"{link.downstream} holds every packet twice or more: either a mirror port made the "
            "copies, or the link duplicates everything. Traffic in both directions would tell"
        )
    else:
        return link
    return replace(link.without_flows(), status=Status.INCONCLUSIVE, kind=None, reason=reason)


def _only_copies(tally: LinkTally, back: LinkTally) -> bool:
    copied = tally.prompt_duplicates >= _ALL_COPIED * max(tally.arrived, tally.unexpected, 1)
    return copied and not back.sent
