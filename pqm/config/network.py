"""A network's part of a description, of an agent's config and of the controller's."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from ipaddress import ip_address
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from pqm.config import common
from pqm.config.parse import values
from pqm.config.parse.table import Readers, Table, suggestion
from pqm.errors import InputError
from pqm.network.spec import NetworkSpec
from pqm.network.topology import End, Link, Node, Port, Topology

MAX_NODES = 5_000
MAX_PORTS = 512  # of one node
_LONGEST_NAME = 15  # bytes, of an interface
_WILDCARD = re.compile(r"[*?]|\[.+?]")


def _addresses(value: object) -> tuple[str, ...]:
    return tuple(map(str, values.prefixes(value)))


NETWORK_SETTINGS: Readers = {
    each.name: common.SPEC_SETTINGS[each.name] for each in fields(NetworkSpec)
}
NODE_SETTINGS: Readers = {
    "edges": values.list_of(values.text),
    "nat": values.flag,
    "addresses": _addresses,
}
_PORT_KEYS = ("name", "peers", "checks", "border")


@dataclass(frozen=True, slots=True)
class NetworkConfig:
    """The whole network, which only a description and the controller know."""

    spec: NetworkSpec
    topology: Topology


@dataclass(frozen=True, slots=True)
class AgentNetwork:
    """One node's part of it."""

    spec: NetworkSpec
    ports: tuple[Port, ...]
    nat: bool = False
    # A folder of Unix sockets, INTERFACE.arriving and INTERFACE.leaving, that bring pcap streams
    # in place of the interfaces themselves.
    streams: Path | None = None
    only_listed: bool = False  # the machine's other interfaces belong to other nodes


def read_network(
    top: Table,
    nodes: Mapping[str, Table],
    hosts: Mapping[str, str],
    defaults: Mapping[str, Any],
    joining: bool = False,
) -> NetworkConfig | None:
    """`top` holds the links, and `nodes` each node's keys. None where there is no network."""
    described = {
        name: Node(name, address=_literal(hosts.get(name, "")), **table.given(NODE_SETTINGS))
        for name, table in nodes.items()
    }
    used: set[End] = set()
    links = [_read_link(table, described, used) for table in top.tables("links", ("ends",))]
    for name, node in described.items():
        for interface in node.edges:
            _use(End(name, interface), used, nodes[name], "edges")
    # With no link, every interface is an edge. But the first node to join is not trusted for that.
    if len(described) == 1 and "paths" not in top and not joining:
        described = {n: replace(node, edges=node.edges or ("*",)) for n, node in described.items()}
    linked = {end.node for link in links for end in link.ends}
    members = tuple(node for node in described.values() if node.edges or node.name in linked)
    if not members:
        return None
    topology = Topology(members, tuple(links))
    if len(members) > MAX_NODES or max(map(len, topology.ports.values())) > MAX_PORTS:
        raise top.error("links", f"the limit is {MAX_NODES:,} nodes of {MAX_PORTS} interfaces")
    return NetworkConfig(_read_spec(top.table("network", NETWORK_SETTINGS), defaults), topology)


def read_controller_network(top: Table) -> NetworkConfig | None:
    nodes = top.named_tables("nodes", values.name, ("address", *NODE_SETTINGS))
    hosts = {name: table.get("address", values.text) or "" for name, table in nodes.items()}
    return read_network(top, nodes, hosts, {})


def read_agent_network(top: Table) -> AgentNetwork | None:
    if "network" not in top:
        return None
    table = top.table("network", ("interfaces", "nat", "streams", "only_listed", *NETWORK_SETTINGS))
    ports = tuple(
        Port(
            port.need("name", values.text),
            port.get("peers", values.list_of(read_end)) or (),
            port.get("checks", values.name) or "",
            bool(port.get("border", values.flag)),
        )
        for port in table.tables("interfaces", _PORT_KEYS)
    )
    if not ports or len({port.interface for port in ports}) < len(ports):
        raise table.error("interfaces", "must list each interface once. Run `pqm init` again")
    nat, streams = bool(table.get("nat", values.flag)), table.get("streams", values.file)
    folder, only_listed = (
        streams and top.file.parent / streams,
        table.get("only_listed", values.flag),
    )
    return AgentNetwork(_read_spec(table, {}), ports, nat, folder, bool(only_listed))


