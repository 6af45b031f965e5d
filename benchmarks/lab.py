"""What the benchmarks on Linux routers share: a chain of five points, and iperf3 across it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

from sim.flows import Addresses
from sim.lab.backend import LabBackend
from sim.lab.namespace import Namespace
from sim.lab.network import Network
from sim.scenarios.faults import parse_fault
from sim.scenarios.scenario import Scenario, Traffic, chain
from sim.simulation import Simulation
from sim.supervisor import Supervisor

POINTS = chain(5)["chain"]
ENDS = Addresses(0)


@dataclass(frozen=True)
class Lab:
    supervisor: Supervisor
    simulation: Simulation
    network: Network

    def node(self, hop: int) -> Namespace:
        return self.network.nodes[POINTS[hop]]

    def interface(self, hop: int, towards: int) -> str:
        return self.network.interface(POINTS[hop], POINTS[towards])

    def watch_as_network(self, routers: Sequence[str]) -> None:
        """In place of the paths. The chain's two ends become hosts beyond the network's edges."""
        backend, interface = self.simulation.backend, self.network.interface
        nodes = {name: dict(backend.layout.nodes[name]) for name in routers}
        for router, host in (POINTS[1], POINTS[0]), (POINTS[-2], POINTS[-1]):
            nodes[router]["edges"] = [interface(router, host)]
        links = [
            {"ends": [f"{a}:{interface(a, b)}", f"{b}:{interface(b, a)}"]}
            for a, b in self.simulation.scenario.links
            if a in nodes and b in nodes
        ]
        backend.layout = replace(backend.layout, nodes=nodes, paths=[], links=links)

    def begin_fault(self) -> None:
        self.simulation.apply(self.simulation.scenario.faults)

    def serve_iperf(self, port: int, version: int) -> None:
        name = f"iperf3 server {port}"
        command = ["iperf3", "-s", "-B", ENDS.receiver(version), "-p", str(port), "-i", "0"]
        self.supervisor.spawn(name, [*self.node(-1).launcher, *command])
        self.supervisor.wait(
            name, lambda: bool(self.node(-1).run("ss", "-Htl", f"sport = :{port}"))
        )

    def iperf(self, port: int, version: int, *options: str) -> list[str]:
        ends = ("-c", ENDS.receiver(version), "-B", ENDS.sender(version), "-p", str(port))
        return ["iperf3", *ends, *options]

    def keep_sending(self, port: int, version: int, *options: str) -> None:
        """iperf3 until the lab closes, and for an hour at most."""
        self.serve_iperf(port, version)
        name = f"iperf3 client {port}"
        command = self.iperf(port, version, "-t", "3600", "-i", "0.2", "--forceflush", *options)
        self.supervisor.spawn(name, [*self.node(0).launcher, *command])
        self.supervisor.wait(name, lambda: "bits/sec" in self.supervisor.log(name).read_text())


@contextmanager
def open_lab(fault: str = "", interval: float = 1.0, rate: int = 1) -> Iterator[Lab]:
    """The routers, with no agents yet. The fault waits for `begin_fault`."""
    faults = (replace(parse_fault(fault), start=1),) if fault else ()
    traffic = (Traffic("made", "chain", rate=rate),)
    with open_scenario(Scenario(chain(len(POINTS)), traffic, faults, interval=interval)) as lab:
        yield lab


@contextmanager
def open_scenario(scenario: Scenario) -> Iterator[Lab]:
    with Supervisor() as supervisor:
        simulation = Simulation(supervisor, scenario, "mininet")
        assert isinstance(simulation.backend, LabBackend)
        yield Lab(supervisor, simulation, simulation.backend.network)
