"""A scenario's network: its cables, the traffic between its edges, and what goes wrong when."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from pqm.errors import InputError
from sim.scenarios.faults import Action, Fault, Target

Pair = tuple[str, str]

EDGE = "lan"  # the interface to a node's hosts


@dataclass(frozen=True, slots=True)
class Demand:
    source: str
    target: str
    flows: int = 200
    rate: int = 3000  # packets a second


@dataclass(frozen=True, slots=True)
class NetworkFault:
    fault: Fault
    to: str = ""  # the far end of the wire that it acts on. Empty: it acts inside the router

    @property
    def start(self) -> float:
        return self.fault.start

    @property
    def end(self) -> float:
        return self.fault.end

    def __str__(self) -> str:
        return f"{self.fault}{f' to {self.to}' if self.to else ''}"

    def sentence(self) -> str:
        sentence = self.fault.sentence()
        if not self.to:
            return f"the router {sentence}"
        return f"the wire {self.fault.node} → {self.to}{sentence.removeprefix(self.fault.node)}"


@dataclass(frozen=True, slots=True)
class Detour:
    """The routes leave a link, which stays up."""

    avoid: Pair
    start: float = 0.0
    end: float = math.inf

    def sentence(self) -> str:
        return f"the routes avoid the link {' – '.join(self.avoid)}"


@dataclass(frozen=True)
class NetworkScenario:
    links: tuple[Pair, ...]
    demands: tuple[Demand, ...] = ()
    faults: tuple[NetworkFault, ...] = ()
    detours: tuple[Detour, ...] = ()

    def __post_init__(self) -> None:
        if not self.links:
            raise InputError(
                "a scenario needs at least one path, or links for what it says of a network"
            )
        cables = set(map(frozenset, self.links))
        if len(cables) < len(self.links) or any(len(cable) != 2 for cable in cables):
            raise InputError("a link joins two different nodes, and no other link joins the same")
        for detour in self.detours:
            if frozenset(detour.avoid) not in cables:
                raise InputError(f"reroute: no link joins {' and '.join(detour.avoid)}")
        for demand in self.demands:
            self._check_demand(demand)
        for each in self.faults:
            self._check_fault(each)

    @cached_property
    def neighbours(self) -> dict[str, list[str]]:
        found = defaultdict(list)
        for a, b in self.links:
            found[a].append(b)
            found[b].append(a)
        return dict(found)

    @cached_property
    def sites(self) -> list[str]:
        """The nodes that have an edge."""
        return list(dict.fromkeys(n for each in self.demands for n in (each.source, each.target)))

    def interface(self, node: str, towards: str) -> str:
        return f"eth{self.neighbours[node].index(towards)}"

    def described_links(self) -> list[dict[str, Any]]:
        return [
            {"ends": [f"{a}:{self.interface(a, b)}", f"{b}:{self.interface(b, a)}"]}
            for a, b in self.links
        ]

    def next_hops(self, target: str, changes: Iterable[object]) -> dict[str, list[str]]:
        """For each node, its neighbours on all the shortest ways to the target."""
        avoided = {frozenset(each.avoid) for each in changes if isinstance(each, Detour)}
        hops, depth, queue = defaultdict(list), {target: 0}, [target]
        for node in queue:
            for other in (n for n in self.neighbours[node] if {node, n} not in avoided):
                if other not in depth:
                    depth[other] = depth[node] + 1
                    queue.append(other)
                if depth[other] == depth[node] + 1:
                    hops[other].append(node)
        return dict(hops)

    def faults_at(self, changes: Iterable[object]) -> dict[Pair, list[Fault]]:
        """By wire, and by (node, "") for a router, in the order in which they act."""
        found = defaultdict(list)
        faults = [each for each in changes if isinstance(each, NetworkFault)]
        for each in sorted(
            faults, key=lambda f: f.fault.kind.action.turn if f.fault.kind.action else 0
        ):
            found[each.fault.node, each.to].append(each.fault)
            if each.to and each.fault.kind.both_ways:
                found[each.to, each.fault.node].append(each.fault)
        return dict(found)

    def _check_demand(self, demand: Demand) -> None:
        where = f"traffic from {demand.source} to {demand.target}"
        for node in (demand.source, demand.target):
            self._check_node(where, node)
        for moment in {0.0, *(detour.start for detour in self.detours)}:
            detours = [each for each in self.detours if each.start <= moment < each.end]
            if demand.source not in self.next_hops(demand.target, detours):
                raise InputError(f"{where}: at {moment:g} s, no route leads from one to the other")

    def _check_fault(self, each: NetworkFault) -> None:
        where, node, kind = f"fault {each}", each.fault.node, each.fault.kind
        self._check_node(where, node)
        if kind.action is None or kind.target is Target.MARKERS:
            raise InputError(f"{where}: a network has no markers, and passes no reports along")
        if each.to and each.to not in self.neighbours[node]:
            raise InputError(f"{where}: choose `to` from {', '.join(self.neighbours[node])}")
        if each.to and (kind.cheats or kind.in_router):
            raise InputError(f"{where}: only a router does this. Leave `to` out")
        if not each.to and kind.action is not Action.DROP:
            raise InputError(f"{where}: a simulated router can only drop. Name a wire with `to`")
        if kind.cheats and node in self.sites:
            raise InputError(f"{where}: {node} has an edge, and so is trusted")

    def _check_node(self, where: str, node: str) -> None:
        if node not in self.neighbours:
            raise InputError(f"{where}: no node {node!r}; choose from {', '.join(self.neighbours)}")
