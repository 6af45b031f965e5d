"""What the source says of its own router: a link down, a reroute, or nothing selected."""

from dataclasses import dataclass

from msgspec.structs import replace

from pqm.judging.outages import OutageLog, Pauses, find_link_down
from pqm.judging.unmeasured import ALARM_AT
from pqm.path import messages
from pqm.path.sketches import Judged
from pqm.protocol.report import Report
from pqm.protocol.spec import PathSpec
from pqm.protocol.verdict import Kind, LinkVerdict, PointVerdict, Status


@dataclass(frozen=True, slots=True)
class SourceNews:
    reason: str = ""  # for the path, unless it is faulty
    remark: str = ""
    reroute: str = ""
    excuses_silence: bool = False


class SourceWatch:
    def __init__(self, spec: PathSpec) -> None:
        self._spec = spec
        self._rate = 0.0  # packets a second, before the link went down
        self._outages = OutageLog()
        self._detour = ""
        self._astray_for = 0  # intervals in which only the markers took a detour

    def observe(self, report: Report, judged: Judged, points: list[PointVerdict]) -> SourceNews:
        """It adds an outage to `judged`, and trouble to `points`."""
        source, name = report.layers[0], self._spec.points[0]
        said, before = source.surroundings, self._detour
        self._detour = said.detour
        self._astray_for = self._astray_for + 1 if said.detour and source.packets else 0
        if said.link_down:
            self._add_outage(report, judged)
        elif source.sketches:
            self._rate = source.packets / self._spec.interval
        if self._astray_for >= ALARM_AT:
            points[0] = replace(points[0], trouble=messages.markers_astray(name, said.detour))
            return SourceNews(excuses_silence=True)
        if said.detour:
            text = messages.rerouted(name, said.detour)
            return SourceNews(text, text, text if said.detour != before else "", True)
        remark = messages.nothing_selected(name, said) if said.unselected else ""
        healthy = len(judged.sound) == len(points)
        return SourceNews(
            remark if healthy else "", remark, messages.returned(name) if before else ""
        )

    def _add_outage(self, report: Report, judged: Judged) -> None:
        if (totals := report.layers[0].totals) is None:
            return
        window = report.ended - self._spec.interval, report.ended
        outage = find_link_down(Pauses.of([totals], totals, report.ended), window, self._rate)
        if outage is None:
            return
        findings = tuple(self._outages.tell(0, [outage], faulty=True))
        near, far = self._spec.points[:2]
        link = judged.verdicts.get((0, 1)) or LinkVerdict(near, far, Status.FAULTY)
        link = replace(link, status=Status.FAULTY, kind=Kind.DROP, findings=findings)
        judged.verdicts[0, 1] = replace(link, reason=messages.link_down(near))
