"""Whether a place's figures are over its threshold, interval after interval.

An interval is *clear* if boundary skew can neither fake a fault nor hide one. Clear intervals are
judged alone, or added up where packets are few (low_traffic.py). The others are judged by their
average (skew.py).
"""

from msgspec.structs import replace

from pqm.formatting import packets_of
from pqm.judging.low_traffic import LowTrafficSum
from pqm.judging.measure import HALF_A_PACKET, SIGMAS, LinkMeasure
from pqm.judging.skew import SkewAverage
from pqm.protocol.verdict import LinkVerdict, Status
from pqm.sketch.sizing import Guarantee

_AVERAGED = ", on average over its last intervals, which had boundary skew"


class Threshold:
    """For one place, of so many `links`. `packets` are those that its share is taken of."""

    def __init__(
        self, guarantee: Guarantee, ends: tuple[str, str], live: bool = True, links: int = 1
    ) -> None:
        self._ends, self._hidden = ends, guarantee.beta / guarantee.links / guarantee.threshold
        self._sums = LowTrafficSum(guarantee, live, links)
        self._average = SkewAverage(self._sums)
        self.share, self.at, self.add_to_average = (
            self._sums.share,
            self._sums.threshold,
            self._average.add,
        )

    def clear(self) -> None:
        """What has been blamed must not count again."""
        self._sums.clear()
        self._average.clear()

    def matters(self, packets: int, differing: float) -> bool:
        return differing >= max(packets * self.share, HALF_A_PACKET)

    def is_clear(self, packets: int, measure: LinkMeasure) -> bool:
        threshold, doubt = self.at(packets), SIGMAS * measure.cut_noise
        over = measure.differing - doubt >= threshold
        return over or measure.differing + doubt < threshold * self._hidden

    def judge(self, packets: int, measure: LinkMeasure) -> LinkVerdict:
        """For a clear interval. It is inconclusive only if its packets are too few."""
        sure = max(measure.differing - SIGMAS * measure.cut_noise, 0.0)
        over = sure >= self.at(packets)
        status = self._sums.judge(packets, measure.differing if over else sure)
        figures = self.figures(status, packets, measure)
        if over or status is not Status.FAULTY:
            return figures
        pooled = packets_of(round(self._sums.differing), self._sums.packets)
        return replace(figures, reason=f", and in its last intervals {pooled} differed")

    def passes_on_average(self) -> bool:
        return self._average.is_under(self._hidden)

    def judge_average(self, packets: int, measure: LinkMeasure) -> LinkVerdict | None:
        """A fault that shows only in the average of skewed intervals."""
        if (average := self._average.fault(measure)) is None:
            return None
        return replace(self.figures(Status.FAULTY, packets, average), reason=_AVERAGED)

    def figures(self, status: Status, packets: int, measure: LinkMeasure) -> LinkVerdict:
        return LinkVerdict(
            *self._ends,
            status,
            measure.kind if status is Status.FAULTY else None,
            measured=True,
            sent=measure.sent,
            missing=measure.missing,
            unexpected=measure.unexpected,
            threshold=self.at(packets),
        )
