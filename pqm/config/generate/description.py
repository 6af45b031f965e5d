"""One short description of nodes, links and paths, unfolded into each node's config."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from hashlib import sha256
from ipaddress import ip_address
from pathlib import Path
from typing import Any

from pqm.config import common, expected, names
from pqm.config.agent import AGENT_SETTINGS, AgentPath, stream_socket
from pqm.config.broker import CLIENT_SETTINGS, Broker, read_broker, url
from pqm.config.controller import CONTROLLER_SETTINGS, EMBEDDED_SETTINGS, read_embedded
from pqm.config.generate.paths import (
    NEW_DEFAULTS,
    PATH_DEFAULTS,
    PATH_KEYS,
    AgentPaths,
    read_directions,
)
from pqm.config.generate.unused import NETWORK_NODE_KEYS, unused_settings
from pqm.config.names import NamedPrefixes
from pqm.config.network import (
    AgentNetwork,
    NetworkConfig,
    check_interfaces,
    read_network,
    warnings_for,
)
from pqm.config.parse import values
from pqm.config.parse.address import AGENT_PORT, Address, address
from pqm.config.parse.table import Readers, Table
from pqm.protocol.drops import ExpectedDrops
from pqm.protocol.spec import PathSpec


def _url_or_off(value: object) -> Broker | None:
    return None if values.text(value).casefold() == "off" else url(value)


_NO_HOST = "0.0.0.0"  # of a node without an address. Only a path's agents send to each other
_NODE_DEFAULTS: Readers = {**AGENT_SETTINGS, "port": values.whole(1, 65535), "broker": _url_or_off}


@dataclass(frozen=True, slots=True)
class DescribedNode:
    listen: Address
    settings: Mapping[str, Any]  # those of AGENT_SETTINGS that the description gives
    broker: Broker | None  # None where it cannot reach one
    paths: tuple[AgentPath, ...]
    network: AgentNetwork | None = None


@dataclass(frozen=True)
class Description:
    file: Path
    paths: tuple[PathSpec, ...]
    nodes: Mapping[str, DescribedNode]
    controller: Mapping[str, Any]  # those of CONTROLLER_SETTINGS that the description gives
    broker: Mapping[str, Any]  # its [broker] table, with file names as written
    warnings: tuple[str, ...]
    network: NetworkConfig | None = None
    expected_drops: ExpectedDrops = frozenset()
    agents_broker: Broker | None = None  # as the nodes reach it, but for those that name their own
    names: NamedPrefixes = field(default_factory=dict)

    @property
    def joining(self) -> bool:
        return bool(self.controller.get("joining"))

    @cached_property
    def agents(self) -> list[Address]:
        """Every address that agents send to."""
        points = [point for node in self.nodes.values() for point in node.paths]
        return sorted({each for p in points for each in (p.address, p.marker_to) if each})


def load_description(file: Path) -> Description:
    top = Table.load(
        file,
        "description",
        ("defaults", "controller", "broker", "nodes", "links", "network", "paths", names.KEY),
    )
    defaults = top.table("defaults", (*PATH_DEFAULTS, *_NODE_DEFAULTS))
    tables = top.named_tables(
        "nodes",
        values.name,
        ("address", "listen", expected.KEY, *NETWORK_NODE_KEYS, *_NODE_DEFAULTS),
    )
    settings = {
        name: defaults.given(_NODE_DEFAULTS) | table.given(_NODE_DEFAULTS)
        for name, table in tables.items()
    }
    ports = {name: settings[name].get("port", AGENT_PORT) for name in tables}
    addresses = {
        name: table.get("address", address(ports[name])) or Address(_NO_HOST, ports[name])
        for name, table in tables.items()
    }
    directions = [
        direction
        for table in top.tables("paths", PATH_KEYS)
        for direction in read_directions(table, defaults.given(PATH_DEFAULTS), addresses)
    ]
    hosts = {name: each.host for name, each in addresses.items() if each.host != _NO_HOST}
    controller = top.table("controller", CONTROLLER_SETTINGS).given(CONTROLLER_SETTINGS)
    joining = bool(controller.get("joining"))
    network_defaults = NEW_DEFAULTS | defaults.given(PATH_DEFAULTS)
    network = read_network(top, tables, hosts, network_defaults, joining)
    common.check_names(top, (each[0].spec for each in directions), joining or network is not None)
    parts, points = _network_parts(network), _by_node(directions)
    broker = top.table("broker", (*CLIENT_SETTINGS, *EMBEDDED_SETTINGS))
    shared = _broker_for_agents(broker)
    nodes = {
        name: _node(
            name,
            tables[name],
            addresses[name],
            settings[name],
            shared,
            points.get(name, []),
            parts.get(name),
        )
        for name in {**parts, **points, **(tables if joining else {})}
    }
    warnings = [f"the node {name!r} is on no path or link" for name in tables if name not in nodes]
    warnings += unused_settings(top, defaults, tables, parts, len(directions))
    warnings += warnings_for(network.topology) if network else []
    warnings += [
        warning for direction in directions for warning in _path_warnings(direction, addresses)
    ]
    warnings += _broker_warnings(nodes, addresses)
    naming_rules = {name for name in nodes if settings[name].get("name_rules")}
    expected_drops = expected.read_from_nodes({name: tables[name] for name in nodes}, naming_rules)
    return Description(
        file=file,
        paths=tuple(expected.for_path(each[0].spec, expected_drops) for each in directions),
        nodes=nodes,
        controller=controller,
        broker=broker.given({**CLIENT_SETTINGS, **EMBEDDED_SETTINGS}),
        warnings=tuple(f"{file}: {warning}" for warning in warnings),
        network=network,
        expected_drops=expected_drops,
        agents_broker=shared,
        names=names.read(top),
    )


def _broker_for_agents(table: Table) -> Broker:
    embedded = read_embedded(table)
    tls = embedded.certificate is not None
    if "url" not in table:
        if embedded.listen.is_wildcard or embedded.listen.port == 0:
            raise table.error("listen", "is no address that agents can connect to. Set url as well")
        if "ca" in table and not tls:
            raise table.error("ca", "TLS also needs certificate and private_key, or a url")
        return Broker(embedded.listen, tls)
    broker = read_broker(table)
    if tls and "listen" not in table:
        raise table.error("certificate", "is for the embedded broker. Set listen, or leave it out")
    if "listen" in table and broker.tls != tls:
        raise table.error("url", "mqtts:// goes with certificate and private_key, mqtt:// without")
    return replace(broker, ca=None)


def _by_node(directions: list[AgentPaths]) -> dict[str, list[AgentPath]]:
    points: dict[str, list[AgentPath]] = {}
    for direction in directions:
        for point in direction:
            points.setdefault(point.spec.points[point.hop], []).append(point)
    return points


def _network_parts(network: NetworkConfig | None) -> dict[str, AgentNetwork]:
    if network is None:
        return {}
    ports = network.topology.ports
    return {
        n.name: AgentNetwork(network.spec, ports[n.name], n.nat) for n in network.topology.nodes
    }


def _node(
    name: str,
    table: Table,
    own: Address,
    settings: Mapping[str, Any],
    broker: Broker,
    paths: list[AgentPath],
    network: AgentNetwork | None,
) -> DescribedNode:
    if settings.get("broker", broker) is None and network:
        raise table.error(
            "broker", "cannot be off, since each node of a network reports for itself"
        )
    if settings.get("broker", broker) is None and any(path.hop == 0 for path in paths):
        raise table.error("broker", "cannot be off, since this node is the source of a path")
    if paths and "address" not in table:
        raise table.error("address", "is missing, and a node on a path needs one")
    if network:
        only_listed = bool(table.get("only_listed", values.flag))
        streams = table.get("streams", values.file)
        network = replace(network, streams=streams, only_listed=only_listed)
        check_interfaces(table, network)
    peers = [peer for p in paths for peer in (own, p.upstream, p.downstream, p.marker_to) if peer]
    everywhere = "::" if any(":" in peer.host for peer in peers) else "0.0.0.0"
    listen = own if own.is_loopback else Address(everywhere, own.port)
    if network and network.only_listed and own.host == _NO_HOST:  # others may want the same port
        listen = Address(str(ip_address(b"\x7f" + sha256(name.encode()).digest()[:3])), own.port)
    return DescribedNode(
        listen=table.get("listen", address(own.port)) or listen,
        settings={key: value for key, value in settings.items() if key in AGENT_SETTINGS},
        broker=settings.get("broker", broker),
        paths=tuple(paths),
        network=network,
    )


def _path_warnings(direction: AgentPaths, addresses: Mapping[str, Address]) -> Iterator[str]:
    spec = direction[0].spec
    if all(stream_socket(point.interface) for point in direction):
        return
    if not spec.payload and any(point.cut == "clock" for point in direction):
        yield (
            f"the path {spec.name!r} is cut by the clock and hashes headers only, so on a long "
            "link a UDP stream that starts will read as loss. Cut by markers, or use a network"
        )
    if len({addresses[name].port for name in spec.points}) > 1:
        yield (
            f"the nodes of the path {spec.name!r} use different ports. An agent knows "
            "pqm's own messages by its own port, so give them all the same one"
        )
    if len(direction) > 2 and not (direction[0].src or direction[0].dst):
        yield (
            f"the path {spec.name!r} has no src or dst, so traffic that ends or turns off at "
            f"{spec.points[1]!r} will read as loss. Name the traffic that crosses every point"
        )
    for point in direction[1:-1]:
        node = spec.points[point.hop]
        host = addresses[node].host
        if _is_within(host, point.dst):
            yield (
                f"dst of the path {spec.name!r} covers {host}, so traffic for {node!r} itself "
                "will read as loss. Name only the networks beyond the last point"
            )
        elif _is_within(host, point.src):
            yield (
                f"src of the path {spec.name!r} covers {host}, so traffic from {node!r} itself "
                "will read as injected. Name only the networks before the first point"
            )


def _is_within(host: str, prefixes: Iterable[values.Network]) -> bool:
    try:
        return any(ip_address(host) in prefix for prefix in prefixes)
    except ValueError:  # a host name
        return False


def _broker_warnings(
    nodes: Mapping[str, DescribedNode], addresses: Mapping[str, Address]
) -> list[str]:
    remote = [
        repr(name)
        for name, node in nodes.items()
        if node.broker
        and node.broker.address.is_loopback
        and addresses[name].host != _NO_HOST
        and not addresses[name].is_loopback
        and (node.network or any(point.hop == 0 for point in node.paths))
    ]
    if not remote:
        return []
    return [
        f"the broker is on loopback, which {', '.join(remote[:3])} can reach only from the same "
        "machine. Under [broker], set listen to the controller's address, or url to your broker"
    ]
