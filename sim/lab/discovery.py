"""Reading a description's links and edges from a Mininet network."""

import json
from collections.abc import Collection
from typing import Any

from pqm.errors import InputError
from sim.lab.namespace import Namespace
from sim.monitor import Layout


def discover(net: Any, routers: Collection[Any] | None, nat: Collection[str]) -> Layout:
    """An interface is the end of a link if only routers lie behind it, and otherwise an edge."""
    if routers is None:
        routers = [host for host in net.hosts if _forwards(host)]
    spaces = {router.name: Namespace(router.name, router.pid) for router in routers}
    links: dict[frozenset[str], list[str]] = {}
    nodes: dict[str, dict[str, Any]] = {}
    for router in routers:
        edges = []
        for interface in _cabled(router):
            ends = [interface, *_behind(interface, net.switches)]
            if len(ends) > 1 and all(end.node.name in spaces for end in ends):
                names = [f"{end.node.name}:{end.name}" for end in ends]
                links.setdefault(frozenset(names), names)
            else:
                edges.append(interface.name)
        address = _address(spaces[router.name])
        nodes[router.name] = {"address": address, "edges": edges, "nat": router.name in nat}
    if not links:
        raise InputError("no two routers are linked. Turn IP forwarding on, or list the routers")
    launchers = {name: space.launcher for name, space in spaces.items()}
    return Layout(nodes, [], launchers, links=[{"ends": ends} for ends in links.values()])


def _forwards(host: Any) -> bool:
    """A new namespace may inherit forwarding from the machine, so a router also has two cables."""
    setting = Namespace(host.name, host.pid).run("cat", "/proc/sys/net/ipv4/ip_forward")
    return len(_cabled(host)) > 1 and setting.strip() == "1"


def _cabled(node: Any) -> list[Any]:
    return [interface for interface in node.intfList() if interface.link]


def _behind(interface: Any, switches: Collection[Any]) -> list[Any]:
    """The interfaces that its frames reach, through any switches."""
    found, queue, seen = [], [interface], set()
    for near in queue:
        far = near.link.intf2 if near.link.intf1 is near else near.link.intf1
        if far.node not in switches:
            found.append(far)
        elif far.node not in seen:
            seen.add(far.node)
            queue += [other for other in _cabled(far.node) if other is not far]
    return found


def _address(space: Namespace) -> str:
    listed = json.loads(space.run("ip", "-json", "address", "show", "scope", "global"))
    found = (each.get("local") for device in listed for each in device.get("addr_info", ()))
    if address := next(filter(None, found), None):
        return str(address)
    raise InputError(f"the router {space.name} has no address")
