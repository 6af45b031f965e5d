"""From one path's reports to its verdicts.

The problem: say which link failed, from layers that any point between the ends may have made up.

The method: the source sketches its packets under every hop's key, so each hop's sketch gives that
hop's distance from the source (measure.py). A link's figure is the distance at its downstream end
less that at its upstream end, and it is faulty from the threshold Γ on. Quiet intervals are added
up until they can tell (low_traffic.py), and so are those whose boundaries are skewed (skew.py).
A point that is too often unmeasured gets its link blamed (evasion.py).

What always holds: the figure of a link between two honest points comes from their layers alone, and
the links' figures add up to the trusted last point's distance. So a liar can move the blame only
between its own two links.
"""

import math

from msgspec.structs import replace

from pqm.flows.loss.explain import explain
from pqm.protocol.judging import messages
from pqm.protocol.judging.evasion import EvasionScore
from pqm.protocol.judging.low_traffic import LowTrafficSum
from pqm.protocol.judging.measure import HALF_A_PACKET, SIGMAS, LinkMeasure, Measurer
from pqm.protocol.judging.skew import SkewAverage
from pqm.protocol.report import Report
from pqm.protocol.spec import PathSpec
from pqm.protocol.verdict import LinkVerdict, PointState, PointVerdict, Status, Verdict, conclude

_SELF_REPORTED = (PointState.RESTARTED, PointState.OVERRUN, PointState.LATE)
_FULL_MARGIN = 0.75  # slips that fill this much of a margin may well reach beyond it
_MAIN_SHARE = 0.25  # of the noise: no link that made less than this is named as its origin


