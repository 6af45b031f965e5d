"""Judging the stretch between two points by their sketches. A link is the shortest stretch."""

from msgspec.structs import replace

from pqm.judging import sentences
from pqm.judging.measure import (
    LinkMeasure,
    PointMeasure,
    measure_between,
)
from pqm.judging.threshold import Threshold
from pqm.path import messages
from pqm.protocol.report import Report
from pqm.protocol.spec import PathSpec
from pqm.protocol.verdict import LinkVerdict, Status

_FULL_MARGIN = 0.75  # slips that fill this much of a margin may well reach beyond it


class StretchJudge:
    """Its threshold is Γ for each link in it."""

    def __init__(self, spec: PathSpec, near: int, far: int, live: bool) -> None:
        self.near, self.far = near, far
        ends = spec.points[near], spec.points[far]
        self.threshold = Threshold(spec.guarantee, ends, live, far - near)
        self._spec = spec
        self._measured: LinkMeasure | None = None  # one interval's is asked for several times

    def measure(self, report: Report, points: list[PointMeasure | None]) -> LinkMeasure | None:
        near, far, packets = points[self.near], points[self.far], report.layers[0].packets
        if near is None or far is None:
            return None
        if self._measured and self._measured.near is near and self._measured.far is far:
            return self._measured
        allowed = self.near * packets * self._spec.guarantee.threshold
        sent = report.layers[self.near].packets
        self._measured = measure_between(sent, near, far, packets * self.threshold.share, allowed)
        return self._measured

    def end_without_margin(self, report: Report, measure: LinkMeasure) -> int | None:
        """A point that lacks its leading margin, if the differences may be slips there."""
        if not self.threshold.matters(report.layers[0].packets, measure.differing):
            return None
        ends = (0, self.near, self.far)
        return next((end for end in ends if report.layers[end].no_leading_margin), None)

    def can_judge(self, report: Report, measure: LinkMeasure) -> bool:
        clear = self.threshold.is_clear(report.layers[0].packets, measure)
        return clear and self.end_without_margin(report, measure) is None

    def judge(self, report: Report, measure: LinkMeasure) -> LinkVerdict:
        link = self.threshold.judge(report.layers[0].packets, measure)
        if link.status is Status.INCONCLUSIVE:
            return replace(link, reason=sentences.too_few(link.name, link))
        full_margin = _FULL_MARGIN * measure.sent * self._spec.margin / self._spec.interval
        held = measure.own_slips >= max(full_margin, link.threshold)
        return (
            replace(link, reason=messages.HELD) if held and link.status is Status.FAULTY else link
        )
