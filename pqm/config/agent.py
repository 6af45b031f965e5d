"""An agent's config. Relative file names are taken from the config's own folder."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from pqm.config import common
from pqm.config.broker import CLIENT_SETTINGS, Broker, read_broker
from pqm.config.network import AgentNetwork, read_agent_network
from pqm.config.parse import values
from pqm.config.parse.address import AGENT_PORT, METRICS_PORT, Address, address, address_or_off
from pqm.config.parse.lenient_toml import read_document
from pqm.config.parse.table import Readers, Table
from pqm.protocol.spec import PathSpec

ARRIVING, LEAVING = "arriving", "leaving"
_UNIX = "unix:"


def _tunnels(value: object) -> bool | Literal["all"]:
    """`true` keeps to the tunnels that the first release opens, so that mixed agents agree."""
    return "all" if str(value).strip().casefold() == "all" else values.flag(value)


AGENT_SETTINGS: Readers = {
    "state_dir": values.file,
    "spool": values.size(1 << 10, 1 << 40),
    "ring": values.size(4 << 10, 4 << 30),
    "workers": values.whole(1, 64),
    "user": values.text,
    "metrics": address_or_off(METRICS_PORT),
    "name_rules": values.flag,
}
CAPTURE_SETTINGS: Readers = {
    "src": values.prefixes,
    "dst": values.prefixes,
    "tunnels": _tunnels,
    "tap": values.flag,
    "cut": values.one_of("marker", "clock"),
}
POINT_SETTINGS: Readers = {
    "interface": values.text,
    "direction": values.one_of(ARRIVING, LEAVING),
}
_PEERS: Readers = dict.fromkeys(
    ("upstream", "downstream", "marker_to", "address"), address(AGENT_PORT)
)


@dataclass(frozen=True, slots=True)
class AgentPath:
    """This node's point on one path."""

    spec: PathSpec
    hop: int
    interface: str  # a network interface, or "unix:" and the path of a socket
    direction: str  # ARRIVING or LEAVING
    src: tuple[values.Network, ...] = ()
    dst: tuple[values.Network, ...] = ()
    tunnels: bool | Literal["all"] = False
    tap: bool = False  # a mirror port: promiscuous, and frames for other hosts count
    cut: str = "marker"  # or "clock"
    upstream: Address | None = None  # None at the source
    downstream: Address | None = None  # None at the last point
    marker_to: Address | None = None  # the source sends markers there, and the others check that
    address: Address | None = None  # its own, as its neighbours know it


@dataclass(frozen=True, slots=True)
class AgentConfig:
    file: Path
    node: str
    paths: tuple[AgentPath, ...]
    keys: Path
    state_dir: Path
    listen: Address
    broker: Broker | None  # only a network's node and a path's source need one
    spool: int = 256 << 20  # bytes, for all paths together
    ring: int = 32 << 20  # bytes, for each capture ring
    workers: int = 1
    user: str | None = None  # whom to become after set-up, when started as root
    metrics: Address | None = None
    agents: tuple[Address, ...] = ()  # of all nodes: where pqm's own messages go
    network: AgentNetwork | None = None
    name_rules: bool = False  # find the firewall's rule behind a drop
    joined: bool = False  # its controller sends the rest of its config


def load_agent(file: Path) -> AgentConfig:
    return agent_from(file, read_document(file))


def agent_from(file: Path, content: dict[str, Any]) -> AgentConfig:
    keys = ("node", "listen", "keys", "broker", "paths", "network", "agents", "joined")
    top = Table.top(file, content, "agent", (*keys, *AGENT_SETTINGS))
    joined = bool(top.get("joined", values.flag))
    node = top.need("node", values.name)
    known = (*common.SPEC_KEYS, *POINT_SETTINGS, *CAPTURE_SETTINGS, *_PEERS)
    paths = tuple(_read_path(table, node) for table in top.tables("paths", known))
    network = read_agent_network(top)
    common.check_names(top, (path.spec for path in paths), joined or network is not None)
    publishes = joined or network or "broker" in top or any(path.hop == 0 for path in paths)
    settings = top.given(AGENT_SETTINGS)
    settings["state_dir"] = common.state_dir(top, "pqm-agent")
    return AgentConfig(
        file=file,
        node=node,
        paths=paths,
        keys=common.key_file(top),
        listen=top.get("listen", address(AGENT_PORT)) or Address("0.0.0.0", AGENT_PORT),
        broker=read_broker(top.table("broker", CLIENT_SETTINGS)) if publishes else None,
        agents=top.get("agents", values.list_of(address(AGENT_PORT))) or (),
        network=network,
        joined=joined,
        **settings,
    )


def _read_path(table: Table, node: str) -> AgentPath:
    spec = common.read_spec(table)
    if node not in spec.points:
        raise table.error("points", f"this node, {node!r}, is not among them")
    hop = spec.points.index(node)
    needed = {"upstream": hop > 0, "downstream": hop < len(spec.points) - 1, "marker_to": hop == 0}
    optional = ("marker_to", "address")
    interface = table.need("interface", values.text)
    if (socket := stream_socket(interface)) is not None:
        interface = f"{_UNIX}{table.file.parent / socket}"
    return AgentPath(
        spec=spec,
        hop=hop,
        interface=interface,
        direction=table.get("direction", POINT_SETTINGS["direction"]) or default_direction(hop),
        **table.given(CAPTURE_SETTINGS),
        **{
            key: table.need(key, read)
            for key, read in _PEERS.items()
            if needed.get(key) or (key in table and key in optional)
        },
    )


def default_direction(hop: int) -> str:
    """With these, a fault inside node N shows on the link from N to the next point."""
    return ARRIVING if hop else LEAVING


def stream_socket(interface: str) -> str | None:
    """The socket's path, where a point reads a pcap stream and not a network interface."""
    return interface[len(_UNIX) :] if interface.lower().startswith(_UNIX) else None
