"""Reading a description's nodes, links and edges from a Mininet network."""

import json
from collections.abc import Collection, Iterator
from typing import Any

from pqm.errors import InputError
from sim.lab.namespace import Namespace
from sim.monitor import Layout


def discover(net: Any, members: Collection[Any] | None, nat: Collection[str]) -> Layout:
    """An interface is the end of a link if only members lie behind it, and otherwise an edge."""
    if members is None:
        members = [*filter(_forwards, net.hosts), *net.switches]
    members = [member for member in members if _interfaces(member)]
    if not members:
        raise InputError(
            "the network has no switch and no router. Turn IP forwarding on, or list the routers"
        )
    unwatched = [switch for switch in net.switches if switch not in members]
    links: dict[frozenset[str], list[str]] = {}
    nodes: dict[str, dict[str, Any]] = {}
    for member in members:
        edges = []
        for interface in _interfaces(member):
            ends = [interface, *_behind(interface, unwatched)]
            owners = {end.node for end in ends}
            if len(owners) == len(ends) > 1 and owners.issubset(members):
                names = [f"{end.node.name}:{end.name}" for end in ends]
                links.setdefault(frozenset(names), names)
            else:
                edges.append(interface.name)
        nodes[member.name] = {"edges": edges, "nat": member.name in nat, **_own_keys(member)}
    launchers = {member.name: _space(member).launcher for member in members}
    return Layout(nodes, [], launchers, links=[{"ends": ends} for ends in links.values()])


def _space(node: Any) -> Namespace:
    return Namespace(node.name, node.pid)


def _forwards(host: Any) -> bool:
    """A new namespace may inherit forwarding from the machine, so a router also has two cables."""
    if len(_interfaces(host)) < 2:
        return False
    settings = ("ipv4/ip_forward", "ipv6/conf/all/forwarding")
    return any(_space(host).setting(name) == "1" for name in settings)


def _interfaces(node: Any) -> list[Any]:
    return [interface for interface in node.intfList() if interface.name != "lo"]


def _behind(interface: Any, switches: Collection[Any]) -> Iterator[Any]:
    """The interfaces that its frames reach, through any of these switches."""
    queue, seen = [interface], set()
    for near in queue:
        if not near.link:
            continue
        far = near.link.intf2 if near.link.intf1 is near else near.link.intf1
        if far.node not in switches:
            yield far
        elif far.node not in seen:
            seen.add(far.node)
            queue += [other for other in _interfaces(far.node) if other is not far]


def _own_keys(node: Any) -> dict[str, Any]:
    """Mininet leaves its switches in the script's namespace, among interfaces that are others'."""
    space = _space(node)
    if space.is_ours:
        return {"only_listed": True}
    listed = json.loads(space.run("ip", "-json", "address", "show", "scope", "global"))
    found = (each.get("local") for device in listed for each in device.get("addr_info", ()))
    address = next(filter(None, found), None)
    return {"address": address} if address else {}