def spec_document(spec: NetworkSpec) -> dict[str, object]:
    return common.settings_document(spec, NETWORK_SETTINGS)


def agent_document(network: AgentNetwork) -> dict[str, object]:
    ports = [
        _given(zip(_PORT_KEYS, (name, list(map(str, peers)), checks, border), strict=True))
        for name, peers, checks, border in network.ports
    ]
    own = _given((key, getattr(network, key)) for key in ("nat", "streams", "only_listed"))
    return {**spec_document(network.spec), **own, "interfaces": ports}


def controller_document(network: NetworkConfig) -> dict[str, object]:
    keys = ("address", *NODE_SETTINGS)
    topology = network.topology
    return {
        "network": spec_document(network.spec),
        "nodes": {n.name: _given((key, getattr(n, key)) for key in keys) for n in topology.nodes},
        "links": [{"ends": list(map(str, link.ends))} for link in topology.links],
    }


def check_interfaces(table: Table, network: AgentNetwork) -> None:
    """Refuses a name that no interface of Linux can have. A stream may have any."""
    for port in () if network.streams else network.ports:
        name, key = port.interface, "" if port.peers else "edges"
        if port.peers and _WILDCARD.search(name):
            raise table.error(key, f"{name!r} is a pattern, but a link's end is one interface")
        shortest = _WILDCARD.sub(lambda found: "" if found[0] == "*" else "x", name)
        if len(shortest.encode()) > _LONGEST_NAME or re.search(r"[\s/:]|^\.\.?$", name):
            raise table.error(
                key,
                f"no interface can be named {name!r}. Linux allows {_LONGEST_NAME} bytes, "
                "and no space, slash or colon. `ip link` lists the names",
            )


def warnings_for(topology: Topology) -> list[str]:
    if any(node.edges for node in topology.nodes) or any(map(topology.is_stub, topology.by_name)):
        return []
    return ["no node has edges. List the interfaces by which traffic enters the network"]


def _given(items: Iterable[tuple[str, object]]) -> dict[str, object]:
    return {key: value for key, value in items if value}


def _read_spec(table: Table, defaults: Mapping[str, Any]) -> NetworkSpec:
    shared = {key: value for key, value in defaults.items() if key in NETWORK_SETTINGS}
    settings = shared | table.given(NETWORK_SETTINGS)
    try:
        return NetworkSpec(**settings)
    except InputError as error:
        raise table.error("", str(error)) from None


def _read_link(table: Table, nodes: Mapping[str, Node], used: set[End]) -> Link:
    ends = table.need("ends", values.list_of(read_end))
    for end in ends:
        if end.node not in nodes:
            raise table.error(
                "ends", f"no node is named {end.node!r}. {suggestion(end.node, nodes)}"
            )
        _use(end, used, table, "ends")
    if len(ends) < 2 or len({end.node for end in ends}) < len(ends):
        raise table.error("ends", "a link has two or more ends, each on another node")
    return Link(ends)


def _use(end: End, used: set[End], table: Table, key: str) -> None:
    if end in used:
        raise table.error(
            key,
            f"{end} is listed twice. An interface is one edge or the end of one link; "
            "for routers on a switch, give one link all their ends",
        )
    used.add(end)


def read_end(value: object) -> End:
    """Linux allows no colon in an interface's name, so a node's name may have one."""
    node, _, interface = values.text(value).rpartition(":")
    if not (node.strip() and interface.strip()):
        raise InputError(f'{value!r} is not NODE:INTERFACE, such as "core:eth0"')
    return End(values.name(node), interface.strip())


def _literal(host: str) -> str:
    try:
        return str(ip_address(host.partition("%")[0]))
    except ValueError:
        return ""
