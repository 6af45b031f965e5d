"""What is true of the network now, and the faults that one of its verdicts holds. No I/O."""

from collections.abc import Iterator

from msgspec.structs import replace

from controller.history.model.codec import Codec, Record
from controller.history.model.drop_counts import DropCounts, with_drops
from controller.history.model.fault import ObservedFault
from controller.history.model.grouping import CLEAR_AFTER, MEMORY
from controller.history.model.incident import AGENT_SILENT, SOURCE_SILENT, Incident, Span
from controller.history.model.path_state import MISSED_REPORTS, RECENT, Totals, added_totals
from controller.history.model.stored_verdict import stored_link
from pqm.network.spec import NetworkSpec
from pqm.network.topology import Link, Node, Topology
from pqm.network.verdict import NetworkVerdict
from pqm.protocol.verdict import Kind, LinkVerdict, PointState, Status

WHOLE_NETWORK = "network"  # the place of the incident that no agent at all is heard


def router_place(node: str) -> str:
    """A wire's place is its name, which this cannot equal: it has no arrow between two ends."""
    return f"router {node}"


class NetworkState(Record, frozen=True):
    nodes: tuple[Node, ...]
    links: tuple[Link, ...]
    interval: float
    alpha: float
    beta: float
    patience: float  # seconds without a verdict after which the network is silent
    since: float  # when the status last changed
    received: float | None = None
    latest: NetworkVerdict | None = None  # it may be of the topology before a reload
    time: float = 0.0  # where the latest verdict stands in the history
    recent: str = ""  # the first letter of each recent status, oldest first
    totals: dict[str, Totals] = {}  # by place  # noqa: RUF012
    watches: dict[str, tuple[int, int]] = {}  # by place, as a path's `Watch`  # noqa: RUF012
    memory: bytes = b""  # of the judge, after the latest verdict
    silenced: bool = False  # whether an incident tells that no agent is heard
    dropped: DropCounts = ()

    @property
    def topology(self) -> Topology:
        return Topology(self.nodes, self.links)

    @property
    def silent_at(self) -> float | None:
        return None if self.received is None else self.received + self.patience

    def after(self, verdict: NetworkVerdict, received: float, memory: bytes) -> "NetworkState":
        time = verdict.ended if self.time < verdict.ended <= received else max(received, self.time)
        steady = self.latest is not None and self.latest.status is verdict.status
        totals, watches = {}, {}
        for place, figures in places(verdict):
            totals[place] = added_totals(self.totals.get(place, (0, 0, 0)), figures)
            if watch := _watched(self.watches.get(place), figures.status):
                watches[place] = watch
        return replace(
            self,
            since=self.since if steady else time - self.interval,
            received=received,
            latest=shortened(verdict),
            time=time,
            recent=(self.recent + verdict.status[0])[-RECENT:],
            totals=totals,
            dropped=with_drops(self.dropped, (figures for _, figures in places(verdict))),
            watches=watches,
            memory=memory,
            silenced=False,
        )

    def why_over(self, incident: Incident) -> str:
        """Empty while the network still holds the incident open."""
        assert self.latest
        if incident.place_key == WHOLE_NETWORK:
            return "the agents report again"
        if not incident.place_key:
            node = next((n for n in self.latest.nodes if n.name == incident.node), None)
            if node is None:
                return "the node left the network"
            back = node.state is PointState.OK and not node.trouble
            return "the agent reports again" if back else ""
        if incident.place_key not in self.totals:
            return "it left the network"
        quiet, lull = self.watches.get(incident.place_key, (MEMORY, 0))
        what = "link" if incident.link else "router"
        over = quiet >= min(lull + CLEAR_AFTER, MEMORY)
        return f"the {what} was ok for {quiet} intervals" if over else ""


NETWORK_STATES = Codec(NetworkState)
NETWORK_VERDICTS = Codec(NetworkVerdict)


def configured(
    spec: NetworkSpec, topology: Topology, old: NetworkState | None, now: float
) -> NetworkState:
    interval, alpha, beta = float(spec.interval), float(spec.alpha), float(spec.beta)
    patience = (MISSED_REPORTS + 1) * interval + 2 * spec.restart_grace
    nodes, links = topology.nodes, topology.links
    if old is None:
        return NetworkState(nodes, links, interval, alpha, beta, patience, now)
    if old.interval != interval:  # intervals are numbered by their length
        old = replace(old, latest=None)
    return replace(
        old, nodes=nodes, links=links, interval=interval, alpha=alpha, beta=beta, patience=patience
    )


def places(verdict: NetworkVerdict) -> Iterator[tuple[str, LinkVerdict]]:
    yield from ((link.wire.name, link.figures) for link in verdict.links)
    yield from ((router_place(node.name), node.figures) for node in verdict.nodes)


def shortened(verdict: NetworkVerdict) -> NetworkVerdict:
    """With only the worst flows of each fault: the incident keeps the long list."""

    def short(figures: LinkVerdict) -> LinkVerdict:
        return stored_link(figures, 0.0) if figures.flows or figures.findings else figures

    links = tuple(replace(link, figures=short(link.figures)) for link in verdict.links)
    nodes = tuple(replace(node, figures=short(node.figures)) for node in verdict.nodes)
    return replace(verdict, links=links, nodes=nodes)


def faults_only(verdict: NetworkVerdict) -> NetworkVerdict:
    """What the history keeps of each verdict whole."""
    links = tuple(link for link in verdict.links if link.figures.status is Status.FAULTY)
    nodes = tuple(node for node in verdict.nodes if node.figures.status is Status.FAULTY)
    return replace(verdict, links=links, nodes=nodes)


def faults_of(verdict: NetworkVerdict, time: float, interval: float) -> list[ObservedFault]:
    period = time - interval, time

    def fault(place: str, span: Span, link: LinkVerdict, others: Span = ()) -> ObservedFault:
        kind = str(link.kind or Kind.MIXED)
        figures = stored_link(link, time - verdict.ended)
        figures = replace(figures, flows=link.flows, flows_complete=link.flows_complete)
        named = "", span, span, kind, link.reason, time, interval, period, figures
        return ObservedFault(*named, place=place, suspect_nodes=others)

    faulty = faults_only(verdict)
    found = [fault(link.wire.name, link.figures.ends, link.figures) for link in faulty.links]
    found += [fault(router_place(n.name), (n.name,), n.figures, n.suspects) for n in faulty.nodes]
    return found + [
        ObservedFault("", (n.name,), (n.name,), AGENT_SILENT, n.trouble, time, interval, period)
        for n in verdict.nodes
        if n.trouble
    ]


def silence_of(state: NetworkState, now: float) -> ObservedFault:
    start = state.received or state.since
    return ObservedFault(
        "", (), ("",), SOURCE_SILENT, "", now, state.interval, (start, start), place=WHOLE_NETWORK
    )


def _watched(watch: tuple[int, int] | None, status: Status) -> tuple[int, int] | None:
    """Ok intervals since the last faulty one, and the longest such run that ended in a relapse."""
    if status is Status.FAULTY:
        return 0, max(watch or (0,))
    if watch is None or status is Status.INCONCLUSIVE:
        return watch
    return (watch[0] + 1, watch[1]) if watch[0] < MEMORY else None
