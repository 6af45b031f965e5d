"""Capturing frames: from the rings of an interface or a whole machine, or from a pcap stream.

This module alone chooses between them.
"""

from typing import NamedTuple

from pqm.config.agent import ARRIVING, LEAVING, AgentConfig, AgentPath, stream_socket
from pqm.config.network import AgentNetwork
from pqm.network.topology import OTHERS, Port
from pqm.packets.identity import TUNNEL_PORTS
from router_agent.capture import bpf
from router_agent.capture.base import BOTH, CaptureSource
from router_agent.capture.machine import ANY, Machine
from router_agent.capture.ring import Interface, require_capture
from router_agent.capture.unix_stream import UnixStream

_NO_DIRECTION = "feed"  # a stream's, in the metrics' labels


class CapturePlace(NamedTuple):
    """Points at one place share a capture."""

    interface: str
    direction: str
    tap: bool = False
    ports: tuple[Port, ...] = ()  # of a whole machine
    only_listed: bool = False
    payload: bool = True  # a stream holds whatever its writer put there

    @classmethod
    def of(cls, point: AgentPath) -> "CapturePlace":
        if stream_socket(point.interface):
            return cls(point.interface, _NO_DIRECTION)
        return cls(point.interface, point.direction, point.tap, payload=point.spec.payload)

    @property
    def socket(self) -> str | None:
        """None for a network interface."""
        return stream_socket(self.interface)

    def __str__(self) -> str:
        return f"{self.direction} on {self.interface}"


def network_places(network: AgentNetwork | None) -> dict[CapturePlace, list[tuple[Port, bool]]]:
    """Each with the ports that it feeds, and whether with their leaving frames."""
    if network is None:
        return {}
    if network.streams:
        return {
            CapturePlace(f"unix:{network.streams / port.interface}.{way}", _NO_DIRECTION): [
                (port, way == LEAVING)
            ]
            for port in network.ports
            for way in (ARRIVING, LEAVING)
        }
    ports = *(port for port in network.ports if port.peers), OTHERS
    machine = CapturePlace(
        ANY, BOTH, False, network.ports, network.only_listed, network.spec.payload
    )
    return {machine: [(port, leaving) for port in ports for leaving in (False, True)]}


def places_of(config: AgentConfig) -> list[CapturePlace]:
    return list(
        dict.fromkeys([*map(CapturePlace.of, config.paths), *network_places(config.network)])
    )


def needs_net_raw(config: AgentConfig) -> bool:
    return config.joined or any(place.socket is None for place in places_of(config))


def new_source(place: CapturePlace, config: AgentConfig, control_port: int) -> CaptureSource:
    if place.socket:
        return UnixStream(place.interface, place.socket)
    require_capture()
    keep = bpf.WHOLE_FRAMES if place.payload else bpf.headers(control_port)
    if place.direction == BOTH:
        return Machine(place.ports, place.only_listed, config.ring, config.workers, keep)
    leaving, marker_ports = place.direction == LEAVING, TUNNEL_PORTS | {control_port}
    rings = config.ring, config.workers
    return Interface(place.interface, leaving, place.tap, *rings, marker_ports, keep)
