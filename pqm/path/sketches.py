"""One interval's verdicts on links and stretches, as far as its sketches can give them.

The source sketches its packets under every hop's key, so each hop's sketch gives that hop's
distance from the source (measure.py). A link's figure is the distance at its downstream end less
that at its upstream end. Quiet intervals are added up until they can tell (low_traffic.py), and so
are those with boundary skew (skew.py).

A point is *sound* in an interval if its distance is known well enough to judge by. Where a link
cannot be judged, the stretch between the nearest sound points is. Last, the two ends are compared
from their own layers alone. If they differ and nothing has been blamed yet, the stretch that
accounts for most of the difference is. So a point that cannot be judged only widens the blame.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from itertools import pairwise
from typing import TypeAlias

from msgspec.structs import replace

from pqm.delay import Delay
from pqm.judging import sentences
from pqm.judging.measure import LinkMeasure, PointMeasure
from pqm.path.distances import Measurer
from pqm.path.expected import ExpectedLoss
from pqm.path.stretch import StretchJudge
from pqm.protocol.report import Report
from pqm.protocol.spec import PathSpec
from pqm.protocol.verdict import Kind, LinkVerdict, PointState, Status

Ends: TypeAlias = tuple[int, int]  # the hops of a link or stretch

_MAIN_SHARE = 0.25  # of the noise: no link that made less than this is named as its origin
_MOST_OF_THE_LOSS = 0.8  # counts that put this share of it in one part of a stretch name that part
_KEPT = 0.9  # of a stretch's past figures in each interval, so that about ten intervals count


@dataclass(slots=True)
class Judged:
    """One interval's verdicts while they are being made."""

    points: list[PointMeasure | None]
    states: list[PointState]
    averaged: set[int] = field(default_factory=set)  # late points whose skew averages out
    sound: list[int] = field(default_factory=list)
    verdicts: dict[Ends, LinkVerdict] = field(default_factory=dict)
    measures: dict[Ends, LinkMeasure] = field(default_factory=dict)
    compared: bool = False  # whether the path's two ends were, by their own layers
    may_differ: float = 1.0  # the share of the packets by which they can at most

    in_flight: dict[int, float] = field(default_factory=dict)  # packets, by where they are due
    delays: dict[Ends, Delay] = field(default_factory=dict)  # of those that have no verdict

    def faulty(self) -> list[Ends]:
        return [ends for ends, link in self.verdicts.items() if link.status is Status.FAULTY]


