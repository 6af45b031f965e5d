"""How an incident grows with each fault, and when each of its paths is clear of it. No I/O."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce

from msgspec.structs import replace

from controller.history.model.causes import inside
from controller.history.model.fault import ObservedFault
from controller.history.model.incident import (
    MOST_FINDINGS,
    SOURCE_SILENT,
    Incident,
    Kinds,
    Part,
    Period,
    largest_first,
)
from controller.history.model.path_state import PathState
from controller.history.model.place_state import why_clear
from controller.history.model.stored_verdict import capped, stored_flow
from pqm.findings.finding import OUTAGE, merged
from pqm.flows.evidence import FlowLoss
from pqm.protocol.drops import add_causes
from pqm.protocol.verdict import Kind, LinkVerdict, PointState

FLOWS_PER_INCIDENT = 2000


@dataclass(frozen=True, slots=True)
class IncidentWithFlows:
    """An incident with its flows, which lists of incidents leave in the database."""

    incident: Incident
    flows: tuple[FlowLoss, ...] = ()


def recovered(incident: Incident, state: PathState) -> tuple[Incident, str]:
    """The incident after the path's latest verdict, and why the path is now clear, if it is."""
    parts, why = [], ""
    for part in incident.parts:
        if part.path == state.name and not part.clear and (words := _over(incident, part, state)):
            part, why = replace(part, clear=True), words
            if incident.about_an_agent and state.latest and state.received:
                back = state.latest.time - state.interval if part.kinds else state.received
                incident = replace(incident, last_fault=max(incident.last_fault, back))
        parts.append(part)
    return replace(incident, parts=tuple(parts)), why


def _over(incident: Incident, part: Part, state: PathState) -> str:
    assert state.latest
    if not incident.about_an_agent and len(part.span) > 1:
        return why_clear(incident.place, state.lulls(part.span))
    point = state.latest.points[state.points.index(part.span[-1])]
    if point.trouble:
        return ""
    if not part.kinds:
        return "the source reports again"
    return "the agent reports again" if point.state is PointState.OK else ""


def without(incident: Incident, path: str) -> Incident:
    """The incident, no longer held open by that path."""
    parts = (replace(p, clear=True) if p.path == path else p for p in incident.parts)
    return replace(incident, parts=tuple(parts))


def opened(fault: ObservedFault) -> Incident:
    span, start = fault.span, fault.period[0]
    blank = Incident(path=fault.path, points=fault.points, link=None, start=start, last_fault=start)
    blank = replace(blank, place_key=fault.place)
    if len(span) == 1:
        return replace(blank, node=span[0] or None)
    return replace(blank, link=(span[0], span[-1]), via=span[1:-1])


def grown(old: Incident, fault: ObservedFault, present: bool) -> Incident:
    """The incident with one more faulty interval. A `present` one holds it open."""
    parts = _with_part(old, fault, present)
    same_sort = old.about_an_agent == (fault.link is None)
    newest = fault.time >= old.last_fault and same_sort
    incident = replace(
        old,
        parts=parts,
        kinds=_most([old.kinds, *(part.kinds for part in parts if part.path == fault.path)]),
        reason=(fault.reason or old.reason) if newest else (old.reason or fault.reason),
        suspects=tuple(dict.fromkeys([*old.suspects, *fault.suspects])),
        suspect_nodes=tuple(dict.fromkeys([*old.suspect_nodes, *fault.suspect_nodes])),
    )
    if fault.only_silent:
        incident = replace(incident, unheard=_spanning(old.unheard, fault.period))
    else:
        incident = replace(incident, seen=_spanning(old.seen, fault.period))
    if (link := fault.link) and link.measured:
        # A black hole is found only after several tries, whose packets belong to the incident.
        tries = [each.packets or 0 for each in link.findings if each.kind != OUTAGE]
        earlier = max(0, sum(tries) - old.missing - link.missing)
        incident = replace(
            incident,
            sent=capped(old.sent + link.sent + earlier),
            missing=capped(old.missing + link.missing + earlier),
            unexpected=capped(old.unexpected + link.unexpected),
            threshold=old.threshold + link.threshold,
            sent_counts_only=capped(old.sent_counts_only + link.sent * link.counts_only),
            causes=add_causes([*old.causes, *link.causes]),
            unadmitted=capped(old.unadmitted + link.unadmitted),
        )
    if link and link.delay and link.kind is Kind.DELAY:
        incident = replace(incident, rise_ms=max(old.rise_ms, link.delay.rise_ms))
    return _timed(incident, fault.interval)


