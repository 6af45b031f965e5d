"""A verdict as it is stored."""

from typing import TypeVar

from msgspec import Struct
from msgspec.structs import replace

from controller.history.model.codec import Codec, Record
from pqm.flows.evidence import FlowLoss
from pqm.protocol.verdict import (
    LinkVerdict,
    PointVerdict,
    Status,
    Verdict,
    faults,
    rounded,
)

FLOWS_PER_LINK = 20  # the incident keeps the long list
MAX_COUNT = 2**53  # the most that JSON readers hold exactly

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
    notice: str = ""

    @property
    def blamed(self) -> LinkVerdict | None:
        return next(iter(faults(self.points, self.links + self.stretches)), None)


VERDICTS = Codec(StoredVerdict)


def stored_verdict(
    verdict: Verdict, time: float, like_past: tuple[float | None, ...]
) -> StoredVerdict:
    likeness = like_past or (None,) * len(verdict.points)
    points = tuple(map(_stored_point, verdict.points, likeness))
    links = tuple(map(_stored_link, verdict.links))
    return StoredVerdict(
        verdict.run,
        verdict.interval,
        time,
        float(verdict.ended),
        verdict.status,
        verdict.reason,
        links,
        points,
        tuple(map(_stored_link, verdict.stretches)),
        verdict.notice,
    )


def _stored_point(point: PointVerdict, like_past: float | None) -> PointVerdict:
    point = _with_capped(point, "packets", "bytes", "ring_drops")
    return replace(point, like_past=rounded(like_past))


def _stored_link(link: LinkVerdict) -> LinkVerdict:
    link = _with_capped(link.shortened(FLOWS_PER_LINK), "sent", "missing", "unexpected")
    return replace(link, flows=tuple(map(stored_flow, link.flows)))


def stored_flow(flow: FlowLoss) -> FlowLoss:
    return _with_capped(flow, "missing", "sent", "sent_bytes")


def _with_capped(figures: _Figures, *counts: str) -> _Figures:
    return replace(figures, **{name: capped(getattr(figures, name)) for name in counts})
