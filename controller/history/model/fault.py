"""What one verdict holds against one link, stretch or node: the unit that incidents are made of."""

from dataclasses import dataclass

from msgspec.structs import replace

from controller.history.model.incident import AGENT_SILENT, SOURCE_SILENT, Link, Period, Span
from controller.history.model.path_state import PathState
from controller.history.model.stored_verdict import StoredVerdict
from pqm.findings.finding import OUTAGE
from pqm.path.verdict import Verdict, faults
from pqm.protocol.verdict import Kind, LinkVerdict


@dataclass(frozen=True, slots=True)
class ObservedFault:
    path: str
    points: tuple[str, ...]
    span: Span
    kind: str
    reason: str
    time: float  # of its verdict
    interval: float  # the path's, in seconds
    period: Period  # for which it lasted, as nearly as is known
    link: LinkVerdict | None = None  # its figures, flows and findings
    suspects: tuple[Link, ...] = ()
    counted_at: float | None = None  # the time of a later verdict that has counted its loss
    place: str = ""  # the wire or router of a network
    suspect_nodes: Span = ()

    @property
    def only_silent(self) -> bool:
        link = self.link
        return link is None or (self.kind == Kind.SILENT and not (link.measured and link.missing))


def faults_of(state: PathState, sample: StoredVerdict, verdict: Verdict) -> list[ObservedFault]:
    """Measured links first, then unmeasured ones, then nodes; upstream first within each."""
    name, points, time, interval = state.name, state.points, sample.time, state.interval
    stored = faults(sample.points, sample.links + sample.stretches)
    judged = faults(verdict.points, verdict.links + verdict.stretches)
    found = []
    for place, (link, whole) in enumerate(zip(stored, judged, strict=True)):
        # A stored verdict lists only the worst flows, and the incident keeps the long list.
        link = replace(link, flows=whole.flows, flows_complete=whole.flows_complete)
        span, kind = sample.span(link), str(link.kind or Kind.MIXED)
        period = _outage_period(link, time) or (time - interval, time)
        behind = (later for later in stored[place + 1 :] if later.upstream not in span[:-1])
        suspects = tuple(later.ends for later in behind)
        found.append(
            ObservedFault(
                name, points, span, kind, link.reason, time, interval, period, link, suspects
            )
        )
    found.sort(key=lambda fault: not (fault.link and fault.link.measured))
    for hop, point in enumerate(sample.points):
        if why := point.trouble:
            period = min([time - interval, *state.last_ok[hop : hop + 1]]), time
            found.append(
                ObservedFault(
                    name, points, (point.name,), AGENT_SILENT, why, time, interval, period
                )
            )
    return found


def silence_of(state: PathState, now: float) -> ObservedFault:
    start, source = state.received or state.since, state.points[:1]
    return ObservedFault(
        state.name, state.points, source, SOURCE_SILENT, "", now, state.interval, (start, start)
    )


def _outage_period(link: LinkVerdict, time: float) -> Period | None:
    outages = [
        (finding.start, time if finding.end is None else finding.end)
        for finding in link.findings
        if finding.kind == OUTAGE and finding.start is not None
    ]
    return (min(s for s, _ in outages), max(e for _, e in outages)) if outages else None
