"""The rules that group verdicts into incidents. No I/O."""

from collections import Counter
from dataclasses import dataclass

from msgspec.structs import replace

from controller.history.model.incident import Incident
from controller.history.model.path_state import PathState, Watch
from controller.history.model.stored_verdict import StoredVerdict, capped, stored_flow
from pqm.flows.evidence import FlowLoss
from pqm.protocol.verdict import Kind, LinkVerdict, Status

CLEAR_AFTER = 3  # ok intervals that close an incident
MEMORY = 30  # ok intervals after which a link's relapses are forgotten
FLOWS_PER_INCIDENT = 2000


@dataclass(frozen=True, slots=True)
class IncidentWithFlows:
    """An incident with its flows, which lists of incidents leave in the database."""

    incident: Incident
    flows: tuple[FlowLoss, ...] = ()


def watched(watch: Watch | None, link: LinkVerdict) -> Watch | None:
    """The watch on a link after one more interval. An inconclusive one changes nothing."""
    if link.status is Status.FAULTY:
        return Watch(link.ends, 0, max(watch.longest_lull, watch.quiet) if watch else 0)
    if watch is None or link.status is Status.INCONCLUSIVE:
        return watch
    return replace(watch, quiet=watch.quiet + 1) if watch.quiet < MEMORY else None


def needed_to_clear(watch: Watch) -> int:
    """A link that relapsed must outlast its longest lull, so an on-and-off fault does not flap."""
    return min(watch.longest_lull + CLEAR_AFTER, MEMORY)


def opened(state: PathState, link: LinkVerdict, sample: StoredVerdict) -> IncidentWithFlows:
    start = sample.time - state.interval
    return IncidentWithFlows(
        Incident(
            path=state.name, points=state.points, link=link.ends, start=start, last_fault=start
        )
    )


def silenced(state: PathState) -> IncidentWithFlows:
    start = state.received or state.since
    return IncidentWithFlows(
        Incident(path=state.name, points=state.points, link=None, start=start, last_fault=start)
    )


def closed(case: IncidentWithFlows, end: float, ending: str) -> IncidentWithFlows:
    return IncidentWithFlows(replace(case.incident, end=end, ending=ending), case.flows)


def grown(
    case: IncidentWithFlows, link: LinkVerdict, sample: StoredVerdict, interval: float
) -> IncidentWithFlows:
    """The case with one more faulty interval."""
    old = case.incident
    kinds = Counter(dict(old.kinds))
    kinds[str(link.kind or Kind.MIXED)] += 1
    behind = sample.links[[each.ends for each in sample.links].index(link.ends) + 1 :]
    suspects = [later.ends for later in behind if later.status is Status.FAULTY]
    incident = replace(
        old,
        start=min(old.start, sample.time - interval),
        last_fault=max(old.last_fault, sample.time),
        kinds=tuple(kinds.most_common()),
        reason=link.reason if sample.time >= old.last_fault else old.reason,
        suspects=tuple(dict.fromkeys([*old.suspects, *suspects])),
    )
    if link.measured:
        incident = replace(
            incident,
            sent=capped(old.sent + link.sent),
            missing=capped(old.missing + link.missing),
            unexpected=capped(old.unexpected + link.unexpected),
            threshold=old.threshold + link.threshold,
        )
    return _with_flows(IncidentWithFlows(incident, case.flows), link)


def _with_flows(case: IncidentWithFlows, link: LinkVerdict) -> IncidentWithFlows:
    if not link.flows_summary:
        return case
    by_key = {flow.key: flow for flow in case.flows}
    for flow in map(stored_flow, link.flows):
        by_key[flow.key] = _sum(by_key[flow.key], flow) if flow.key in by_key else flow
    flows = sorted(by_key.values(), key=lambda flow: -flow.missing)[:FLOWS_PER_INCIDENT]
    old = case.incident
    incident = replace(
        old,
        flow_count=len(flows),
        flows_complete=old.flows_complete and link.flows_complete and len(flows) == len(by_key),
        flows_summary=link.flows_summary if link.missing >= old.most_missing else old.flows_summary,
        most_missing=max(link.missing, old.most_missing),
        worst_flow=flows[0] if flows else None,
    )
    return IncidentWithFlows(incident, tuple(flows))


def _sum(a: FlowLoss, b: FlowLoss) -> FlowLoss:
    sums = a.missing + b.missing, a.sent + b.sent, a.sent_bytes + b.sent_bytes
    return FlowLoss(*a.key, *map(capped, sums))
