"""A run of faulty verdicts on one link, or a source's silence, and the words for it."""

from controller.history.model.codec import Codec, Record
from pqm.flows.evidence import FlowLoss
from pqm.formatting import packets_of
from pqm.protocol.verdict import Kind

SOURCE_SILENT = "source-silent"

Link = tuple[str, str]


class Incident(Record, frozen=True, kw_only=True):
    id: int = 0  # given by the database
    path: str
    points: tuple[str, ...]
    link: Link | None  # None where the source is silent
    start: float
    last_fault: float  # the end of the latest faulty interval
    end: float | None = None
    ending: str = ""  # why it closed
    kinds: tuple[tuple[str, int], ...] = ()  # faulty intervals of each kind, the commonest first
    sent: int = 0  # these four are sums over the faulty intervals
    missing: int = 0
    unexpected: int = 0
    threshold: float = 0.0
    reason: str = ""  # of the latest faulty interval
    suspects: tuple[Link, ...] = ()
    flow_count: int = 0
    flows_complete: bool = True
    flows_summary: str = ""  # of the interval that lost most: the first and last are partial
    most_missing: int = 0  # in that interval
    worst_flow: FlowLoss | None = None

    @property
    def kind(self) -> str:
        return self.kinds[0][0] if self.kinds else SOURCE_SILENT

    @property
    def intervals(self) -> int:
        return sum(count for _, count in self.kinds)

    @property
    def sentence(self) -> str:
        if self.link is None:
            return f"The source {self.points[0]} stopped reporting"
        return f"{self.link[0]} → {self.link[1]} {self.deed}"

    @property
    def deed(self) -> str:
        """What the link did: the sentence without its subject."""
        if self.link is None:
            return "stopped reporting"
        match self.kind:
            case Kind.SILENT:
                return f"was silent: it carried no report from {self.link[1]}"
            case Kind.FORGED:
                return "delivered a forged report, which failed authentication"
            case Kind.EVASIVE:
                return "was evasive: too many of its intervals went unmeasured"
            case Kind.DROP:
                return f"dropped {packets_of(self.missing, self.sent)}"
            case Kind.MODIFY:
                return f"modified {packets_of(min(self.missing, self.unexpected), self.sent)}"
            case Kind.INJECT:
                return f"injected {self.unexpected:,} packets among the {self.sent:,} sent"
        return f"dropped {packets_of(self.missing, self.sent)} and injected {self.unexpected:,}"


INCIDENTS = Codec(Incident)
FLOWS = Codec(tuple[FlowLoss, ...])
