"""A scenario on Linux routers."""

from collections.abc import Collection
from itertools import pairwise
from typing import Any

from pqm.errors import InputError
from sim.flows import Addresses
from sim.lab import rules
from sim.lab.gateway import open_gateway
from sim.lab.network import VERSIONS, Network
from sim.lab.traffic import TrafficSender
from sim.monitor import Layout
from sim.scenarios.scenario import Change, Scenario
from sim.supervisor import Supervisor
from sim.tamper import CONTROL_PORT


class LabBackend:
    def __init__(
        self, supervisor: Supervisor, scenario: Scenario, seed: int, broker: tuple[str, int]
    ) -> None:
        if any(traffic.pcap for traffic in scenario.traffic):
            raise InputError("a capture is never sent to an interface. Use --backend local for it")
        self._scenario = scenario
        self.network = network = Network(supervisor, scenario)
        for node in scenario.nodes:
            open_gateway(supervisor, network.nodes[node], broker)
        for number, traffic in enumerate(scenario.traffic):
            points = scenario.paths[traffic.path]
            ends = network.nodes[points[0]], network.nodes[points[-1]]
            TrafficSender(supervisor, ends, Addresses(number), seed).start(traffic)
        self.layout = Layout(
            {
                node: {"address": f"{network.address(node)}:{CONTROL_PORT}"}
                | rules.agent_settings(node, scenario.faults)
                for node in network.nodes
            },
            [self._describe(path) for path in scenario.paths],
            {name: node.launcher for name, node in network.nodes.items()},
        )

    def apply(self, changes: Collection[Change]) -> None:
        self.network.set_faults(changes)
        for number, traffic in enumerate(self._scenario.traffic):
            if len(self._scenario.routes(traffic)) > 1:
                self.network.steer(Addresses(number), self._scenario.route(traffic, changes))

    def agents_started(self) -> None:
        """Nothing to do: the traffic flows whether or not it is watched."""

    def _describe(self, path: str) -> dict[str, Any]:
        scenario, network = self._scenario, self.network
        points = scenario.paths[path]
        views = [(points[0], points[1])] + [(node, before) for before, node in pairwise(points)]
        receivers = [
            str(Addresses(number).receivers(version))
            for number, traffic in enumerate(scenario.traffic)
            if path in scenario.routes(traffic)
            for version in VERSIONS
        ]
        return {
            "name": path,
            # With its own address listed, a path without traffic does not count its neighbours'.
            "dst": [*receivers, network.far_end(path)],
            "marker_to": network.far_end(path),
            "points": [
                {"node": node, "interface": network.interface(node, peer)} for node, peer in views
            ],
        }
