"""The JSON that the API, the webhook and the command line give. Times are Unix seconds."""

from typing import Any

from msgspec.structs import asdict

from controller.history.model.gaps import Gap
from controller.history.model.incident import Incident
from controller.history.model.path_status import PathStatus
from controller.history.model.rollups import Summary
from controller.history.model.stored_verdict import StoredVerdict
from controller.history.model.values import Event
from pqm.judging.place import PlaceKind
from pqm.protocol.verdict import LinkVerdict

Document = dict[str, Any]


def path_document(status: PathStatus) -> Document:
    state, latest = status.state, status.state.latest
    return {
        "name": state.name,
        "status": status.status,
        "link": status.link,
        "reason": status.reason,
        "since": status.since,
        "last_report": state.received,
        "interval": latest.interval if latest else None,
        "interval_seconds": state.interval,
        "payload": state.payload,
        "incidents": [incident.id for incident in status.incidents],
        "points": list(map(asdict, latest.points))
        if latest
        else [{"name": name, "state": "unknown"} for name in state.points],
        "links": list(map(LinkVerdict.document, latest.links + latest.stretches))
        if latest
        else [{"from": a, "to": b, "status": "inconclusive"} for a, b in state.links],
        "notice": (latest.remark if latest else "") or None,
        "gaps": list(map(gap_document, state.gaps)),
    }


def gap_document(gap: Gap) -> Document:
    return {
        "run": f"{gap.run:016x}",
        "first": gap.first,
        "last": gap.last,
        "reports": gap.reports,
        "start": gap.start,
        "end": gap.end,
    }


def verdict_document(sample: StoredVerdict) -> Document:
    blamed = sample.blamed
    return {
        "interval": sample.interval,
        "run": f"{sample.run:016x}",  # as a number, JavaScript would round it
        "time": sample.time,
        "ended": sample.ended,
        "verdict": sample.status.value,
        "link": blamed.ends if blamed else None,
        "reason": sample.reason,
        "points": list(map(asdict, sample.points)),
        "links": list(map(LinkVerdict.document, sample.links + sample.stretches)),
        "notice": sample.remark or None,
    }


def incident_document(incident: Incident) -> Document:
    place = incident.place
    return {
        "id": incident.id,
        "path": incident.path or None,
        "paths": incident.paths,
        "link": incident.link,
        "via": incident.via,
        "node": incident.node,
        "wire": place.label if place.kind is PlaceKind.WIRE else None,
        "suspect_nodes": incident.suspect_nodes,
        "kind": incident.kind,
        "open": incident.end is None,
        "silenced": incident.silenced,
        "start": incident.start,
        "end": incident.end,
        "summary": incident.sentence,
        "reason": incident.reason,
        "ending": incident.ending or None,
        "intervals": incident.intervals,
        "kinds": dict(incident.kinds),
        "rise_ms": incident.rise_ms or None,
        "sent": incident.sent,
        "missing": incident.missing,
        "unexpected": incident.unexpected,
        "counts_only": incident.counts_only,
        "findings": [finding.document() for finding in incident.findings],
        "causes": [cause.document() for cause in incident.told_causes],
        "unadmitted": incident.unadmitted,
        "next_steps": incident.next_steps,
        "advice": [{"text": words, "setting": line} for words, line in incident.advice],
        "also_suspect": incident.suspects,
        "flow_count": incident.flow_count,
        "flows_complete": incident.flows_complete,
        "flows_summary": incident.flows_summary,
    }


def column_document(column: Summary) -> Document:
    """Some time of one wire's or router's history. The shares are those of its worst interval."""
    (link,) = column.links
    return {
        "start": column.start,
        "end": column.end,
        **{name: getattr(link, name) for name in ("ok", "faulty", "inconclusive")},
        "differing": link.differing,
        "threshold": link.threshold,
        "delay": link.delay.document() if link.delay else None,
    }


def event_document(time: float, event: Event) -> Document:
    return {
        "time": time,
        "kind": event.kind,
        "path": event.path or None,
        "point": event.point or None,
        "to_path": event.to_path or None,
        "summary": event.text,
    }
