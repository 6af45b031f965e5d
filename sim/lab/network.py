"""A scenario's routers, links and routes, built with Mininet."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from itertools import pairwise
from typing import Any

from sim.flows import Addresses
from sim.lab import rules
from sim.lab.cable import ENDS, Cable
from sim.lab.loader import load_mininet
from sim.lab.namespace import Namespace
from sim.scenarios.faults import Fault
from sim.scenarios.scenario import Change, Link, Scenario
from sim.supervisor import Supervisor

VERSIONS = (4, 6)

ROUTER = {
    "ipv4/ip_forward": 1,
    "ipv4/conf/all/rp_filter": 0,  # after a reroute, replies come back another way
    "ipv4/conf/default/rp_filter": 0,
    "ipv6/conf/all/forwarding": 1,
    "ipv6/conf/default/disable_ipv6": 0,
    "ipv6/conf/default/accept_dad": 0,
    "ipv6/conf/lo/disable_ipv6": 0,
}
CABLE = {"ipv6/conf/default/disable_ipv6": 1}  # it must send nothing of its own


class Network:
    """Every interface is made inside its namespace, so the host sees nothing of it."""

    def __init__(self, supervisor: Supervisor, scenario: Scenario) -> None:
        self._supervisor, self._scenario = supervisor, scenario
        self._numbers = {node: number for number, node in enumerate(scenario.nodes)}
        self._links = {frozenset(link): number for number, link in enumerate(scenario.links)}
        self._net = load_mininet().net.Mininet(controller=None, build=False)
        self.nodes = {name: self._add_node(name, ROUTER) for name in scenario.nodes}
        self._cables: list[Cable] = []
        on_links = (fault for fault in scenario.faults if not fault.kind.in_router)
        faulty = set(map(frozenset, scenario.faults_by_link(on_links)))
        for link in scenario.links:
            self._connect(link, cable=frozenset(link) in faulty)
        self._configure()

    def interface(self, node: str, towards: str) -> str:
        return f"eth{self._numbers[towards]}"

    def address(self, node: str) -> str:
        """Where the node's neighbours reach its agent."""
        return f"198.18.255.{self._numbers[node] + 1}"

    def far_end(self, path: str) -> str:
        """An address of the path's last point that is routed along that path."""
        return f"198.18.254.{list(self._scenario.paths).index(path) + 1}"

    def link_address(self, node: str, towards: str, version: int = 4) -> str:
        link, host = self._links[frozenset((node, towards))], self._numbers[node] + 1
        return f"198.18.{link}.{host}" if version == 4 else f"fd00:18:{link}::{host}"

    def set_faults(self, changes: Collection[Change]) -> None:
        scenario = self._scenario
        inside = [c for c in changes if isinstance(c, Fault) and c.kind.in_router]
        faults = scenario.faults_by_link(c for c in changes if c not in inside)
        for cable in self._cables:
            cable.set_faults(faults)
        filters = scenario.faults_by_link(inside)
        for node in {fault.node for fault in scenario.faults if fault.kind.in_router}:
            own = {self.interface(*link): each for link, each in filters.items() if link[0] == node}
            self.nodes[node].nft(rules.firewall(own))

    def steer(self, addresses: Addresses, path: str) -> None:
        """Send one traffic entry along this path. The routes beyond the first hop are in place."""
        first, second = self._scenario.paths[path][:2]
        self.nodes[first].ip(
            self._route(first, second, addresses.receivers(version), version)
            for version in VERSIONS
        )

    def _add_node(self, name: str, settings: dict[str, int]) -> Namespace:
        host = self._net.addHost(name, ip=None)
        self._supervisor.stack.callback(host.terminate)
        namespace = Namespace(name, host.pid)
        namespace.tune(settings)
        return namespace

    def _connect(self, link: Link, *, cable: bool) -> None:
        a, b = link
        if not cable:
            self._net.addLink(a, b, **self._end(1, a, b), **self._end(2, b, a))
            return
        middle = self._add_node(f"{a}+{b}", CABLE)
        self._net.addLink(a, middle.name, **self._end(1, a, b), intfName2=ENDS[0])
        self._net.addLink(b, middle.name, **self._end(1, b, a), intfName2=ENDS[1])
        middle.ip(f"link set dev {end} mtu 65535" for end in ENDS)  # the routers set the limit
        self._cables.append(Cable(self._supervisor, middle, link, self._scenario.interval))
        self._cables[-1].set_faults({})

    def _end(self, side: int, node: str, towards: str) -> dict[str, Any]:
        return {
            f"intfName{side}": self.interface(node, towards),
            f"addr{side}": self._mac(node, towards),
        }

    def _mac(self, node: str, towards: str) -> str:
        return f"02:00:00:00:{self._numbers[node]:02x}:{self._numbers[towards]:02x}"

    def _configure(self) -> None:
        lines = defaultdict(list)
        for node, line in (*self._neighbours(), *self._marker_routes(), *self._traffic_routes()):
            lines[node].append(line)
        for name, namespace in self.nodes.items():
            own = ["link set dev lo up", f"addr add {self.address(name)}/32 dev lo"]
            namespace.ip(own + lines[name])
        tentative = ("ip", "-6", "address", "show", "tentative")  # they cannot be bound yet
        self._supervisor.wait(
            "the IPv6 addresses", lambda: not any(n.run(*tentative) for n in self.nodes.values())
        )

    def _neighbours(self) -> Iterator[tuple[str, str]]:
        for link in self._scenario.links:
            for node, peer in (link, link[::-1]):
                device, mac = f"dev {self.interface(node, peer)}", self._mac(peer, node)
                for version, length in zip(VERSIONS, (24, 64), strict=True):
                    yield (
                        node,
                        f"addr add {self.link_address(node, peer, version)}/{length} {device}",
                    )
                    # Fixed, so that a lossy link cannot stall on a lost ARP reply.
                    theirs = self.link_address(peer, node, version)
                    yield node, f"neigh replace {theirs} lladdr {mac} {device} nud permanent"
                yield (
                    node,
                    f"{self._route(node, peer, self.address(peer))} src {self.address(node)}",
                )

    def _marker_routes(self) -> Iterator[tuple[str, str]]:
        for path, points in self._scenario.paths.items():
            yield points[-1], f"addr add {self.far_end(path)}/32 dev lo"
            for node, peer in pairwise(points):
                yield node, self._route(node, peer, self.far_end(path))

    def _traffic_routes(self) -> Iterator[tuple[str, str]]:
        for number, traffic in enumerate(self._scenario.traffic):
            ends, home = Addresses(number), self._scenario.paths[traffic.path]
            others = sorted(self._scenario.routes(traffic) - {traffic.path})
            yield home[-1], f"route add local {ends.receivers()} dev lo"
            for version in VERSIONS:
                yield home[0], f"addr add {ends.sender(version)} dev lo"
                yield home[-1], f"addr add {ends.receiver(version)} dev lo"
                for path in (*others, traffic.path):  # the last one stands where they meet
                    for node, peer in pairwise(self._scenario.paths[path]):
                        yield node, self._route(node, peer, ends.receivers(version), version)
                        yield peer, self._route(peer, node, ends.senders(version), version)

    def _route(self, node: str, peer: str, prefix: object, version: int = 4) -> str:
        return f"route replace {prefix} via {self.link_address(peer, node, version)}"
