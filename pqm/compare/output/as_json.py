"""A comparison as JSON. docs/compare.md lists the fields, which scripts rely on."""

from dataclasses import asdict
from typing import Any

from pqm.compare.result import Comparison, LinkDetails
from pqm.protocol.verdict import LinkVerdict

MAX_FLOWS = 1000  # listed for one link


def document(comparison: Comparison) -> dict[str, Any]:
    return {
        "verdict": comparison.status,
        "reason": comparison.reason,
        "points": [asdict(point) for point in comparison.points],
        "links": list(map(_link, comparison.links, comparison.details)),
        "left_out": [asdict(entry) for entry in comparison.left_out],
        "one_sided": [asdict(entry) for entry in comparison.one_sided],
        "notes": comparison.notes,
        "warnings": comparison.warnings,
        "saved": [asdict(file) for file in comparison.saved],
    }


def _link(link: LinkVerdict, details: LinkDetails) -> dict[str, Any]:
    not_looked_at = {} if link.flows_summary else {"flows_summary": None, "flows_complete": None}
    explained = {
        "observations": [each.document() for each in details.observations],
        "timeline": asdict(details.timeline) if details.timeline else None,
    }
    return link.shortened(MAX_FLOWS).document() | not_looked_at | explained
