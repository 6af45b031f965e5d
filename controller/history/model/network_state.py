"""What is true of the network now, and the faults that one of its verdicts holds. No I/O."""

import dataclasses

from msgspec.structs import replace

from controller.history.model.codec import Codec, Record
from controller.history.model.drop_counts import DropCounts, with_drops
from controller.history.model.fault import ObservedFault, faults_of, trouble_of
from controller.history.model.incident import SOURCE_SILENT, Incident
from controller.history.model.path_state import MISSED_REPORTS, RECENT
from controller.history.model.place_state import Lulls, Totals, added_totals, lulls_after, why_clear
from controller.history.model.stored_verdict import stored_link
from pqm.judging.place import WHOLE_NETWORK, Place, PlaceKind
from pqm.network.spec import NetworkSpec
from pqm.network.topology import Link, Node, Topology, Wire
from pqm.network.verdict import NetworkVerdict
from pqm.protocol.verdict import LinkVerdict, PointState, Status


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
    watches: dict[str, Lulls] = {}  # by place  # noqa: RUF012
    memory: bytes = b""  # of the judge, after the latest verdict
    silenced: bool = False  # whether an incident tells that no agent is heard
    dropped: DropCounts = ()
    payload: bool = True  # whether its agents hash more than headers

    @property
    def topology(self) -> Topology:
        return Topology(self.nodes, self.links)

    @property
    def wires(self) -> list[Wire]:
        """The topology's, then those between two ends of a shared link that were last judged."""
        judged = {link.wire for link in self.latest.links} if self.latest else set()
        pairs = (wire for link in self.links for wire in link.pairs if wire in judged)
        return [*self.topology.wires, *pairs]

    @property
    def silent_at(self) -> float | None:
        return None if self.received is None else self.received + self.patience

    def after(self, verdict: NetworkVerdict, received: float, memory: bytes) -> "NetworkState":
        time = verdict.ended if self.time < verdict.ended <= received else max(received, self.time)
        steady = self.latest is not None and self.latest.status is verdict.status
        judged = {place.key: figures for place, figures in verdict.places()}
        totals, watches = {}, {}
        for key, figures in judged.items():
            totals[key] = added_totals(self.totals.get(key, (0, 0, 0)), figures)
            if lulls := lulls_after(self.watches.get(key), figures.status):
                watches[key] = lulls
        return replace(
            self,
            since=self.since if steady else time - self.interval,
            received=received,
            latest=shortened(verdict),
            time=time,
            recent=(self.recent + verdict.status[0])[-RECENT:],
            totals=totals,
            dropped=with_drops(self.dropped, judged.values()),
            watches=watches,
            memory=memory,
            silenced=False,
        )

    def lulls(self, place: Place) -> list[Lulls]:
        return [self.watches[place.key]] if place.key in self.watches else []

    def why_over(self, incident: Incident) -> str:
        """Empty while the network still holds the incident open."""
        assert self.latest
        place = incident.place
        if place.kind is PlaceKind.NETWORK:
            return "the agents report again"
        if place.kind is PlaceKind.AGENT:
            node = next((n for n in self.latest.nodes if n.name == place.label), None)
            if node is None:
                return "the node left the network"
            back = node.state is PointState.OK and not node.trouble
            return "the agent reports again" if back else ""
        if place.key not in self.totals:
            return "it left the network"
        return why_clear(place, self.lulls(place))


NETWORK_STATES = Codec(NetworkState)
NETWORK_VERDICTS = Codec(NetworkVerdict)


def configured(
    spec: NetworkSpec, topology: Topology, old: NetworkState | None, now: float
) -> NetworkState:
    interval, alpha, beta = float(spec.interval), float(spec.alpha), float(spec.beta)
    patience = (MISSED_REPORTS + 1) * interval + 2 * spec.restart_grace
    nodes, links = topology.nodes, topology.links
    if old is None:
        return NetworkState(
            nodes, links, interval, alpha, beta, patience, now, payload=spec.payload
        )
    if old.interval != interval:  # intervals are numbered by their length
        old = replace(old, latest=None)
    old = replace(old, nodes=nodes, links=links, payload=spec.payload)
    return replace(old, interval=interval, alpha=alpha, beta=beta, patience=patience)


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


def in_network(verdict: NetworkVerdict, time: float, interval: float) -> list[ObservedFault]:
    """Wires first, then routers, then agents."""
    faulty = faults_only(verdict)
    suspects = {link.wire.place: link.suspects for link in faulty.links}
    suspects |= {Place.router(node.name): node.suspects for node in faulty.nodes}
    found = [
        dataclasses.replace(fault, place=place.key, suspect_nodes=suspects[place])
        for place, fault in faults_of(faulty.places(), verdict.ended, time, interval).items()
    ]
    for node in verdict.nodes:
        if node.trouble:
            fault = trouble_of(node.name, node.trouble, time - interval, time, interval)
            found.append(dataclasses.replace(fault, suspect_nodes=node.suspects))
    return found


def silence_of(state: NetworkState, now: float) -> ObservedFault:
    start, key = state.received or state.since, WHOLE_NETWORK.key
    return ObservedFault(
        "", (), ("",), SOURCE_SILENT, "", now, state.interval, (start, start), place=key
    )
