"""One cause of trouble, on a link, a stretch or a node, and the words for it."""

from msgspec.structs import replace

from controller.history.model.codec import Codec, Record
from pqm.findings.finding import Finding, merged
from pqm.flows.evidence import FlowLoss
from pqm.formatting import count
from pqm.judging import advice, sentences
from pqm.judging.place import WHOLE_NETWORK, Place, PlaceKind
from pqm.network.spec import NAME as NETWORK
from pqm.protocol.drops import LossCause, joined_causes
from pqm.protocol.verdict import Kind

SOURCE_SILENT = "source-silent"
AGENT_SILENT = "agent-silent"

MOST_FINDINGS = 20  # that an incident keeps of each path, and lists
_SILENCES = (Kind.SILENT, AGENT_SILENT)

Link = tuple[str, str]
Span = tuple[str, ...]  # nodes in a row: one for a node, two for a link, more for a stretch
Period = tuple[float, float]
Kinds = tuple[tuple[str, int], ...]  # faulty intervals of each kind, the commonest first


class Part(Record, frozen=True):
    """What one path has seen of an incident."""

    path: str  # empty where the verdicts are not a path's
    span: Span
    clear: bool = False
    kinds: Kinds = ()  # none where the path's source is silent
    findings: tuple[Finding, ...] = ()


class Incident(Record, frozen=True, kw_only=True):
    id: int = 0  # given by the database
    path: str  # the first of its paths, or empty
    points: tuple[str, ...]  # of that path
    link: Link | None  # the ends of its link or stretch. None where it is about a node
    start: float
    last_fault: float  # the end of the latest faulty interval, or of the outage in it
    end: float | None = None
    ending: str = ""  # why it closed
    kinds: Kinds = ()  # of each kind, as many as the path that had most
    sent: int = 0  # these four are sums over the faulty intervals of all its paths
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
    node: str | None = None
    via: Span = ()  # the points inside its stretch
    parts: tuple[Part, ...] = ()
    sent_counts_only: int = 0  # those of `sent` for which no sketches were compared
    seen: Period | None = None  # from the first to the last fault that was not mere silence
    unheard: Period | None = None  # from the first to the last silence
    place_key: str = ""  # in a network, that of its `place`. Else empty
    suspect_nodes: Span = ()  # whose lies would look like this fault
    rise_ms: float = 0.0  # the highest rise in delay, among the intervals of kind `delay`
    silenced: bool = False  # for planned work, so no one was told of it
    causes: tuple[LossCause, ...] = ()  # summed as `missing` is
    unadmitted: int = 0

    @property
    def place(self) -> Place:
        """The one reader of the stored fields that tell it."""
        if self.place_key == WHOLE_NETWORK.key:
            return WHOLE_NETWORK
        if self.link:
            wire = self.place_key
            return Place.wire(wire, self.span) if wire else Place.along(self.span)
        return (Place.router if self.place_key else Place.agent)(self.node or "")

    @property
    def span(self) -> Span:
        return (self.link[0], *self.via, self.link[1]) if self.link else (self.node or "",)

    @property
    def paths(self) -> list[str]:
        names = dict.fromkeys([self.path, *(part.path for part in self.parts)])
        return [name for name in names if name]

    @property
    def where(self) -> str:
        """Its paths, in a few words."""
        more = len(self.paths) - 1
        return f"{self.path} and {count(more, 'more path')}" if more > 0 else self.path or NETWORK

    @property
    def kind(self) -> str:
        """The commonest, but anything says more than silence, however few its intervals."""
        names = [name for name, _ in self.kinds]
        if self.about_an_agent:
            return AGENT_SILENT if AGENT_SILENT in names else SOURCE_SILENT
        telling = (name for name in names if name not in _SILENCES)
        return next(telling, Kind.DROP.value if self.missing else names[0])

    @property
    def about_an_agent(self) -> bool:
        """And so about neither a link nor a router."""
        return self.place.kind in (PlaceKind.AGENT, PlaceKind.NETWORK)

    @property
    def only_silent(self) -> bool:
        return not self.missing and all(name == Kind.SILENT for name, _ in self.kinds)

    @property
    def intervals(self) -> int:
        """Paths are judged side by side, so this is the count of the one that had most."""
        return max((sum(n for _, n in part.kinds) for part in self.parts), default=0)

    @property
    def counts_only(self) -> bool:
        return 0 < self.sent == self.sent_counts_only

    @property
    def findings(self) -> list[Finding]:
        """The largest first. What several paths found is one finding, with all their packets."""
        found: list[Finding] = []
        for finding in largest_first([each for part in self.parts for each in part.findings]):
            same = (n for n, known in enumerate(found) if len(merged([known], finding)) == 1)
            if (place := next(same, None)) is not None:
                found[place] = found[place].with_more(finding.packets or 0)
            elif len(found) < MOST_FINDINGS:
                found.append(finding)
        return largest_first(found)

    @property
    def wire_loss(self) -> int:
        return sentences.wire_loss(self)

    @property
    def wire_command(self) -> str:
        return sentences.WIRE_COMMAND

    @property
    def next_steps(self) -> list[str]:
        return sentences.next_steps(self.place, self)

    @property
    def told_causes(self) -> list[LossCause]:
        return joined_causes(self.causes)

    @property
    def advice(self) -> list[tuple[str, str]]:
        return advice.advice(self.causes)

    @property
    def sentence(self) -> str:
        place = self.place
        if self.kind == SOURCE_SILENT:
            return (
                f"The {f'source {self.node}' if self.node else 'whole network'} stopped reporting"
            )
        if self.kind == AGENT_SILENT:  # which may also be overrun, or out of its neighbours' reach
            why = f": {self.reason}" if self.reason else ""
            return f"The agent on {place.label} gives no usable reports{why}"
        words = sentences.fault(place, self)
        if self.sent_counts_only:
            words += f"; {'' if self.counts_only else 'for a time, '}only counts were compared"
        return sentences.capitalised(place, words)


_INCIDENTS = Codec(Incident)
FLOWS = Codec(tuple[FlowLoss, ...])


def packed(incident: Incident) -> bytes:
    return _INCIDENTS.pack(incident)


def unpacked(number: int, body: bytes) -> Incident:
    incident = replace(_INCIDENTS.unpack(body), id=number)
    if incident.parts:
        return incident
    # The first schema had one path for each incident, and no parts.
    incident = replace(incident, node=None if incident.link else incident.points[0])
    part = Part(incident.path, incident.span, incident.end is not None, incident.kinds)
    period = incident.start, incident.last_fault
    if incident.only_silent:
        return replace(incident, parts=(part,), unheard=period)
    return replace(incident, parts=(part,), seen=period)


def largest_first(findings: list[Finding]) -> list[Finding]:
    return sorted(findings, key=lambda finding: -(finding.packets or 0))
