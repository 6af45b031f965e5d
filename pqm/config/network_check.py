"""How `pqm check` tells of a network, and compares the files that describe one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from pqm.config.agent import AgentConfig
from pqm.config.controller import ControllerConfig
from pqm.config.keyfile import KeyFile
from pqm.config.network import AgentNetwork, NetworkConfig
from pqm.formatting import count
from pqm.network.spec import NetworkSpec
from pqm.network.topology import Port
from pqm.protocol.keys import derive_key


@dataclass(frozen=True, slots=True)
class NetworkView:
    """What one file knows of the network."""

    file: Path
    spec: NetworkSpec
    ports: Mapping[str, tuple[Port, ...]]  # by node
    keys: Mapping[int, bytes] = field(repr=False)  # the one that all nodes share, by generation


def agent_view(config: AgentConfig, keys: KeyFile) -> NetworkView | None:
    if not (config.network and keys.network):
        return None
    shared = {number: each.network for number, each in keys.network.keys.items()}
    return NetworkView(
        config.file, config.network.spec, {config.node: config.network.ports}, shared
    )


def controller_view(config: ControllerConfig, keys: KeyFile) -> NetworkView | None:
    if not (config.network and keys.network):
        return None
    shared = {number: derive_key(root, "network") for number, root in keys.network.roots.items()}
    return NetworkView(config.file, config.network.spec, config.network.topology.ports, shared)


def network_disagreements(views: Sequence[NetworkView]) -> list[str]:
    """Each is held against the one that knows most."""
    problems = []
    for view in views:
        other = max(views, key=lambda each: len(each.ports))
        generations = view.keys.keys() & other.keys.keys()
        whole = len(other.ports) > 1
        same = {
            "settings": view.spec.fingerprint == other.spec.fingerprint,
            "links": not whole or all(other.ports.get(n) == p for n, p in view.ports.items()),
            "keys": bool(generations) and all(view.keys[n] == other.keys[n] for n in generations),
        }
        if differing := ", ".join(name for name, agrees in same.items() if not agrees):
            problems.append(
                f"{view.file} and {other.file} disagree on the network: {differing}. "
                "Run `pqm init` again, and copy both folders afresh"
            )
    return problems


def network_line(network: NetworkConfig) -> str:
    spec, nodes = network.spec, network.topology.nodes
    edges = sum(len(node.edges) for node in nodes)
    return (
        f"the network: {count(len(nodes), 'node')}, {count(len(network.topology.links), 'link')} "
        f"and {count(edges, 'edge')}, every {spec.interval:g} s, alpha {spec.alpha * 100:g}%, "
        f"beta {spec.beta * 100:g}%{'' if spec.payload else ', headers only'}"
    )


def port_lines(network: AgentNetwork | None) -> list[str]:
    return [
        f"the network: {port.interface} "
        + (f"leads to {' and '.join(map(str, port.peers))}" if port.peers else "is an edge")
        for port in (network.ports if network else ())
    ]