class SketchJudge:
    def __init__(self, spec: PathSpec, live: bool) -> None:
        self._spec, self._live, self._last = spec, live, len(spec.points) - 1
        self._measurer, self._expected = Measurer(spec), ExpectedLoss(spec)
        self._stretches: dict[Ends, StretchJudge] = {}
        self._ends = StretchJudge(spec, 0, self._last, live)
        self._recent: dict[Ends, float] = defaultdict(float)  # differences beyond the fair share

    def stretch(self, near: int, far: int) -> StretchJudge:
        if (near, far) not in self._stretches:
            self._stretches[near, far] = StretchJudge(self._spec, near, far, self._live)
        return self._stretches[near, far]

    def judge(self, report: Report, in_flight: dict[int, float]) -> Judged:
        """A point that packets may still be on their way to is left to the running totals."""
        judged = Judged(self._measurer.points(report), [layer.state for layer in report.layers])
        judged.in_flight = in_flight
        if (last := judged.points[-1]) or not report.layers[0].packets:
            judged.may_differ = (
                last.distance.packets / max(report.layers[0].packets, 1) if last else 0
            )
        for hop in in_flight:
            judged.points[hop], judged.states[hop] = None, PointState.LATE
        judged.points = self._expected.excuse(report, judged.points)
        if judged.points[0] is None:
            return judged
        judged.sound = [
            0,
            *(h for h in range(1, self._last + 1) if self._is_sound(report, judged, h)),
        ]
        for hop in range(self._last):
            self._judge_link(report, judged, hop)
        for near, far in pairwise(judged.sound):
            self._judge_stretch(report, judged, near, far)
        if self._last > 1:
            self._compare_ends(report, judged)
        else:
            judged.compared = (0, 1) in judged.verdicts or 1 in judged.averaged
        for ends in judged.faulty():
            self.clear(ends)
        return judged

    def clear(self, blamed: Ends) -> None:
        """What has been blamed must not count again."""
        self._ends.threshold.clear()
        self._recent.clear()
        for (near, far), stretch in self._stretches.items():
            if near < blamed[1] and blamed[0] < far:
                stretch.threshold.clear()

    def _is_sound(self, report: Report, judged: Judged, hop: int) -> bool:
        measure = self.stretch(0, hop).measure(report, judged.points)
        return measure is not None and self.stretch(0, hop).can_judge(report, measure)

    def _judge_link(self, report: Report, judged: Judged, hop: int) -> None:
        ends, link = (hop, hop + 1), self.stretch(hop, hop + 1)
        if (measure := link.measure(report, judged.points)) is None:
            return
        judged.measures[ends] = measure
        if (end := link.end_without_margin(report, measure)) is not None:
            judged.states[end] = PointState.RESTARTED
            return
        packets = report.layers[0].packets
        averaged = link.threshold.add_to_average(packets, measure)
        if link.threshold.is_clear(packets, measure):
            judged.verdicts[ends] = link.judge(report, measure)
            return
        end = _skewed_end([judged.measures.get((h, h + 1)) for h in range(hop + 1)], measure)
        if end is not None:
            if averaged and judged.states[end] is PointState.OK:
                judged.averaged.add(end)
            elif not averaged:
                judged.averaged.discard(end)
            judged.states[end] = PointState.LATE
        if averaged and (fault := link.threshold.judge_average(packets, measure)):
            judged.verdicts[ends] = fault
            del judged.measures[ends]  # the figures are not this interval's

    def _judge_stretch(self, report: Report, judged: Judged, near: int, far: int) -> None:
        inside = [judged.verdicts.get((hop, hop + 1)) for hop in range(near, far)]
        if far - near == 1 or all(inside) or any(v and v.status is Status.FAULTY for v in inside):
            return
        stretch = self.stretch(near, far)
        measure = stretch.measure(report, judged.points)
        if measure and stretch.can_judge(report, measure):
            self._keep(report, judged, (near, far), stretch.judge(report, measure), measure)

    def _compare_ends(self, report: Report, judged: Judged) -> None:
        ends, packets = self._ends, report.layers[0].packets
        measure = ends.measure(report, judged.points)
        if (
            judged.faulty()
            or measure is None
            or ends.end_without_margin(report, measure) is not None
        ):
            return
        averaged = ends.threshold.add_to_average(packets, measure)
        clear = ends.threshold.is_clear(packets, measure)
        judged.compared = clear or averaged
        if clear:
            whole: LinkVerdict | None = ends.judge(report, measure)
        else:
            whole = ends.threshold.judge_average(packets, measure) if averaged else None
        pieces = self._note_pieces(report, judged)
        if whole and whole.status is Status.FAULTY:
            worst = max(pieces, key=self._recent.__getitem__)
            if worst != (0, self._last):
                part = self.stretch(*worst).threshold.figures(Status.FAULTY, packets, pieces[worst])
                whole = replace(part, kind=whole.kind, reason=sentences.part_of(whole))
            judged.verdicts[worst] = whole

    def _note_pieces(self, report: Report, judged: Judged) -> dict[Ends, LinkMeasure]:
        """The stretches between sound points, which together make the path."""
        self._recent = defaultdict(float, {k: _KEPT * v for k, v in self._recent.items()})
        pieces = {}
        for near, far in pairwise(sorted({*judged.sound, self._last})):
            measure = self.stretch(near, far).measure(report, judged.points)
            assert measure
            pieces[near, far] = measure
            fair = report.layers[0].packets * self._spec.alpha * (far - near) / self._last
            change = measure.far.distance.packets - measure.near.distance.packets
            lost = measure.far.shortfall - measure.near.shortfall - measure.slipped
            most = measure.differing if measure.by_counts else max(change, lost)
            self._recent[near, far] += max(most - fair, 0.0)
        return pieces

    def _keep(
        self, report: Report, judged: Judged, ends: Ends, link: LinkVerdict, measure: LinkMeasure
    ) -> None:
        """Points without a usable sketch may still have counts, and so place a stretch's loss."""
        if link.kind is Kind.DROP and not measure.expected:
            counted = [
                h
                for h in range(ends[0], ends[1] + 1)
                if judged.states[h] is PointState.OK or h in judged.averaged or h in ends
            ]
            for near, far in pairwise(counted):
                sent = report.layers[near].packets
                lost = sent - report.layers[far].packets
                if (near, far) != ends and lost >= _MOST_OF_THE_LOSS * link.missing > 0:
                    names = {
                        "upstream": self._spec.points[near],
                        "downstream": self._spec.points[far],
                    }
                    link = replace(link, **names, sent=sent, missing=min(lost, link.missing))
                    judged.verdicts[near, far] = replace(link, reason="")
                    return
        judged.verdicts[ends], judged.measures[ends] = link, measure


def _skewed_end(so_far: list[LinkMeasure | None], last: LinkMeasure) -> int | None:
    """The far end of the link where most of the noise arose, or None if that is unmeasured."""
    arose = [measure.own_cut_variance if measure else 0.0 for measure in so_far]
    if not all(so_far) and max(arose) < _MAIN_SHARE * last.cut_noise**2:
        return None
    return arose.index(max(arose)) + 1
