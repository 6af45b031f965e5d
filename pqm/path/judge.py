"""From one path's reports to its verdicts.

The problem: say which link failed, from layers that any point between the ends may have made up or
withheld, and though an outage removes the very markers and reports that would show it.

The method, for each report: fill in the layers that the onion lacks from the agents' own statuses.
Judge links and stretches by their sketches (sketches.py). Look for black holes (findings.py), and
name the flows that suffered (flows.py). Count the loss that no sketch covered from the running
totals (gaps.py). Give outages their times (outages.py), and links their delay (delay.py). Then see
what a lasting silence or unmeasured point means (evasion.py).

What always holds: the figure of a link between two honest points comes from their layers alone, and
whether the path lost more than β, or is delayed, comes from the layers of its two ends alone. So a
liar can move the blame only among the stretches that touch it, and can hide nothing.
"""

import contextlib
from collections.abc import Sequence
from dataclasses import replace as changed

import msgspec
from msgspec.structs import replace

from pqm.judging.baseline import Floor
from pqm.judging.place import Place
from pqm.path import messages
from pqm.path.delay import DelayWatch, RoundTrips
from pqm.path.evasion import EvasionWatch
from pqm.path.expected import explained
from pqm.path.findings import FindingWatch
from pqm.path.flows import add_flows
from pqm.path.losses import LossWatch
from pqm.path.sketches import Ends, Judged, SketchJudge
from pqm.path.source import SourceWatch
from pqm.path.verdict import Verdict, conclude, faults
from pqm.protocol.report import Report, fits
from pqm.protocol.spec import PathSpec
from pqm.protocol.status import NO_MARKER, AgentStatus
from pqm.protocol.verdict import Kind, LinkVerdict, PointState, PointVerdict, Status

_NOT_IN_THE_ONION = (PointState.SILENT, PointState.FORGED, PointState.UNKNOWN)
_MEMORY = msgspec.msgpack.Decoder(tuple[bytes, list[tuple[Floor | None, float]]])


