"""Adds to an interval's verdicts the black holes that findings/detector.py is sure of."""

from pqm.findings.detector import Detector, Found, LinkInterval
from pqm.judging.findings import with_findings
from pqm.judging.measure import LinkMeasure
from pqm.path.expected import SuspectScreen
from pqm.path.sketches import Ends, Judged, SketchJudge
from pqm.protocol.report import Report
from pqm.protocol.spec import PathSpec
from pqm.protocol.verdict import Status

# A stretch whose inner points gave their flows waits this many lossy intervals for one of its links
# to show the same, which has less other loss and so is as a rule the first.
_WAIT_FOR_A_LINK = 2


class FindingWatch:
    def __init__(self, spec: PathSpec, sketches: SketchJudge) -> None:
        self._spec, self._sketches = spec, sketches
        self._detectors: dict[Ends, Detector] = {}
        self._screens: dict[Ends, SuspectScreen] = {}
        self._waited: dict[Ends, int] = {}

    def add_to(self, judged: Judged, report: Report) -> None:
        watched = [each.ends for each in report.suspects]
        placed: list[Ends] = []
        for suspects in sorted(report.suspects, key=lambda each: each.ends[1] - each.ends[0]):
            near, far = ends = suspects.ends
            if not 0 <= near < far < len(report.layers):
                continue
            measure = self._sketches.stretch(near, far).measure(report, judged.points)
            if measure is None:
                continue
            detector = self._detectors.setdefault(ends, Detector(self._spec.interval))
            screen = self._screens.setdefault(ends, SuspectScreen())
            unexpected = screen.unexpected(report.interval, suspects, measure)
            found = detector.judge(_interval(report, ends, measure), unexpected)
            if not found.findings or _any_inside(ends, placed + judged.faulty()):
                self._waited.pop(ends, None)
                continue
            self._waited[ends] = self._waited.get(ends, 0) + bool(found.missing)
            if self._waited[ends] > _WAIT_FOR_A_LINK or not _any_inside(ends, watched):
                placed.append(ends)
                self._place(judged, report, ends, measure, found)

    def _place(
        self, judged: Judged, report: Report, ends: Ends, measure: LinkMeasure, found: Found
    ) -> None:
        link = judged.verdicts.get(ends)
        if link is None:
            threshold = self._sketches.stretch(*ends).threshold
            link = threshold.figures(Status.INCONCLUSIVE, report.layers[0].packets, measure)
            if not self._spec.findings and ends[1] == ends[0] + 1:
                return  # the link is unmeasured, and says why
            judged.measures[ends] = measure
        judged.verdicts[ends] = with_findings(
            link, found.findings, self._spec.findings, found.missing
        )


def _any_inside(ends: Ends, others: list[Ends]) -> bool:
    return any(other != ends and ends[0] <= other[0] and other[1] <= ends[1] for other in others)


def _interval(report: Report, ends: Ends, measure: LinkMeasure) -> LinkInterval:
    near, far = (report.layers[hop] for hop in ends)
    return LinkInterval(
        report.interval,
        report.ended,
        near.packets,
        near.packets - far.packets - measure.expected,
        max(measure.slipped, measure.masked_slips),
        near.sizes,
        far.sizes,
    )
