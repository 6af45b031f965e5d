"""What to simulate: paths, the traffic on them, and what goes wrong when."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import TypeAlias

from pqm.config.names import NamedPrefixes
from pqm.errors import InputError
from pqm.protocol.spec import MAX_POINTS
from sim.scenarios.faults import Fault, Target
from sim.scenarios.network import Detour, NetworkFault, NetworkScenario

MAX_NODES = 64
MAX_PATHS = 32
MAX_LINKS = 128
MAX_TRAFFIC = 32
MAX_CHANGES = 200
MAX_FLOWS = 50_000
MAX_RATE = 50_000

Link: TypeAlias = tuple[str, str]

# Names become file names and the names of Mininet's shells.
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,39}")


@dataclass(frozen=True, slots=True)
class Traffic:
    name: str
    path: str
    flows: int = 200
    rate: int = 3000  # packets a second
    pcap: Path | None = None  # packets to send in place of synthetic ones


@dataclass(frozen=True, slots=True)
class RouteChange:
    traffic: str
    to: str
    start: float = 0.0
    end: float = math.inf

    def sentence(self) -> str:
        return f"the traffic '{self.traffic}' takes the path {self.to}"


Change: TypeAlias = Fault | RouteChange | NetworkFault | Detour


@dataclass(frozen=True)
class Scenario:
    paths: Mapping[str, tuple[str, ...]]
    traffic: tuple[Traffic, ...] = ()
    faults: tuple[Fault, ...] = ()
    reroutes: tuple[RouteChange, ...] = ()
    interval: float = 1.0
    duration: float = 30.0
    network: NetworkScenario | None = None  # its nodes are none of the paths'
    names: NamedPrefixes = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._check_sizes()
        for name, points in self.paths.items():
            _check_path(name, points)
        for traffic in self.traffic:
            self._check_traffic(traffic)
        for fault in self.faults:
            self._check_fault(fault)
        for reroute in self.reroutes:
            self._check_reroute(reroute)
        for node in self.routers:
            _check_name("node", node)
            if node in self.nodes:
                raise InputError(f"{node} is on a path and on a link. Give each its own nodes")

    @property
    def routers(self) -> list[str]:
        """The network's nodes."""
        return list(self.network.neighbours) if self.network else []

    @property
    def nodes(self) -> list[str]:
        return list(dict.fromkeys(node for points in self.paths.values() for node in points))

    @property
    def links(self) -> list[Link]:
        """Each pair of neighbours once, whichever way its paths run."""
        pairs = (pair for points in self.paths.values() for pair in pairwise(points))
        return list({frozenset(pair): pair for pair in pairs}.values())

    @property
    def changes(self) -> tuple[Change, ...]:
        if self.network is None:
            return self.faults + self.reroutes
        return (*self.faults, *self.reroutes, *self.network.faults, *self.network.detours)

    def paths_of(self, fault: Fault) -> list[str]:
        return [
            name
            for name, points in self.paths.items()
            if fault.node in points and fault.path in ("", name)
        ]

    def faults_by_link(self, changes: Iterable[Change]) -> dict[Link, list[Fault]]:
        """What acts on each direction of each link, in the order in which it acts."""
        found: dict[Link, list[Fault]] = {}
        faults = [c for c in changes if isinstance(c, Fault) and c.kind.action]
        for fault in sorted(faults, key=_turn):
            links = self._links_after(fault)
            if fault.kind.both_ways:
                links |= {(b, a) for a, b in links}
            for link in links:
                found.setdefault(link, []).append(fault)
        return found

    def route(self, traffic: Traffic, changes: Iterable[Change]) -> str:
        """The path that the traffic takes under these changes."""
        moves = [c for c in changes if isinstance(c, RouteChange) and c.traffic == traffic.name]
        return max(moves, key=lambda move: move.start).to if moves else traffic.path

    def routes(self, traffic: Traffic) -> set[str]:
        """Every path that the traffic ever takes."""
        return {traffic.path} | {r.to for r in self.reroutes if r.traffic == traffic.name}

    def _links_after(self, fault: Fault) -> set[Link]:
        pairs = (pair for name in self.paths_of(fault) for pair in pairwise(self.paths[name]))
        return {pair for pair in pairs if pair[0] == fault.node}

    def _check_sizes(self) -> None:
        if not (self.paths or self.network):
            raise InputError("a scenario needs at least one path, or links")
        links, demands = (self.network.links, self.network.demands) if self.network else ((), ())
        for what, count, limit in (
            ("paths", len(self.paths), MAX_PATHS),
            ("nodes", len(self.nodes + self.routers), MAX_NODES),
            ("links", len(self.links) + len(links), MAX_LINKS),
            ("traffic entries", len(self.traffic) + len(demands), MAX_TRAFFIC),
            ("faults and reroutes", len(self.changes), MAX_CHANGES),
        ):
            if count > limit:
                raise InputError(f"a scenario has at most {limit} {what}, not {count}")
        if not 0.2 <= self.interval <= 60:
            raise InputError(f"the interval must be from 0.2 to 60 seconds, not {self.interval:g}")
        if not 0 < self.duration < math.inf:
            raise InputError("the duration must be a number of seconds above 0")
        if any(not 0 <= change.start < change.end for change in self.changes):
            raise InputError("a fault or reroute must start at 0 or later, and end after it starts")

    def _check_traffic(self, traffic: Traffic) -> None:
        where = f"traffic {traffic.name!r}"
        _check_name("traffic", traffic.name)
        _check_known(where, "path", traffic.path, self.paths)
        if sum(other.name == traffic.name for other in self.traffic) > 1:
            raise InputError(f"{where}: the name is used twice")
        if not 1 <= traffic.flows <= MAX_FLOWS:
            raise InputError(f"{where}: flows must be from 1 to {MAX_FLOWS:,}")
        if not 1 <= traffic.rate <= MAX_RATE:
            raise InputError(f"{where}: the rate must be from 1 to {MAX_RATE:,} packets a second")

    def _check_fault(self, fault: Fault) -> None:
        where = f"fault {fault}"
        _check_known(where, "node", fault.node, self.nodes)
        if fault.path:
            _check_known(where, "path", fault.path, self.paths)
            _check_known(where, "node", fault.node, self.paths[fault.path])
        paths = [self.paths[name] for name in self.paths_of(fault)]
        if fault.kind.action and not self._links_after(fault):
            raise InputError(
                f"{where}: a fault acts on the link after its node, and {fault.node} is the last "
                f"point. For the last link, use {fault.name}@{paths[0][-2]}"
            )
        if fault.kind.cheats and all(p[0] == fault.node for p in paths):
            raise InputError(
                f"{where}: {fault.node} is the source, which is trusted. Choose a later point"
            )
        if fault.kind.in_router and any(p[0] == fault.node for p in paths):
            raise InputError(
                f"{where}: {fault.node} is a source, and counts only what its firewall has let "
                "through. Choose a later point"
            )
        if fault.kind.target is Target.CALL and all(t.pcap for t in self.traffic):
            raise InputError(
                f"{where}: this drops one of the synthetic flows, so it cannot use a pcap"
            )

    def _check_reroute(self, reroute: RouteChange) -> None:
        where = f"reroute of {reroute.traffic!r}"
        traffic = {traffic.name: traffic for traffic in self.traffic}
        _check_known(where, "traffic", reroute.traffic, traffic)
        _check_known(where, "path", reroute.to, self.paths)
        new = self.paths[reroute.to]
        if reroute.to == traffic[reroute.traffic].path:
            raise InputError(f"{where}: it already takes the path {reroute.to}")
        for name in sorted(self.routes(traffic[reroute.traffic]) - {reroute.to}):
            old = self.paths[name]
            if old == new or (old[0], old[-1]) != (new[0], new[-1]) or set(old[1:-1]) & set(new):
                raise InputError(
                    f"{where}: the paths {name} and {reroute.to} must share their first and last "
                    "points, and nothing between"
                )


def chain(hops: int) -> dict[str, tuple[str, ...]]:
    """One path through hop0 to hop(N-1)."""
    if not 2 <= hops <= MAX_POINTS:
        raise InputError(f"--hops must be from 2 to {MAX_POINTS}, not {hops}")
    return {"chain": tuple(f"hop{number}" for number in range(hops))}


def _turn(fault: Fault) -> tuple[bool, int]:
    return not fault.kind.in_router, fault.kind.action.turn if fault.kind.action else 0


def _check_path(name: str, points: tuple[str, ...]) -> None:
    _check_name("path", name)
    for point in points:
        _check_name("node", point)
    if not 2 <= len(set(points)) == len(points) <= MAX_POINTS:
        raise InputError(f"path {name!r}: list 2 to {MAX_POINTS} points, each once")


def _check_name(what: str, name: str) -> None:
    if not _NAME.fullmatch(name):
        raise InputError(f"{what} name {name!r}: use up to 40 letters, digits, '-', '_' and '.'")


def _check_known(where: str, what: str, name: str, known: Iterable[str]) -> None:
    if name not in known:
        raise InputError(f"{where}: no {what} {name!r}; choose from {', '.join(known)}")
