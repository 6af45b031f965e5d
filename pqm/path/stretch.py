"""Judging the stretch between two points by their sketches. A link is the shortest stretch."""

from msgspec.structs import replace

from pqm.judging.low_traffic import LowTrafficSum
from pqm.judging.measure import (
    HALF_A_PACKET,
    SIGMAS,
    LinkMeasure,
    PointMeasure,
    measure_between,
)
from pqm.judging.skew import SkewAverage
from pqm.path import messages
from pqm.protocol.report import Report
from pqm.protocol.spec import PathSpec
from pqm.protocol.verdict import LinkVerdict, Status

_FULL_MARGIN = 0.75  # slips that fill this much of a margin may well reach beyond it


class StretchJudge:
    """Its threshold is Γ for each link in it."""

    def __init__(self, spec: PathSpec, near: int, far: int, live: bool) -> None:
        self.near, self.far = near, far
        self.sums = LowTrafficSum(spec.guarantee, live, far - near)
        self.average = SkewAverage(self.sums)
        self._spec = spec
        self._measured: LinkMeasure | None = None  # one interval's is asked for several times

    def clear(self) -> None:
        self.sums.clear()
        self.average.clear()

    def measure(self, report: Report, points: list[PointMeasure | None]) -> LinkMeasure | None:
        near, far, packets = points[self.near], points[self.far], report.layers[0].packets
        if near is None or far is None:
            return None
        if self._measured and self._measured.near is near and self._measured.far is far:
            return self._measured
        allowed = self.near * packets * self._spec.guarantee.threshold
        sent = report.layers[self.near].packets
        self._measured = measure_between(sent, near, far, packets * self.sums.share, allowed)
        return self._measured

    def end_without_margin(self, report: Report, measure: LinkMeasure) -> int | None:
        """A point that lacks its leading margin, if the differences may be slips there."""
        if measure.differing < max(report.layers[0].packets * self.sums.share, HALF_A_PACKET):
            return None
        ends = (0, self.near, self.far)
        return next((end for end in ends if report.layers[end].no_leading_margin), None)

    def is_clear(self, report: Report, measure: LinkMeasure) -> bool:
        """Whether boundary skew can neither fake a fault nor hide the stretch's share of β."""
        guarantee = self._spec.guarantee
        threshold = self.sums.threshold(report.layers[0].packets)
        hidden = threshold * guarantee.beta / guarantee.links / guarantee.threshold
        doubt = SIGMAS * measure.cut_noise
        return measure.differing - doubt >= threshold or measure.differing + doubt < hidden

    def can_judge(self, report: Report, measure: LinkMeasure) -> bool:
        return self.end_without_margin(report, measure) is None and self.is_clear(report, measure)

    def judge(self, report: Report, measure: LinkMeasure) -> LinkVerdict:
        packets, differing = report.layers[0].packets, measure.differing
        if differing - SIGMAS * measure.cut_noise < self.sums.threshold(packets):
            differing = max(differing - SIGMAS * measure.cut_noise, 0.0)
        link = self.verdict(report, measure, self.sums.judge(packets, differing))
        full_margin = _FULL_MARGIN * measure.sent * self._spec.margin / self._spec.interval
        if link.status is Status.OK:
            return link
        if link.status is Status.INCONCLUSIVE:
            reason = messages.too_few(link)
        elif differing < link.threshold:
            reason = messages.pooled_fault(link, self.sums.differing, self.sums.packets)
        elif measure.own_slips >= max(full_margin, link.threshold):
            reason = messages.delayed(link)
        else:
            reason = messages.fault(link)
        return replace(link, reason=reason)

    def judge_average(self, report: Report, measure: LinkMeasure) -> LinkVerdict | None:
        """A fault that shows only in the average of skewed intervals."""
        if (average := self.average.fault(measure)) is None:
            return None
        link = self.verdict(report, average, Status.FAULTY)
        return replace(link, reason=messages.averaged_fault(link))

    def verdict(self, report: Report, measure: LinkMeasure, status: Status) -> LinkVerdict:
        return LinkVerdict(
            self._spec.points[self.near],
            self._spec.points[self.far],
            status,
            measure.kind if status is Status.FAULTY else None,
            measured=True,
            sent=measure.sent,
            missing=measure.missing,
            unexpected=measure.unexpected,
            threshold=self.sums.threshold(report.layers[0].packets),
        )