class Judge:
    """Give it each report once, in order. `memory` lets it carry on from another judge."""

    def __init__(
        self,
        spec: PathSpec,
        live: bool = True,
        memory: bytes = b"",
        round_trips: RoundTrips | None = None,
    ) -> None:
        self.spec = spec
        self._sketches = SketchJudge(spec, live)
        totals, baselines = b"", list[tuple[Floor | None, float]]()
        with contextlib.suppress(msgspec.DecodeError):
            totals, baselines = _MEMORY.decode(memory)
        self._losses = LossWatch(spec, totals)
        self._delays = DelayWatch(spec, round_trips)
        self._delays.recall(baselines)
        self._live = live
        self._findings = FindingWatch(spec, self._sketches)
        self._evasion = EvasionWatch(spec)
        self._source = SourceWatch(spec)

    @property
    def memory(self) -> bytes:
        return msgspec.msgpack.encode((self._losses.remember(), self._delays.remember()))

    def judge(self, onion: Report, statuses: Sequence[AgentStatus] = ()) -> Verdict:
        """`statuses` are those that came lately, of any interval."""
        report, heard = self._completed(onion, statuses)
        judged = self._sketches.judge(report, self._delays.observe(report))
        self._findings.add_to(judged, report)
        add_flows(judged, report, self.spec.nat, self._live)
        for ends, link in judged.verdicts.items():
            judged.verdicts[ends] = explained(self.spec, report, ends, link)
        for ends in self._losses.add_to(judged, report, statuses):
            self._sketches.clear(ends)
        self._delays.add_to(judged, report)
        points = self._points(onion, report, judged)
        told = self._source.observe(report, judged, points)
        for (near, far), link in judged.verdicts.items():
            place = Place.along(self.spec.points[near : far + 1])
            judged.verdicts[near, far] = messages.worded(place, link)
        alarms = {} if told.excuses_silence else self._evasion.alarms(report, judged, points, heard)
        _add_alarms(judged, points, alarms)
        links = [_link(judged, points, hop) for hop in range(len(points) - 1)]
        stretches = [
            link for (near, far), link in sorted(judged.verdicts.items()) if far > near + 1
        ]
        status, reason = conclude(faults(points, links + stretches) or links, points[0].packets)
        if status is Status.OK and not judged.compared:
            status, reason = Status.INCONCLUSIVE, messages.not_compared(self.spec.points)
        if status is not Status.FAULTY:
            reason = told.reason or _unjudged(reason, points, stretches)
        return Verdict(
            self.spec.name,
            report.run,
            report.interval,
            report.ended,
            status,
            reason,
            tuple(links),
            tuple(points),
            tuple(stretches),
            told.remark,
            told.reroute,
        )

    def _completed(
        self, report: Report, statuses: Sequence[AgentStatus]
    ) -> tuple[Report, set[int]]:
        """The report with the layers that statuses supply, and the hops whose agents are heard."""
        layers, heard = list(report.layers), set()
        references = report.layers[0].sketches
        for status in statuses:
            hop, same = status.hop, (status.run, status.interval) == (report.run, report.interval)
            if report.layers[hop].state not in _NOT_IN_THE_ONION:
                continue
            if same:
                layer = status.layer(self.spec)
                if not references or fits(references[hop - 1], layer):
                    layers[hop] = layer
            elif status.interval == NO_MARKER and layers[hop].state in _NOT_IN_THE_ONION:
                layers[hop] = changed(layers[hop], surroundings=status.body.surroundings)
            if same or status.interval == NO_MARKER:
                heard.add(hop)
        return changed(report, layers=tuple(layers)), heard

    def _points(self, onion: Report, report: Report, judged: Judged) -> list[PointVerdict]:
        """Where the onion broke off stays evidence, whatever a status says."""
        points = []
        for hop, (name, layer) in enumerate(zip(self.spec.points, report.layers, strict=True)):
            state = onion.layers[hop].state
            if state not in (PointState.SILENT, PointState.FORGED):
                state = judged.states[hop]
            points.append(PointVerdict(name, state, layer.packets, layer.bytes, layer.ring_drops))
        return points


def _add_alarms(judged: Judged, points: list[PointVerdict], alarms: dict[Ends, Kind]) -> None:
    faulty = judged.faulty()
    for (near, far), kind in alarms.items():
        lossy = any(start < far and near < end for start, end in faulty)
        if kind is Kind.FORGED or not lossy:  # a loss says more than the silence in it
            link = judged.verdicts.get((near, far)) or _unmeasured(points, near)
            link = replace(link, downstream=points[far].name, status=Status.FAULTY, kind=kind)
            judged.verdicts[near, far] = replace(link, reason=messages.alarm(link, points[far]))


def _link(judged: Judged, points: list[PointVerdict], hop: int) -> LinkVerdict:
    link = judged.verdicts.get((hop, hop + 1)) or _unmeasured(points, hop)
    return replace(link, delay=judged.delays.get((hop, hop + 1), link.delay))


def _unmeasured(points: list[PointVerdict], hop: int) -> LinkVerdict:
    nearest_first = (points[0], points[hop], points[hop + 1], *reversed(points[:hop]))
    causes = (point for point in nearest_first if point.state is not PointState.OK)
    cause = next(causes, replace(points[hop + 1], state=PointState.LATE))
    ends = points[hop].name, points[hop + 1].name
    return LinkVerdict(*ends, Status.INCONCLUSIVE, reason=messages.unmeasured(cause))


def _unjudged(reason: str, points: list[PointVerdict], stretches: list[LinkVerdict]) -> str:
    reason = next((point.trouble for point in points if point.trouble), reason)
    healthy = next((each for each in stretches if each.status is Status.OK), None)
    return messages.vouched(reason, healthy) if healthy else reason
