"""Where the captures, and not the network, may account for a verdict, it is inconclusive."""

from collections.abc import Sequence
from dataclasses import dataclass
from dataclasses import replace as amend

import numpy as np
from msgspec.structs import replace

from pqm.compare.align.matching import SECOND, SIDES
from pqm.compare.align.overlap import MAX_STEP_BACK
from pqm.compare.align.plan import Plan
from pqm.compare.checks.left_out import LeftOutCounts
from pqm.compare.checks.mismatch import Mismatch
from pqm.compare.read.file_pass import ParseOptions
from pqm.compare.read.scan import FileScan
from pqm.compare.result import RECUT, LinkDetails
from pqm.findings.finding import OUTAGE
from pqm.judging.low_traffic import FEWEST_TO_BLAME
from pqm.protocol.verdict import Kind, LinkVerdict, Status

_STALL_TIME = SECOND // 5  # longer than most round trips
_STALL_PACKETS = 20  # replies that should have come; fewer may be absent by chance
# Replies must have kept coming until near the stall: to within this share of the sending time.
_STALL_GAP_SHARE = 0.25
# They have stopped if at most one in 20 of those expected came, which allows for late ones.
_STALL_REPLY_DIVISOR = 20
_ETHERNET_MTU = 1500  # a longer packet is probably an offload's
_IPV6_AND_TCP = 60  # bytes of header, without options
# Real loss takes its payload with it. If the payload differs by under this many bytes for each
# packet that the counts differ by, less than a UDP header, the data was only packed differently.
_REPACKED_BYTES = 8


@dataclass(frozen=True, slots=True)
class CaptureProblems:
    """What the samples tell of a link. Tuples are by side, or by direction where it says so."""

    mismatch: Mismatch | None  # nothing can be said
    unreliable: str | None  # a fault cannot be believed
    stalls: tuple[str | None, ...]  # by direction: health cannot be believed
    unsure: tuple[int, ...]  # by direction: packets that the ends of the overlap may miscount
    capture_drops: tuple[int, ...]
    overlooked: tuple[float, ...]  # the share of the differences that this end's capture missed
    offloaded: bool  # TCP frames had to be cut
    headers_cut: bool  # the snap length cuts into TCP headers, so not all of them could be


def find_problems(
    plan: Plan,
    beyond: Sequence[FileScan | None],
    mismatch: Mismatch | None,
    share: float,
    parse_options: ParseOptions,
) -> CaptureProblems:
    """`beyond` has the next file outside each end."""
    scans = plan.matching.scans
    unreliable = None
    if plan.selection.only_local:
        unreliable = "these files hold only broadcast and link-local traffic, which need not cross"
    for scan in scans:
        if scan.step_back > MAX_STEP_BACK:
            unreliable = (
                f"time runs backwards in {scan.point.name}, so the span that both captures "
                "cover is unknown; if it was merged from pieces, sort it with reordercap"
            )
    return CaptureProblems(
        mismatch,
        unreliable,
        tuple(_stall(plan, side, share) for side in SIDES),
        tuple(sum(overlap.unsure[reverse] for overlap in plan.overlaps) for reverse in range(2)),
        tuple(scan.capture.description.dropped for scan in scans),
        tuple(_overlooked(plan, side, beyond[side]) for side in SIDES),
        bool(parse_options.segments),
        0 < parse_options.rules.snap < _IPV6_AND_TCP,
    )


def downgrade(
    link: LinkVerdict,
    details: LinkDetails,
    reverse: int,
    problems: CaptureProblems,
    left_out: LeftOutCounts,
) -> tuple[LinkVerdict, LinkDetails]:
    if mismatch := problems.mismatch:
        if mismatch.may_be_dead and link.status is Status.FAULTY and link.findings:
            return link, details
        unjudged = LinkVerdict(*link.ends, Status.INCONCLUSIVE, reason=mismatch.reason)
        return unjudged, LinkDetails(caveats=details.caveats)
    reason = None
    if link.status is Status.FAULTY:
        reason = (
            problems.unreliable
            or _capture_loss(link, reverse, problems)
            or _uncertain_ends(link, reverse, problems, left_out)
            or _uncut_offload(link, details, reverse, problems, left_out)
        )
    elif link.status is Status.OK:
        reason = problems.stalls[reverse] or _blackhole(link, reverse, left_out)
        if not reason and (packets := int(left_out.suspect[:, reverse].sum())) >= FEWEST_TO_BLAME:
            caveat = f"{link.downstream} saw nothing of {packets:,} packets sent its way"
            details = amend(details, caveats=(*details.caveats, caveat))
    if reason:
        link = replace(link.without_flows(), status=Status.INCONCLUSIVE, kind=None, reason=reason)
        link = replace(link, findings=())
    return link, details


