"""What one verdict holds against one place: the unit that incidents are made of."""

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass

from msgspec.structs import replace

from controller.history.model.incident import AGENT_SILENT, SOURCE_SILENT, Link, Period, Span
from controller.history.model.path_state import PathState
from controller.history.model.stored_verdict import StoredVerdict, stored_link
from pqm.findings.finding import OUTAGE
from pqm.judging.place import Place
from pqm.path.verdict import Verdict, faults, places
from pqm.protocol.verdict import Kind, LinkVerdict, Status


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
    suspect_nodes: Span = ()  # whose lies would look the same

    @property
    def only_silent(self) -> bool:
        link = self.link
        return link is None or (self.kind == Kind.SILENT and not (link.measured and link.missing))


def faults_of(
    judged: Iterable[tuple[Place, LinkVerdict]], ended: float, time: float, interval: float
) -> dict[Place, ObservedFault]:
    """Those of any verdict, which ended at `ended` by its own clock and is filed under `time`."""
    found = {}
    for place, whole in judged:
        if whole.status is Status.FAULTY:
            # A stored verdict lists only the worst flows, and the incident keeps the long list.
            link = stored_link(whole, time - ended)
            link = replace(link, flows=whole.flows, flows_complete=whole.flows_complete)
            span, kind = place.nodes, str(link.kind or Kind.MIXED)
            period = _outage_period(link, time) or (time - interval, time)
            found[place] = ObservedFault(
                "", span, span, kind, link.reason, time, interval, period, link
            )
    return found


def trouble_of(node: str, why: str, start: float, time: float, interval: float) -> ObservedFault:
    return ObservedFault("", (node,), (node,), AGENT_SILENT, why, time, interval, (start, time))


def on_path(state: PathState, sample: StoredVerdict, verdict: Verdict) -> list[ObservedFault]:
    """Measured links first, then unmeasured ones, then nodes; upstream first within each."""
    time, interval = sample.time, state.interval
    faulty = faults(verdict.points, verdict.links + verdict.stretches)
    observed = faults_of(places(verdict.points, faulty), verdict.ended, time, interval)
    found = []
    for after, fault in enumerate(observed.values(), 1):
        behind = (later.ends for later in faulty[after:] if later.upstream not in fault.span[:-1])
        nodes = verdict.suspects(fault.span)
        found.append(dataclasses.replace(fault, suspects=tuple(behind), suspect_nodes=nodes))
    found.sort(key=lambda fault: not (fault.link and fault.link.measured))
    for hop, point in enumerate(sample.points):
        if point.trouble:
            start = min([time - interval, *state.last_ok[hop : hop + 1]])
            fault = trouble_of(point.name, point.trouble, start, time, interval)
            found.append(dataclasses.replace(fault, suspect_nodes=verdict.accusers(hop)))
    return [dataclasses.replace(fault, path=state.name, points=state.points) for fault in found]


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
