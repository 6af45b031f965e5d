"""Agents and a controller on a Mininet network that someone else built."""

import json
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Protocol

from pqm.errors import InputError
from sim.lab.discovery import discover
from sim.lab.gateway import open_gateway
from sim.lab.namespace import Namespace
from sim.loopback import Loopback
from sim.monitor import Layout, Monitor
from sim.supervisor import Supervisor
from sim.tamper import CONTROL_PORT


class LabNode(Protocol):
    """What is used of a Mininet host."""

    @property
    def name(self) -> str: ...

    @property
    def pid(self) -> int: ...


@contextmanager
def attach(
    nodes: Sequence[LabNode],
    sender: str,
    receiver: str,
    *,
    port: int | None = None,
    **settings: Any,
) -> Iterator[Monitor]:
    """Watch the path through `nodes`, from the first one's address to the last one's.

    Each node's interface and address are read from its routes to `sender` and `receiver`. `port`
    turns the dashboard on. `settings` are those of a path in a description, such as `interval`.
    """
    if len(nodes) < 2:
        raise InputError("a path has at least 2 nodes")
    spaces = [Namespace(node.name, node.pid) for node in nodes]
    routes = {
        space.name: _route(space, sender if hop else receiver) for hop, space in enumerate(spaces)
    }
    path = {
        "src": sender,
        "dst": receiver,
        "marker_to": receiver,
        **settings,
        "points": [{"node": name, "interface": route["dev"]} for name, route in routes.items()],
    }
    layout = Layout(
        {name: {"address": route["prefsrc"]} for name, route in routes.items()},
        [path],
        {space.name: space.launcher for space in spaces},
    )
    with _watching(layout, spaces, port, {}) as monitor:
        yield monitor


@contextmanager
def attach_network(
    net: Any,
    *,
    routers: Collection[LabNode] | None = None,
    nat: Collection[str] = (),
    port: int | None = None,
    **settings: Any,
) -> Iterator[Monitor]:
    """Watch a whole Mininet network, whose links and edges are read from `net`.

    Each switch, and each host that forwards, is a node with an agent, unless `routers` lists the
    nodes. `nat` names those that translate addresses.
    `port` turns the dashboard on. `settings` are those of a network, such as `interval`.
    """
    layout = discover(net, routers, nat)
    spaces = [Namespace(name, net[name].pid) for name in layout.nodes]
    with _watching(layout, spaces, port, settings) as monitor:
        yield monitor


@contextmanager
def _watching(
    layout: Layout, spaces: Sequence[Namespace], port: int | None, settings: dict[str, Any]
) -> Iterator[Monitor]:
    with Supervisor() as supervisor:
        loopback = Loopback(supervisor)
        broker = loopback.free_tcp_address()
        for space in spaces:
            if not space.is_ours:
                open_gateway(supervisor, space, broker)
        monitor = Monitor(supervisor, broker, port)
        monitor.start(_apart(layout, loopback), {"interval": 1, "port": CONTROL_PORT, **settings})
        yield monitor


def _apart(layout: Layout, loopback: Loopback) -> Layout:
    """Agents that share the machine's namespace each need a UDP port of their own."""
    sharing = [name for name, keys in layout.nodes.items() if keys.get("only_listed")]
    moved = {
        name: {**layout.nodes[name], "listen": f"{loopback.host(0)}:{port}"}
        for port, name in enumerate(sharing, CONTROL_PORT + 1)
    }
    return replace(layout, nodes={**layout.nodes, **moved})


def _route(space: Namespace, address: str) -> dict[str, str]:
    route: dict[str, str] = json.loads(space.run("ip", "-json", "route", "get", address))[0]
    return route
