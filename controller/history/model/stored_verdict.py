"""A verdict as it is stored."""

from typing import TypeVar

from msgspec import Struct
from msgspec.structs import replace

from controller.history.model.codec import Codec, Record
from controller.history.model.incident import MOST_FINDINGS, Span, largest_first
from pqm.findings.finding import Finding
from pqm.flows.evidence import FlowLoss
from pqm.path.verdict import Verdict, faults
from pqm.protocol.verdict import LinkVerdict, PointVerdict, Status, rounded

FLOWS_PER_LINK = 20  # the incident keeps the long list
MAX_COUNT = 2**53  # the most that JSON readers hold exactly

_SAYS = {Status.INCONCLUSIVE: 0, Status.OK: 1, Status.FAULTY: 2}

_Figures = TypeVar("_Figures", bound=Struct)


def capped(count: int) -> int:
    """A lying router may claim any figure, and must not overflow the batch that it is in."""
    return min(int(count), MAX_COUNT)


class StoredVerdict(Record, frozen=True):
    run: int
    interval: int
    time: float  # where it stands in the history: `ended`, unless the source's clock is wrong
    ended: float
    status: Status
    reason: str
    links: tuple[LinkVerdict, ...]
    points: tuple[PointVerdict, ...]
    stretches: tuple[LinkVerdict, ...] = ()
    remark: str = ""

    @property
    def blamed(self) -> LinkVerdict | None:
        return next(iter(faults(self.points, self.links + self.stretches)), None)

    @property
    def covering(self) -> list[LinkVerdict]:
        """For each link, what speaks for it: itself, or a stretch around it that says more."""
        links = list(self.links)
        for stretch in self.stretches:
            inner = self.span(stretch)[:-1]
            for hop, link in enumerate(self.links):
                if link.upstream in inner and _SAYS[stretch.status] > _SAYS[links[hop].status]:
                    links[hop] = stretch
        return links

    def span(self, link: LinkVerdict) -> Span:
        names = tuple(point.name for point in self.points)
        return names[names.index(link.upstream) : names.index(link.downstream) + 1]


VERDICTS = Codec(StoredVerdict)


def stored_verdict(
    verdict: Verdict, time: float, like_past: tuple[float | None, ...], shift: float = 0.0
) -> StoredVerdict:
    """`shift` corrects the times of its findings, which are by the source's clock."""
    likeness = like_past or (None,) * len(verdict.points)
    points = tuple(map(_stored_point, verdict.points, likeness))
    links = tuple(stored_link(link, shift) for link in verdict.links)
    return StoredVerdict(
        verdict.run,
        verdict.interval,
        time,
        float(verdict.ended),
        verdict.status,
        verdict.reason,
        links,
        points,
        tuple(stored_link(link, shift) for link in verdict.stretches),
        verdict.remark,
    )


def _stored_point(point: PointVerdict, like_past: float | None) -> PointVerdict:
    point = _with_capped(point, "packets", "bytes", "ring_drops")
    return replace(point, like_past=rounded(like_past))


def stored_link(link: LinkVerdict, shift: float) -> LinkVerdict:
    link = _with_capped(
        link.shortened(FLOWS_PER_LINK), "sent", "missing", "unexpected", "unadmitted"
    )
    if not (link.flows or link.findings):
        return link
    findings = largest_first(list(link.findings))[:MOST_FINDINGS]
    return replace(
        link,
        flows=tuple(map(stored_flow, link.flows)),
        findings=tuple(_stored_finding(finding, shift) for finding in findings),
    )


def _stored_finding(finding: Finding, shift: float) -> Finding:
    start, end = (None if t is None else float(t + shift) for t in (finding.start, finding.end))
    packets = None if finding.packets is None else capped(finding.packets)
    return replace(finding, start=start, end=end, packets=packets)


def stored_flow(flow: FlowLoss) -> FlowLoss:
    return _with_capped(flow, "missing", "sent", "sent_bytes")


def _with_capped(figures: _Figures, *counts: str) -> _Figures:
    for name in counts:
        if type(count := getattr(figures, name)) is not int or count > MAX_COUNT:
            figures = replace(figures, **{name: capped(count)})
    return figures
