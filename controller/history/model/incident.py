"""One cause of trouble, on a link, a stretch or a node, and the words for it."""

from msgspec.structs import replace

from controller.history.model.codec import Codec, Record
from pqm.findings.finding import Finding, merged
from pqm.flows.evidence import FlowLoss
from pqm.formatting import count, packets_of
from pqm.judging.place import WHOLE_NETWORK, Place
from pqm.network.spec import NAME as NETWORK
from pqm.network.verdict import DOWN
from pqm.protocol.drops import LossCause, describe_causes, points_to_the_wire
from pqm.protocol.verdict import Kind

SOURCE_SILENT = "source-silent"
AGENT_SILENT = "agent-silent"

MOST_FINDINGS = 20  # that an incident keeps of each path, and lists
_FINDINGS_TOLD = 2  # in its sentence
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
    suspect_nodes: Span = ()  # whose lies would look like this router's fault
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
        return self.link is None and not (self.place_key and self.node)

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
                found[place] = _with_more(found[place], finding.packets or 0)
            elif len(found) < MOST_FINDINGS:
                found.append(finding)
        return largest_first(found)

    @property
    def why(self) -> str:
        """A clause on the causes of its loss, or nothing."""
        return describe_causes(self.causes, self.unadmitted, self.missing)

    @property
    def wire_loss(self) -> int:
        """Packets that no router admits to, where they are enough to point to the wire."""
        return self.unadmitted if points_to_the_wire(self.unadmitted, self.missing) else 0

    @property
    def wire_command(self) -> str:
        return "ip -s -s link show"

    @property
    def next_steps(self) -> list[str]:
        """A sentence with the command to run for each cause, the largest first."""
        steps = [(c.packets, c.node, c.command) for c in self.causes if not c.expected]
        if self.wire_loss:
            steps.append((self.wire_loss, " and ".join(self.link or self.span), self.wire_command))
        steps.sort(key=lambda step: -step[0])
        return list(dict.fromkeys(f"On {where}, run: {command}" for _, where, command in steps))

    @property
    def subject(self) -> str:
        if self.place_key:
            return self.place_key if self.link else self.node or "The whole network"
        return " → ".join(self.link) if self.link else self.node or ""

    @property
    def article(self) -> str:
        """The words before the subject."""
        if self.place_key:
            return "The wire " if self.link else "The router " if self.node else ""
        return {SOURCE_SILENT: "The source ", AGENT_SILENT: "The agent on "}.get(self.kind, "")

    @property
    def sentence(self) -> str:
        return f"{self.article}{self.subject} {self.deed}"

    @property
    def deed(self) -> str:
        """What the link or node did: the sentence without its subject."""
        if self.about_an_agent:  # which may also be overrun, or out of its neighbours' reach
            return "gives no usable reports" if self.kind == AGENT_SILENT else "stopped reporting"
        words, findings = self._harm(self.span[-1]), self.findings
        if any(finding.kind == DOWN for finding in findings):
            return f"was down, and {words}" if self.missing else "was down"
        if self.via:
            words += f" around {', '.join(self.via)}"
        if findings:
            words += ": " + "; ".join(finding.text for finding in findings[:_FINDINGS_TOLD])
        if len(findings) > _FINDINGS_TOLD:
            words += f"; and {count(len(findings) - _FINDINGS_TOLD, 'more finding')}"
        if self.why:
            words += f"; {self.why}"
        if self.sent_counts_only:
            words += f"; {'' if self.counts_only else 'for a time, '}only counts were compared"
        return words

    def _harm(self, far_end: str) -> str:
        match self.kind:
            case Kind.SILENT:
                return f"was silent: it carried no report from {far_end}"
            case Kind.FORGED:
                return "delivered a forged report, which failed authentication"
            case Kind.EVASIVE:
                return "was evasive: too many of its intervals went unmeasured"
            case Kind.DELAY:
                return f"delayed packets by up to {self.rise_ms:,.0f} ms more than usual"
            case Kind.DROP if not self.missing:
                return "dropped packets"
            case Kind.DROP:
                return f"dropped {packets_of(self.missing, self.sent)}"
            case Kind.MODIFY:
                return f"modified {packets_of(min(self.missing, self.unexpected), self.sent)}"
            case Kind.INJECT:
                return f"injected {self.unexpected:,} packets among the {self.sent:,} sent"
        return f"dropped {packets_of(self.missing, self.sent)} and injected {self.unexpected:,}"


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


def _with_more(finding: Finding, packets: int) -> Finding:
    if finding.packets is None:
        return finding
    total = finding.packets + packets
    text = finding.text.replace(count(finding.packets, "packet"), count(total, "packet"), 1)
    return replace(finding, text=text, packets=total)