def _stall(plan: Plan, side: int, share: float) -> str | None:
    """A capture that stops early does not stop the replies. A link that fails does."""
    ways, places = plan.place_samples(side)
    times = plan.matching.sampled[side].rows["first"]
    away = 1 if side == 0 else -1
    replies = times[(ways == -away) & (places == 0)]
    sent = times[(ways == away) & (places == 0)]
    if not (len(replies) and len(sent)):
        return None
    start, end = plan.overlaps[side].windows[1 - side]  # for replies, which take a round trip
    unmatched = plan.matching.sampled[side].unmatched
    for outside, word, moment, edge in (
        (times > end, "after", "last", np.max),
        (times < start, "before", "first", np.min),
    ):
        unanswered = times[(ways == away) & (places != 0) & outside & unmatched]
        expected = len(unanswered) * len(replies) / len(sent)
        if (
            len(unanswered) >= share * len(sent)
            and expected >= _STALL_PACKETS
            and np.ptp(unanswered) >= _STALL_TIME
            and abs(edge(sent) - edge(replies)) <= _STALL_GAP_SHARE * np.ptp(sent)
            and np.sum((ways == -away) & outside & unmatched) <= expected / _STALL_REPLY_DIVISOR
        ):
            own, other = (plan.matching.scans[s].point.name for s in (side, 1 - side))
            return (
                f"{own} sent for {np.ptp(unanswered) / SECOND:.1f} s {word} {other}'s {moment} "
                "packet and got no replies: the link was down then, or "
                f"{other}'s capture and the service behind it both were"
            )
    return None


def _overlooked(plan: Plan, side: int, further: FileScan | None) -> float:
    """Packets that both of a point's neighbours saw did get past it."""
    if further is None:
        return 0.0
    lone = []
    for each in SIDES:
        ways, places = plan.place_samples(each)
        sampled = plan.matching.sampled[each]
        tokens = sampled.rows["token"][sampled.unmatched & (ways != 0) & (places == 0)]
        lone.append(tokens[tokens <= further.last_token])
    absent = lone[1 - side][~np.isin(lone[1 - side], plan.matching.scans[side].samples["token"])]
    return int(np.isin(absent, further.samples["token"]).sum()) / max(sum(map(len, lone)), 1)


def _capture_loss(link: LinkVerdict, reverse: int, problems: CaptureProblems) -> str | None:
    differing = link.missing + link.unexpected
    if any(finding.kind != OUTAGE for finding in link.findings):
        return None  # a capture drops packets whatever their flow or size
    in_a_row = max((finding.packets or 0 for finding in link.findings), default=0)
    ends = (reverse, link.upstream, link.unexpected), (1 - reverse, link.downstream, link.missing)
    for side, name, lacking in ends:
        overlooked = min(round(problems.overlooked[side] * differing), lacking)
        if differing - overlooked < link.threshold and overlooked >= max(in_a_row / 2, 1):
            return (
                f"{name} lacks about {overlooked:,} packets that the points on both sides of it "
                "saw: its capture missed them, or they went round it"
            )
    admitted = [min(problems.capture_drops[side], lacking) for side, _, lacking in ends]
    if sum(admitted) >= max(in_a_row, 1) and differing - sum(admitted) < link.threshold:
        side, name, _ = ends[admitted[1] > admitted[0]]
        return (
            f"{differing:,} packets differ, but {name}'s capture says that it missed "
            f"{problems.capture_drops[side]:,} itself; record again with a larger buffer"
        )
    return None


def _uncertain_ends(
    link: LinkVerdict, reverse: int, problems: CaptureProblems, left_out: LeftOutCounts
) -> str | None:
    certain = link.missing + link.unexpected - problems.unsure[reverse]
    if certain >= min(link.threshold, link.differing) or not left_out.outside[reverse]:
        return None
    return (
        f"{link.upstream} and {link.downstream} start or stop amid identical packets, which may "
        "account for the difference; capture for longer, or more of each packet"
    )


def _uncut_offload(
    link: LinkVerdict,
    details: LinkDetails,
    reverse: int,
    problems: CaptureProblems,
    left_out: LeftOutCounts,
) -> str | None:
    """The same bytes in another number of packets were only packed differently."""
    longest, payload = left_out.longest[:, reverse], left_out.payload[:, reverse]
    if (
        problems.headers_cut
        and longest.max() > _ETHERNET_MTU
        and (problems.offloaded or np.ptp(longest))
    ):
        return (
            "the snap length cuts into TCP headers, so offloaded frames cannot be cut into "
            "segments; capture at least 96 bytes of each frame"
        )
    uneven = longest.max() > _ETHERNET_MTU and longest[0] != longest[1]
    same_bytes = np.ptp(payload) < _REPACKED_BYTES * abs(link.missing - link.unexpected)
    regrouped = link.missing and link.unexpected and link.kind is not Kind.MODIFY
    recut = any(each.kind == RECUT for each in details.observations)
    recut &= bool(np.ptp(payload) < _REPACKED_BYTES * link.differing)
    if recut or (regrouped and (uneven or (problems.offloaded and same_bytes))):
        return (
            f"{link.upstream} and {link.downstream} hold packets of different sizes: an offload "
            "merged them in a way that files do not record; capture again after "
            "ethtool -K INTERFACE gro off gso off tso off"
        )
    return None


def _blackhole(link: LinkVerdict, reverse: int, left_out: LeftOutCounts) -> str | None:
    packets = int(left_out.suspect[:, reverse].sum())
    if packets < max(link.threshold, FEWEST_TO_BLAME):
        return None
    return (
        f"{link.downstream} saw nothing of {packets:,} packets that {link.upstream} sent its way, "
        "in whole conversations: a blackhole, another route or a capture filter. "
        "If they should cross, name them with --src and --dst"
    )
