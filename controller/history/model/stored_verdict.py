"""A verdict as it is stored."""

from controller.history.model.codec import Codec, Record
from pqm.flows.evidence import FlowLoss
from pqm.protocol.verdict import Kind, LinkVerdict, PointState, PointVerdict, Status, Verdict

FLOWS_PER_LINK = 20  # the incident keeps the long list
MAX_COUNT = 2**53  # the most that JSON readers hold exactly


def capped(count: int) -> int:
    """A lying router may claim any figure, and must not overflow the batch that it is in."""
    return min(int(count), MAX_COUNT)


class Flow(Record, frozen=True):
    src: str
    sport: int
    dst: str
    dport: int
    proto: int
    missing: int
    sent: int
    sent_bytes: int

    @classmethod
    def of(cls, loss: FlowLoss) -> "Flow":
        counts = capped(loss.missing), capped(loss.sent), capped(loss.sent_bytes)
        return cls(loss.src, int(loss.sport), loss.dst, int(loss.dport), int(loss.proto), *counts)

    @property
    def key(self) -> tuple[str, int, str, int, int]:
        return self.src, self.sport, self.dst, self.dport, self.proto


class StoredLink(Record, frozen=True):
    upstream: str
    downstream: str
    status: Status
    kind: Kind | None
    measured: bool
    sent: int
    missing: int
    unexpected: int
    threshold: float
    reason: str
    same_flows: float | None
    same_bytes: float | None
    flows: tuple[Flow, ...]
    flows_complete: bool
    flows_summary: str

    @property
    def ends(self) -> tuple[str, str]:
        return self.upstream, self.downstream


class StoredPoint(Record, frozen=True):
    name: str
    state: PointState
    packets: int
    bytes: int
    ring_drops: int
    like_past: float | None


class StoredVerdict(Record, frozen=True):
    run: int
    interval: int
    time: float  # where it stands in the history: `ended`, unless the source's clock is wrong
    ended: float
    status: Status
    reason: str
    links: tuple[StoredLink, ...]
    points: tuple[StoredPoint, ...]

    @property
    def blamed(self) -> StoredLink | None:
        return next((link for link in self.links if link.status is Status.FAULTY), None)


VERDICTS = Codec(StoredVerdict)


def stored_verdict(
    verdict: Verdict, time: float, like_past: tuple[float | None, ...]
) -> StoredVerdict:
    likeness = like_past or (None,) * len(verdict.points)
    points = tuple(map(_point_sample, verdict.points, likeness))
    links = tuple(map(_link_sample, verdict.links))
    return StoredVerdict(
        verdict.run,
        verdict.interval,
        time,
        float(verdict.ended),
        verdict.status,
        verdict.reason,
        links,
        points,
    )


def _point_sample(point: PointVerdict, like_past: float | None) -> StoredPoint:
    counts = capped(point.packets), capped(point.bytes), capped(point.ring_drops)
    return StoredPoint(point.name, point.state, *counts, _short(like_past))


def _link_sample(link: LinkVerdict) -> StoredLink:
    evidence = link.flows
    flows = evidence.flows if evidence else ()
    return StoredLink(
        link.upstream,
        link.downstream,
        link.status,
        link.kind,
        bool(link.measured),
        capped(link.sent),
        capped(link.missing),
        capped(link.unexpected),
        round(float(link.threshold), 2),
        link.reason,
        _short(link.same_flows),
        _short(link.same_bytes),
        tuple(map(Flow.of, flows[:FLOWS_PER_LINK])),
        bool(evidence and evidence.complete and len(flows) <= FLOWS_PER_LINK),
        evidence.summary if evidence else "",
    )


def _short(similarity: float | None) -> float | None:
    return None if similarity is None else round(float(similarity), 4)
