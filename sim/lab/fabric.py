"""A scenario's network on Linux routers, with a host behind each edge."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import Any

from sim.flows import Addresses
from sim.lab import rules
from sim.lab.cable import ENDS, Cable
from sim.lab.gateway import open_gateway
from sim.lab.loader import load_mininet
from sim.lab.namespace import Namespace
from sim.lab.network import CABLE, ROUTER, VERSIONS
from sim.lab.traffic import TrafficSender
from sim.monitor import Layout
from sim.scenarios.network import EDGE, NetworkScenario, Pair
from sim.scenarios.scenario import Traffic
from sim.supervisor import Supervisor
from sim.tamper import CONTROL_PORT

_BY_FLOW = {"ipv4/fib_multipath_hash_policy": 1, "ipv6/fib_multipath_hash_policy": 1}


class Fabric:
    """Every interface is made inside its namespace, so the host sees nothing of it."""

    def __init__(
        self,
        supervisor: Supervisor,
        network: NetworkScenario,
        interval: float,
        seed: int,
        broker: tuple[str, int],
    ) -> None:
        self._supervisor, self._network, self._interval = supervisor, network, interval
        self._net = load_mininet().net.Mininet(controller=None, build=False)
        self._lines: dict[str, list[str]] = defaultdict(list)
        self._addresses: dict[tuple[str, str, int], str] = {}  # by node, peer and IP version
        self._cables: list[Cable] = []
        self._routes: dict[str, list[str]] = {}
        self.routers = {name: self._add(name, ROUTER | _BY_FLOW) for name in network.neighbours}
        self.hosts = {site: self._add(_host(site), ROUTER) for site in network.sites}
        faulty = set(map(frozenset, network.faults_at(network.faults)))
        for a, b in network.links:
            self._connect(
                (a, b), (network.interface(a, b), network.interface(b, a)), {a, b} in faulty
            )
        for site in network.sites:
            self._connect((site, _host(site)), (EDGE, EDGE), cable=False)
        self._configure()
        self.apply(())
        for router in self.routers.values():
            open_gateway(supervisor, router, broker)
        nodes = {
            name: {"address": f"{self.loopback(name)}:{CONTROL_PORT}"}
            | ({"edges": EDGE} if name in self.hosts else {})
            | rules.agent_settings(name, (each.fault for each in network.faults))
            for name in self.routers
        }
        launchers = {name: router.launcher for name, router in self.routers.items()}
        self.layout = Layout(nodes, [], launchers, links=network.described_links())
        for number, demand in enumerate(network.demands):
            ends = self.hosts[demand.source], self.hosts[demand.target]
            traffic = Traffic(f"{demand.source}-{demand.target}", "", demand.flows, demand.rate)
            TrafficSender(supervisor, ends, Addresses(number), seed).start(traffic)

    def loopback(self, node: str) -> str:
        return f"198.18.255.{list(self.routers).index(node) + 1}"

    def apply(self, changes: Collection[object]) -> None:
        network, routes = self._network, defaultdict(list)
        faults = network.faults_at(changes)
        for cable in self._cables:
            cable.set_faults(faults)
        for node in {each.fault.node for each in network.faults if not each.to}:
            self.routers[node].nft(rules.firewall({"": faults.get((node, ""), [])}))
        for node, line in self._route_lines(changes):
            routes[node].append(line)
        for node, lines in routes.items():
            if lines != self._routes.get(node):
                self.routers[node].ip(lines)
        self._routes = routes

    def agents_started(self) -> None:
        """Nothing to do: the traffic flows whether or not it is watched."""

    def _add(self, name: str, settings: dict[str, int]) -> Namespace:
        host = self._net.addHost(name, ip=None)
        self._supervisor.stack.callback(host.terminate)
        namespace = Namespace(name, host.pid)
        namespace.tune(settings)
        return namespace

    def _connect(self, ends: Pair, names: Pair, cable: bool) -> None:
        number = len(self._addresses) // 4
        macs = [f"02:00:00:00:{number:02x}:{side + 1:02x}" for side in (0, 1)]
        first: dict[str, Any] = {"intfName1": names[0], "addr1": macs[0]}
        if cable:
            middle = self._add("+".join(ends), CABLE)
            self._net.addLink(ends[0], middle.name, **first, intfName2=ENDS[0])
            self._net.addLink(
                ends[1], middle.name, intfName1=names[1], addr1=macs[1], intfName2=ENDS[1]
            )
            middle.ip(f"link set dev {end} mtu 65535" for end in ENDS)  # the routers set the limit
            self._cables.append(Cable(self._supervisor, middle, ends, self._interval))
        else:
            self._net.addLink(*ends, **first, intfName2=names[1], addr2=macs[1])
        for version, prefix, length in (4, f"198.18.{number}.", 24), (6, f"fd00:18:{number}::", 64):
            for side, node in enumerate(ends):
                own, theirs, device = f"{prefix}{side + 1}", f"{prefix}{2 - side}", names[side]
                self._addresses[node, ends[1 - side], version] = own
                self._lines[node] += [
                    f"addr add {own}/{length} dev {device}",
                    # Fixed, so that a lossy link cannot stall on a lost ARP reply.
                    f"neigh replace {theirs} lladdr {macs[1 - side]} dev {device} nud permanent",
                ]

    def _configure(self) -> None:
        for name in self.routers:
            self._lines[name].append(f"addr add {self.loopback(name)}/32 dev lo")
        for site in self.hosts:
            gateways = (self._addresses[site, _host(site), version] for version in VERSIONS)
            self._lines[_host(site)] += [
                f"route add {everywhere} via {gateway}"
                for everywhere, gateway in zip(("0.0.0.0/0", "::/0"), gateways, strict=True)
            ]
        for number, demand in enumerate(self._network.demands):
            ends, target = Addresses(number), self._lines[_host(demand.target)]
            self._lines[_host(demand.source)] += [
                f"addr add {ends.sender(v)} dev lo" for v in VERSIONS
            ]
            target += [f"addr add {ends.receiver(version)} dev lo" for version in VERSIONS]
            target.append(f"route add local {ends.receivers()} dev lo")
        every = [*self.routers.values(), *self.hosts.values()]
        for namespace in every:
            namespace.ip(["link set dev lo up", *self._lines[namespace.name]])
        tentative = ("ip", "-6", "address", "show", "tentative")  # they cannot be bound yet
        self._supervisor.wait(
            "the IPv6 addresses", lambda: not any(n.run(*tentative) for n in every)
        )

    def _route_lines(self, changes: Collection[object]) -> Iterator[tuple[str, str]]:
        for target in self.routers:
            hops = self._network.next_hops(target, changes)
            for prefix, version, outside in self._prefixes_at(target):
                for node, peers in (hops | ({target: [_host(target)]} if outside else {})).items():
                    via = (f"nexthop via {self._addresses[peer, node, version]}" for peer in peers)
                    yield node, f"route replace {prefix} {' '.join(via)}"

    def _prefixes_at(self, node: str) -> Iterator[tuple[object, int, bool]]:
        """Each with its IP version, and whether it lies behind the node's edge."""
        yield self.loopback(node), 4, False
        for number, demand in enumerate(self._network.demands):
            for version in VERSIONS:
                if node == demand.source:
                    yield Addresses(number).senders(version), version, True
                if node == demand.target:
                    yield Addresses(number).receivers(version), version, True


def _host(site: str) -> str:
    return f"{site}+host"
