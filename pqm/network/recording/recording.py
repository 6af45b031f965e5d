"""What a port has counted in one interval, and what it went by."""

import collections
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pqm.network.addresses import AddressSet
from pqm.network.keys import NodeKeys
from pqm.network.messages import NodePlan
from pqm.network.recording.counter import Counter
from pqm.network.recording.loops import Circling
from pqm.network.recording.peers import LINK, PeerTable
from pqm.network.recording.translations import Translations
from pqm.network.spec import NetworkSpec
from pqm.network.topology import Port
from pqm.protocol.verdict import PointState

TRANSIT, OWN, NEIGHBOUR, BORDER = "transit", "own", "neighbour", "border"  # kinds of tally
EXPIRED, COPIED, ENDING, UNSURE = "expired", "copied", "ending", "unsure"  # only counted
UNTRACKED, MADE, SILENT = "untracked", "made", "silent"
INSIDE, DROPPED = "inside", "dropped"  # tallies for the router's own check alone

Tallied: TypeAlias = tuple[str, str]  # a kind, and whose packets (peers.py)
Mask: TypeAlias = NDArray[np.bool]


@dataclass(frozen=True, slots=True)
class IntervalPlan:
    """What all the ports of a node use in one interval. Unknown addresses are absent, or None."""

    generation: int
    keys: NodeKeys
    neighbours: Mapping[str, AddressSet] = field(default_factory=dict)
    routers: AddressSet | None = None
    links: Mapping[str, PeerTable] = field(default_factory=dict)  # by interface
    old_agents: bool = False

    @classmethod
    def of(cls, plan: NodePlan, keys: NodeKeys, ports: Iterable[Port]) -> Self:
        """Raises InputError. A link that the controller knows otherwise stays a plain cable."""
        neighbours = {name: AddressSet(each) for name, each in plan.neighbours.items()}
        links = {
            port.interface: PeerTable(port, link)
            for port in ports
            if (link := plan.links.get(port.interface))
            and len(link.ends) == len(port.peers) + 1
            and all(peer.node in link.ends for peer in port.peers)
        }
        routers = None if plan.routers is None else AddressSet(plan.routers)
        return cls(plan.generation, keys, neighbours, routers, links, plan.old_agents)


@dataclass(frozen=True, slots=True)
class OwnAddresses:
    local: AddressSet = field(default_factory=AddressSet)
    broadcast: AddressSet = field(default_factory=AddressSet)  # of its subnets
    silent: AddressSet = field(default_factory=AddressSet)  # hosts on its edges that are off
    translations: Translations = field(default_factory=Translations)


@dataclass(slots=True)
class PortRecording:
    spec: NetworkSpec
    interval: int
    plan: IntervalPlan
    counters: dict[Tallied, Counter] = field(default_factory=dict)  # made by their first packet
    state: PointState = PointState.OK
    ring_drops: int = 0
    counts: collections.Counter[str] = field(default_factory=collections.Counter)
    # Transit packets of no known peer, by the capture's number for their interface.
    forwarded: collections.Counter[int] = field(default_factory=collections.Counter)
    circling: Circling = field(default_factory=collections.Counter)
    silent: collections.Counter[bytes] = field(default_factory=collections.Counter)  # by host

    @property
    def packets(self) -> int:
        return sum(each.packets for each in self.of_kind(TRANSIT, OWN))

    def counter(self, kind: str, whose: str = LINK) -> Counter:
        if (kind, whose) not in self.counters:
            self.counters[kind, whose] = Counter(
                self.spec, self.interval, kind not in (NEIGHBOUR, BORDER)
            )
        return self.counters[kind, whose]

    def of_kind(self, *kinds: str) -> list[Counter]:
        found = [each for (kind, _), each in self.counters.items() if kind in kinds]
        return found or [self.counter(kinds[0])]

    def on_the_wire(self, whose: str = LINK) -> Counter:
        return Counter.sum(self.counter(kind, whose) for kind in (TRANSIT, OWN))

    @classmethod
    def sum(cls, shares: Iterable[Self]) -> Self:
        """Joins the shares of capture workers."""
        first, *_ = parts = list(shares)
        names = {name for part in parts for name in part.counters}
        return cls(
            first.spec,
            first.interval,
            first.plan,
            {name: Counter.sum(p.counter(*name) for p in parts) for name in names},
            next((p.state for p in parts if p.state is not PointState.OK), PointState.OK),
            sum(p.ring_drops for p in parts),
            sum((p.counts for p in parts), collections.Counter()),
            sum((p.forwarded for p in parts), collections.Counter()),
            sum((p.circling for p in parts), collections.Counter()),
            sum((p.silent for p in parts), collections.Counter()),
        )


def checked_addresses(port: Port, plan: IntervalPlan) -> dict[str, AddressSet]:
    """The port's further tallies, each with the addresses that it leaves out."""
    sets = {
        NEIGHBOUR: plan.neighbours.get(port.checks),
        BORDER: plan.routers if port.border else None,
    }
    return {name: addresses for name, addresses in sets.items() if addresses is not None}
