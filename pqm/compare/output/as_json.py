"""A comparison as JSON. docs/compare.md lists the fields, which scripts rely on."""

from dataclasses import asdict
from typing import Any

from pqm.compare.result import Comparison
from pqm.protocol.verdict import LinkVerdict

MAX_FLOWS = 1000  # listed for one link


def document(comparison: Comparison) -> dict[str, Any]:
    return {
        "verdict": comparison.status,
        "reason": comparison.reason,
        "points": [asdict(point) for point in comparison.points],
        "links": [_link(link) for link in comparison.links],
        "left_out": [asdict(entry) for entry in comparison.left_out],
        "one_sided": [asdict(lane) for lane in comparison.one_sided],
        "notes": comparison.notes,
        "warnings": comparison.warnings,
        "saved": [asdict(file) for file in comparison.saved],
    }


def _link(link: LinkVerdict) -> dict[str, Any]:
    flows = link.flows.flows if link.flows else ()
    return {
        "from": link.upstream,
        "to": link.downstream,
        "status": link.status,
        "kind": link.kind,
        "reason": link.reason,
        "sent": link.sent,
        "missing": link.missing,
        "unexpected": link.unexpected,
        "threshold": round(link.threshold, 2),
        "same_flows": _rounded(link.same_flows),
        "same_bytes": _rounded(link.same_bytes),
        "flows": [asdict(flow) for flow in flows[:MAX_FLOWS]],
        "flows_summary": link.flows and link.flows.summary,
        "flows_complete": link.flows and link.flows.complete and len(flows) <= MAX_FLOWS,
    }


def _rounded(similarity: float | None) -> float | None:
    return None if similarity is None else round(similarity, 4)
