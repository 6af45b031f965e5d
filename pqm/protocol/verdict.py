"""What a verdict says of one place or point.

`LinkVerdict` is the one definition of a link's figures. The judge fills it, `pqm compare` and the
controller print it, and the history stores it. The history stores fields by position, so a new
field goes at the end, with a default.
"""

from enum import StrEnum
from typing import Any, Self

import msgspec
from msgspec.structs import asdict, replace

from pqm.delay import Delay
from pqm.findings.finding import Finding
from pqm.flows.evidence import FlowEvidence, FlowLoss
from pqm.protocol.drops import LossCause, joined_causes


class Status(StrEnum):
    OK = "ok"
    FAULTY = "faulty"
    INCONCLUSIVE = "inconclusive"


class Kind(StrEnum):
    """What a faulty link did. The last four arise only between live agents."""

    DROP = "drop"
    INJECT = "inject"
    MODIFY = "modify"
    MIXED = "mixed"
    DELAY = "delay"  # its delay has risen
    SILENT = "silent"  # no report came across it
    FORGED = "forged"  # the report that came across it failed authentication
    EVASIVE = "evasive"  # its downstream point leaves too many intervals unmeasured


class PointState(StrEnum):
    OK = "ok"
    RESTARTED = "restarted"  # its agent or interface came back during the interval
    OVERRUN = "overrun"  # its capture ring dropped packets
    LATE = "late"  # it cut the interval too far from where the source did
    SILENT = "silent"  # its layer is the first one missing
    FORGED = "forged"  # its layer is the first invalid one
    UNKNOWN = "unknown"  # it lies downstream of a silent or forged one


class PointVerdict(msgspec.Struct, frozen=True, array_like=True, gc=False):
    name: str
    state: PointState
    packets: int = 0
    bytes: int = 0
    ring_drops: int = 0
    like_past: float | None = None  # how like its recent past the point's traffic is
    trouble: str = ""  # a sentence, where its agent has failed for long and no link is to blame


class LinkVerdict(msgspec.Struct, frozen=True, array_like=True, gc=False):
    upstream: str
    downstream: str
    status: Status
    kind: Kind | None = None
    measured: bool = False  # whether the four figures below mean anything
    sent: int = 0
    missing: int = 0
    unexpected: int = 0
    threshold: float = 0.0  # missing + unexpected at which the link is faulty
    reason: str = ""  # one plain sentence
    same_flows: float | None = None
    same_bytes: float | None = None
    flows: tuple[FlowLoss, ...] = ()  # worst first
    flows_complete: bool = False  # whether every flow that lost packets is listed
    flows_summary: str = ""  # empty where the flows were not looked at
    findings: tuple[Finding, ...] = ()
    counts_only: bool = False  # no sketches were compared, so a modified packet would not show
    delay: Delay | None = None
    causes: tuple[LossCause, ...] = ()  # of `missing`; expected ones are beside it, and come last
    unadmitted: int = 0  # of `missing`: no router dropped them, by the word of all

    @property
    def ends(self) -> tuple[str, str]:
        return self.upstream, self.downstream

    @property
    def name(self) -> str:
        return f"{self.upstream} → {self.downstream}"

    @property
    def differing(self) -> int:
        return self.missing + self.unexpected

    @property
    def rise_ms(self) -> float:
        return self.delay.rise_ms if self.delay else 0.0

    def with_flows(self, evidence: FlowEvidence) -> Self:
        return replace(
            self,
            flows=evidence.flows,
            flows_complete=evidence.complete,
            flows_summary=evidence.summary,
        )

    def without_flows(self) -> Self:
        return replace(self, flows=(), flows_complete=False, flows_summary="")

    def shortened(self, most_flows: int) -> Self:
        """With its worst flows only, and no more digits than are worth showing."""
        return replace(
            self,
            threshold=round(float(self.threshold), 2),
            same_flows=rounded(self.same_flows),
            same_bytes=rounded(self.same_bytes),
            flows=self.flows[:most_flows],
            flows_complete=self.flows_complete and len(self.flows) <= most_flows,
        )

    def document(self) -> dict[str, Any]:
        """As JSON, whose field names scripts rely on."""
        fields = asdict(self) | {
            "flows": list(map(asdict, self.flows)),
            "findings": [finding.document() for finding in self.findings],
            "causes": [cause.document() for cause in joined_causes(self.causes)],
            "delay": self.delay.document() if self.delay else None,
        }
        return {"from": fields.pop("upstream"), "to": fields.pop("downstream"), **fields}


def rounded(similarity: float | None) -> float | None:
    return None if similarity is None else round(float(similarity), 4)
