"""How each wire and router of the network stands now."""

from dataclasses import dataclass

from starlette.exceptions import HTTPException

from controller.history.network_reader import NetworkStatus
from controller.web.network.drawing import node_shade
from pqm.judging.place import Place
from pqm.network.verdict import NodeVerdict, WireVerdict
from pqm.protocol.verdict import LinkVerdict, Status

_WORST_FIRST = (Status.FAULTY, "stale", Status.INCONCLUSIVE, "waiting", Status.OK)


@dataclass(frozen=True, slots=True)
class PlaceStatus:
    place: Place
    link: WireVerdict | None = None  # the latest verdict on a wire...
    node: NodeVerdict | None = None  # ...or on a router

    @property
    def figures(self) -> LinkVerdict | None:
        seen = self.link or self.node
        return seen.figures if seen else None

    @property
    def shade(self) -> str:
        return self.link.figures.status.value if self.link else node_shade(self.node)

    @property
    def rank(self) -> tuple[int, int]:
        return _WORST_FIRST.index(self.shade), -(self.figures.differing if self.figures else 0)


def statuses_of(network: NetworkStatus) -> list[PlaceStatus]:
    wires, nodes, state = network.wires, network.nodes, network.state
    routers = [PlaceStatus(Place.router(n.name), node=nodes.get(n.name)) for n in state.nodes]
    return routers + [PlaceStatus(w.place, wires.get(w.name)) for w in state.wires]


def status_of(network: NetworkStatus, key: str) -> PlaceStatus:
    if found := next((each for each in statuses_of(network) if each.place.key == key), None):
        return found
    raise HTTPException(404, f"The network has no “{key}”.")
