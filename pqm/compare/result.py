"""The result of a comparison, and the sentences that sum it up.

`Comparison` holds all that the text and the JSON show. `describe` gives each link its sentence, and
`conclude_comparison` goes from the links' verdicts to the path's.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

from msgspec.structs import replace

from pqm.compare.options import Options
from pqm.findings.finding import Finding
from pqm.path.verdict import conclude
from pqm.protocol.verdict import LinkVerdict, Status

# A healthy verdict mentions packets left out once they pass this share of those judged. Nearly
# every comparison leaves out a few at the ends, and 1% is the loss that is reported by default.
_WORTH_SAYING = 0.01

RECUT = "offload"  # the kind of observation that offloaded frames were not cut as on the wire


class Reason(StrEnum):
    """Why packets were not judged."""

    OUTSIDE_OVERLAP = "outside-span"
    ONE_END = "one-end"
    LOCAL = "local"
    UNSELECTED = "unselected"
    IGNORED = "ignored"
    COPY = "copy"
    EXPIRING = "expiring"
    INCOMPLETE = "incomplete"
    ELSEWHERE = "elsewhere"
    MISSED = "capture-missed"
    NOT_JOINED = "not-joined"


@dataclass(frozen=True, slots=True)
class LeftOut:
    point: str
    other: str  # the link's other end
    reason: Reason
    packets: int


@dataclass(frozen=True, slots=True)
class OneSided:
    """One host's packets to another, which only one end of a link saw."""

    src: str
    dst: str
    packets: int
    point: str
    other: str
    answered: bool  # the same end saw replies, so it is no blackhole


@dataclass(frozen=True, slots=True)
class PointCounts:
    name: str
    file: str
    frames: int
    ip_frames: int


@dataclass(frozen=True, slots=True)
class SavedFile:
    path: str
    frames: int


@dataclass(frozen=True, slots=True)
class LadderStep:
    """One packet of a conversation. Tuples are by the link's upstream end, then its downstream."""

    time: float  # in seconds, as `LinkTimeline.start` is
    back: bool  # it ran against the link's direction
    label: str
    frames: tuple[int | None, int | None]  # Wireshark's numbers; None where that end lacks it
    fate: str  # "delivered", "lost", "modified", "unexpected" or "not judged"


@dataclass(frozen=True, slots=True)
class Ladder:
    """The conversation that lost most, around its first loss."""

    flow: str
    steps: tuple[LadderStep, ...]


@dataclass(frozen=True, slots=True)
class LinkTimeline:
    """One direction of a link in equal slices of time."""

    clock: str  # the point by whose clock the link's times go
    origin: float  # the Unix time of that point's first frame
    start: float  # in seconds from there
    step: float
    sent: tuple[int, ...]
    missing: tuple[int, ...]
    rise_ms: tuple[float | None, ...]  # the median delay over the baseline
    estimated: bool  # the counts are scaled up from a sample

    @property
    def shares(self) -> list[float]:
        """Of each slice's packets, the share that is missing."""
        return [n / max(sent, n, 1) for sent, n in zip(self.sent, self.missing, strict=True)]


@dataclass(frozen=True, slots=True)
class LinkDetails:
    """What one direction of a link shows besides its verdict."""

    observations: tuple[Finding, ...] = ()  # worth knowing, and no fault by themselves
    caveats: tuple[str, ...] = ()  # why an OK is not the whole truth
    timeline: LinkTimeline | None = None
    ladder: Ladder | None = None


@dataclass(frozen=True, slots=True)
class Comparison:
    status: Status
    reason: str  # one plain sentence
    points: tuple[PointCounts, ...]  # in path order
    links: tuple[LinkVerdict, ...]  # along the path, then back
    details: tuple[LinkDetails, ...]  # one for each of those
    left_out: tuple[LeftOut, ...]
    one_sided: tuple[OneSided, ...]  # the largest of each link
    notes: tuple[str, ...]  # how the files were read
    warnings: tuple[str, ...]  # what is wrong with them
    saved: tuple[SavedFile, ...]


def describe(links: Sequence[LinkVerdict], options: Options) -> tuple[LinkVerdict, ...]:
    """Give each link a sentence. One that was idle both ways has proved nothing."""
    described = []
    for link, back in zip(links, reversed(links), strict=True):
        if link.status is back.status is Status.OK and not (link.sent or back.sent):
            what = "no traffic that --src and --dst select" if options.selects else "no traffic"
            reason = f"{what} passed while both {link.upstream} and {link.downstream} captured"
            link = replace(link, status=Status.INCONCLUSIVE, reason=reason)
        if not link.sent and not link.unexpected:
            link = replace(link, same_flows=None, same_bytes=None)
        described.append(link if link.reason else replace(link, reason=_healthy(link)))
    return tuple(described)


def conclude_comparison(
    links: Sequence[LinkVerdict], details: Sequence[LinkDetails], left_out: Sequence[LeftOut]
) -> tuple[Status, str]:
    """No point of a comparison can lie, so the faulty link to name first is the worst one."""
    faulty = [link for link in links if link.status is Status.FAULTY]
    faulty.sort(key=lambda link: -link.differing)
    half = len(links) // 2
    judged = sum(max(link.sent for link in way) for way in (links[:half], links[half:]))
    status, reason = conclude(faulty or links, judged)
    if faulty[1:]:
        reason += f"; also faulty: {', '.join(link.name for link in faulty[1:])}"
    unjudged = (Reason.OUTSIDE_OVERLAP, Reason.ONE_END, Reason.ELSEWHERE, Reason.MISSED)
    packets = sum(each.packets for each in left_out if each.reason in unjudged)
    if status is Status.OK and packets > _WORTH_SAYING * judged:
        reason += "; others were left out"
    if status is not Status.FAULTY:
        caveats = [caveat for each in details for caveat in each.caveats if caveat not in reason]
        if status is Status.OK:
            caveats += [f"on {link.name}, {f.text}" for link in links for f in link.findings]
            caveats += [
                f"on {link.name}, {each.text}"
                for link, detail in zip(links, details, strict=True)
                for each in detail.observations
                if each.kind == "delay"
            ]
        reason += f"; but {caveats[0]}" if caveats else ""
    return status, reason


def _healthy(link: LinkVerdict) -> str:
    name = f"{link.upstream} → {link.downstream}"
    if differing := link.missing + link.unexpected:
        return f"{name} stayed under its threshold: {differing:,} of {link.sent:,} packets differed"
    return f"{name} delivered all of its {link.sent:,} packets" if link.sent else f"{name} was idle"