def absorbing(incident: Incident, silent: Incident) -> Incident:
    """The incident with the paths of another, which knows of nothing but silence."""
    return replace(
        incident,
        parts=incident.parts + silent.parts,
        kinds=_most([incident.kinds, silent.kinds]),
        start=min(incident.start, silent.start),
        unheard=_spanning(incident.unheard, (silent.start, silent.last_fault)),
    )


def _with_part(incident: Incident, fault: ObservedFault, present: bool) -> tuple[Part, ...]:
    parts, on_link = list(incident.parts), len(fault.span) > 1
    own = (n for n, p in enumerate(parts) if p.path == fault.path and (len(p.span) > 1) == on_link)
    place = next(own, len(parts))
    if place == len(parts):
        wider = not incident.about_an_agent and inside(incident.span, fault.span)
        parts.append(Part(fault.path, incident.span if wider else fault.span, clear=True))
    part, kinds = parts[place], Counter(dict(parts[place].kinds))
    if fault.kind != SOURCE_SILENT:
        kinds[fault.kind] += 1
    findings = reduce(merged, fault.link.findings if fault.link else (), list(part.findings))
    parts[place] = Part(
        part.path,
        part.span if inside(part.span, fault.points) else fault.span,  # its points were changed
        part.clear and not present,
        tuple(kinds.most_common()),
        tuple(largest_first(findings)[:MOST_FINDINGS]),
    )
    return tuple(parts)


def _most(each: Iterable[Kinds]) -> Kinds:
    most: Counter[str] = Counter()
    for kinds in each:
        most |= Counter(dict(kinds))
    return tuple(most.most_common())


def _spanning(known: Period | None, new: Period) -> Period:
    return (min(known[0], new[0]), max(known[1], new[1])) if known else new


def _timed(incident: Incident, interval: float) -> Incident:
    """Silence is timed in whole intervals, so within one of them an outage's own times prevail."""
    seen = incident.seen or incident.unheard
    assert seen
    start, end = _spanning(incident.unheard, seen)
    if any(each.kind == OUTAGE for part in incident.parts for each in part.findings):
        start = seen[0] if seen[0] - start <= interval else start
        end = seen[1] if end - seen[1] <= interval else end
    return replace(incident, start=start, last_fault=end)


def with_flows(case: IncidentWithFlows, link: LinkVerdict) -> IncidentWithFlows:
    every = summed_flows([*case.flows, *map(stored_flow, link.flows)])
    flows = every[:FLOWS_PER_INCIDENT]
    old = case.incident
    incident = replace(
        old,
        flow_count=len(flows),
        flows_complete=old.flows_complete and link.flows_complete and len(flows) == len(every),
        flows_summary=link.flows_summary if link.missing >= old.most_missing else old.flows_summary,
        most_missing=max(link.missing, old.most_missing),
        worst_flow=flows[0] if flows else None,
    )
    return IncidentWithFlows(incident, tuple(flows))


def summed_flows(flows: Iterable[FlowLoss]) -> list[FlowLoss]:
    """Each flow once, the worst first."""
    by_key: dict[object, FlowLoss] = {}
    for flow in flows:
        by_key[flow.key] = _sum(by_key[flow.key], flow) if flow.key in by_key else flow
    return sorted(by_key.values(), key=lambda flow: -flow.missing)


def _sum(a: FlowLoss, b: FlowLoss) -> FlowLoss:
    sums = a.missing + b.missing, a.sent + b.sent, a.sent_bytes + b.sent_bytes
    return FlowLoss(*a.key, *map(capped, sums))