class Judge:
    """Give it each report once, in order. Losing its state only delays an alarm."""

    def __init__(self, spec: PathSpec, live: bool = True) -> None:
        self.spec = spec
        self._measurer = Measurer(spec)
        self._sums = [LowTrafficSum(spec.guarantee, live) for _ in spec.points[1:]]
        self._averages = [SkewAverage(pool) for pool in self._sums]
        self._scores = [EvasionScore(spec) for _ in spec.points]

    def judge(self, report: Report) -> Verdict:
        measures = self._measurer.links(report)
        points = [
            PointVerdict(name, layer.state, layer.packets, layer.bytes, layer.ring_drops)
            for name, layer in zip(self.spec.points, report.layers, strict=True)
        ]
        states = [point.state for point in points]  # but for skewed boundaries that average out
        links: list[LinkVerdict] = []
        for hop, measure in enumerate(measures):
            link = None
            if measure is None or self._is_obscured(report, measure, links):
                pass
            elif (end := self._end_without_margin(report, hop, measure)) is not None:
                states[end] = PointState.RESTARTED
                points[end] = replace(points[end], state=PointState.RESTARTED)
            else:
                averaged = self._averages[hop].add(report.layers[0].packets, measure)
                if self._is_clear(report, hop, measure):
                    link = self._measured(report, hop, measure)
                elif (end := _skewed_end(measures[: hop + 1], measure)) is not None:
                    points[end] = replace(points[end], state=PointState.LATE)
                    if averaged:
                        link = self._averaged(report, hop, measure)
                    else:
                        states[end] = PointState.LATE
            if link and link.status is Status.FAULTY:
                self._sums[hop].clear()
                self._averages[hop].clear()
            links.append(link or self._unmeasured(points, hop))
        self._raise_alarms(states, points, links)
        status, reason = conclude(links, report.layers[0].packets)
        return Verdict(
            self.spec.name,
            report.run,
            report.interval,
            report.ended,
            status,
            reason,
            tuple(links),
            tuple(points),
        )

    def _is_obscured(self, report: Report, measure: LinkMeasure, before: list[LinkVerdict]) -> bool:
        """Whether the link's differences may be the noise of a fault on an unmeasured link.

        Whoever made that fault chose its packets, and repeats can make it as noisy as they like.
        """
        gamma, near = self._gamma(report), measure.near.distance
        return (
            measure.differing >= gamma
            and near.packets - SIGMAS * math.sqrt(near.cut_variance) > len(before) * gamma
            and not all(link.measured for link in before)
            and not any(link.status is Status.FAULTY for link in before)
        )

    def _end_without_margin(self, report: Report, hop: int, measure: LinkMeasure) -> int | None:
        """A point that lacks its first margin, if the link's differences may be slips there."""
        if measure.differing < self._gamma(report):
            return None
        return next(
            (end for end in (0, hop, hop + 1) if report.layers[end].no_leading_margin), None
        )

    def _is_clear(self, report: Report, hop: int, measure: LinkMeasure) -> bool:
        """Whether skewed boundaries can neither fake a fault nor hide the link's share of β."""
        guarantee = self.spec.guarantee
        threshold = self._sums[hop].threshold(report.layers[0].packets)
        hidden = threshold * guarantee.beta / guarantee.links / guarantee.threshold
        doubt = SIGMAS * measure.cut_noise
        return measure.differing - doubt >= threshold or measure.differing + doubt < hidden

    def _gamma(self, report: Report) -> float:
        return max(report.layers[0].packets * self.spec.guarantee.threshold, HALF_A_PACKET)

    def _measured(self, report: Report, hop: int, measure: LinkMeasure) -> LinkVerdict:
        packets, pool = report.layers[0].packets, self._sums[hop]
        differing = measure.differing
        if differing - SIGMAS * measure.cut_noise < pool.threshold(packets):
            differing = max(differing - SIGMAS * measure.cut_noise, 0.0)
        link = self._link(report, hop, measure, pool.judge(packets, differing))
        full_margin = _FULL_MARGIN * measure.sent * self.spec.margin / self.spec.interval
        if link.status is Status.OK:
            reason = ""
        elif link.status is Status.INCONCLUSIVE:
            reason = messages.too_few(link)
        elif differing < link.threshold:
            reason = messages.pooled_fault(link, pool.differing, pool.packets)
        elif measure.own_slips >= max(full_margin, link.threshold):
            reason = messages.delayed(link)
        else:
            reason = messages.fault(link)
        return self._with_flows(report, hop, replace(link, reason=reason), measure)

    def _averaged(self, report: Report, hop: int, measure: LinkMeasure) -> LinkVerdict | None:
        if (average := self._averages[hop].fault(measure)) is None:
            return None
        link = self._link(report, hop, average, Status.FAULTY)
        return replace(link, reason=messages.averaged_fault(link))

    def _link(self, report: Report, hop: int, measure: LinkMeasure, status: Status) -> LinkVerdict:
        return LinkVerdict(
            self.spec.points[hop],
            self.spec.points[hop + 1],
            status,
            measure.kind if status is Status.FAULTY else None,
            measured=True,
            sent=measure.sent,
            missing=measure.missing,
            unexpected=measure.unexpected,
            threshold=self._sums[hop].threshold(report.layers[0].packets),
        )

    def _with_flows(
        self, report: Report, hop: int, link: LinkVerdict, measure: LinkMeasure
    ) -> LinkVerdict:
        near, far = report.layers[hop].flows, report.layers[hop + 1].flows
        if near is None or far is None:
            return link
        if link.status is Status.FAULTY and report.names is not None:
            evidence = explain(
                near,
                far,
                report.names,
                sent=link.sent,
                missing=link.missing,
                slack=measure.slipped,
                masked=measure.masked_slips,
                nat=self.spec.nat,
            )
            link = link.with_flows(evidence)
        return replace(
            link,
            same_flows=near.mix.same_flows(far.mix),
            same_bytes=near.mix.same_bytes(far.mix),
        )

    def _unmeasured(self, points: list[PointVerdict], hop: int) -> LinkVerdict:
        nearest_first = (points[0], points[hop], points[hop + 1], *reversed(points[:hop]))
        cause = next(point for point in nearest_first if point.state is not PointState.OK)
        return LinkVerdict(
            points[hop].name,
            points[hop + 1].name,
            Status.INCONCLUSIVE,
            reason=messages.excuse(cause),
        )

    def _raise_alarms(
        self, states: list[PointState], points: list[PointVerdict], links: list[LinkVerdict]
    ) -> None:
        """Only the first unmeasured point answers for it: it may have spoilt the others."""
        unmeasured = False
        for hop, (state, score) in enumerate(zip(states, self._scores, strict=True)):
            if unmeasured and state in _SELF_REPORTED:
                continue
            unmeasured = unmeasured or state is not PointState.OK
            upstream = max(hop - 1, 0)
            if (kind := score.note(state)) and links[upstream].status is not Status.FAULTY:
                link = replace(links[upstream], status=Status.FAULTY, kind=kind)
                links[upstream] = replace(link, reason=messages.alarm(link, points[hop]))


def _skewed_end(so_far: list[LinkMeasure | None], last: LinkMeasure) -> int | None:
    """The far end of the link where most of the noise arose, or None if that is unmeasured."""
    arose = [measure.own_cut_variance if measure else 0.0 for measure in so_far]
    if not all(so_far) and max(arose) < _MAIN_SHARE * last.cut_noise**2:
        return None
    return arose.index(max(arose)) + 1
