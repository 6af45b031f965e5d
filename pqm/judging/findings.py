"""When a finding makes a place faulty."""

from collections.abc import Sequence

from msgspec.structs import replace

from pqm.findings.finding import Finding
from pqm.protocol.verdict import Kind, LinkVerdict, Status


def with_findings(
    figures: LinkVerdict, findings: Sequence[Finding], decisive: bool, missing: int = 0
) -> LinkVerdict:
    """With `decisive`, the place is faulty under its threshold too.

    Slips blur a sketch's count of a few lost packets, so the findings' exact count of `missing`
    prevails where it is more.
    """
    if not findings:
        return figures
    missing = max(figures.missing, min(missing, figures.sent))
    figures = replace(figures, findings=(*figures.findings, *findings), missing=missing)
    if decisive and figures.status is not Status.FAULTY:
        return replace(figures, status=Status.FAULTY, kind=Kind.DROP, reason="")
    return figures
