"""One wire or router of the network, and its history as the charts take it."""

import math
from dataclasses import dataclass
from itertools import groupby

from starlette.exceptions import HTTPException

from controller.history import network_series
from controller.history.db.database import Database
from controller.history.model.network_state import NetworkState, router_place
from controller.history.model.rollups import HOUR, MINUTE, merged
from controller.history.network_reader import NetworkStatus
from controller.history.network_series import INTERVALS, KEPT_INTERVALS
from controller.web.network.drawing import node_shade
from controller.web.timeline import COLUMNS, Timeline
from pqm.network.topology import Wire
from pqm.network.verdict import NodeVerdict, WireVerdict
from pqm.protocol.verdict import LinkVerdict, Status

_MOST_MINUTES = 360  # rows that one page reads. Each holds the whole network
_WORST_FIRST = (Status.FAULTY, "stale", Status.INCONCLUSIVE, "waiting", Status.OK)


@dataclass(frozen=True, slots=True)
class Place:
    key: str  # as incidents and the history name it
    name: str
    nodes: tuple[str, ...]
    wire: Wire | None = None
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


def places_of(network: NetworkStatus) -> list[Place]:
    wires, nodes, state = network.wires, network.nodes, network.state
    return [
        *(
            Place(router_place(n.name), n.name, (n.name,), node=nodes.get(n.name))
            for n in state.nodes
        ),
        *(Place(w.name, w.name, w.nodes, w, wires.get(w.name)) for w in state.topology.wires),
    ]


def place_named(network: NetworkStatus, key: str) -> Place:
    if place := next((each for each in places_of(network) if each.key == key), None):
        return place
    raise HTTPException(404, f"The network has no “{key}”.")


def timeline(
    database: Database,
    state: NetworkState,
    key: str,
    nodes: tuple[str, ...],
    since: float,
    until: float,
) -> Timeline:
    """From the finest rows that reach back so far, and without the time before the first."""
    period = MINUTE if until - since <= _MOST_MINUTES * MINUTE else HOUR
    if since >= state.time - KEPT_INTERVALS * state.interval:
        period = INTERVALS
    ends, unit = (nodes[0], nodes[-1]), period or state.interval
    parts = network_series.read(database, key, ends, period, since, until)
    step = max(math.ceil((until - since) / COLUMNS / unit), 1) * unit
    if step > unit:
        groups = groupby(parts, lambda part: part.start // step * step)
        parts = [merged(list(group), start, start + step) for start, group in groups]
    first = min(parts[0].start, until - 10 * step) if parts else since
    return Timeline(max(since, first), until, step, ends, parts)
