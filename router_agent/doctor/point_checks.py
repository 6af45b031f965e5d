"""What `doctor` tries for one point of a path: its interface, its markers and its neighbours."""

import os
import socket
from pathlib import Path

from pqm.config.agent import ARRIVING, LEAVING, AgentConfig, AgentPath
from pqm.config.parse.address import Address
from pqm.errors import PqmError, Refused
from pqm.packets.identity import Rules
from pqm.protocol.keys import Keyring
from pqm.protocol.relay import datagrams
from pqm.protocol.relay.datagrams import Chunk, MessageType, Transfer
from router_agent import control_socket
from router_agent.capture import CapturePlace, ring
from router_agent.capture.base import CaptureUnavailable
from router_agent.doctor import sample
from router_agent.doctor.advice import Advice
from router_agent.doctor.sample import LISTEN_FOR
from router_agent.system.netlink import is_own

PATIENCE = 3.0  # seconds, for a neighbour or the broker
_ECHOES = 10
_IP_RECVERR, _IPV6_RECVERR = 11, 25  # they let an unconnected socket hear of ICMP errors


def check_interface(point: AgentPath, port: int) -> str:
    name = point.interface
    if path := CapturePlace.of(point).socket:
        if not os.access(folder := Path(path).parent, os.W_OK):
            raise PqmError(f"cannot make a socket in {folder}. Make that folder, or name another")
        return f"{name} can be made"
    present = [each for _, each in socket.if_nameindex()]
    try:
        ring.require_up(name)
    except CaptureUnavailable:
        if name in present:
            raise PqmError(f"{name} is down. Run: ip link set {name} up") from None
        raise PqmError(f"there is no {name}. Name one of: {', '.join(present)}") from None
    rules = Rules(
        src=point.src,
        dst=point.dst,
        tunnels=point.tunnels,
        control_port=port,
        ignore=point.spec.ignore,
    )
    try:
        return _traffic(point, rules)
    except CaptureUnavailable as trouble:
        raise Advice(f"{name} is up, but its traffic is unknown: {trouble}") from None


def _traffic(point: AgentPath, rules: Rules) -> str:
    place = CapturePlace.of(point)
    seen = sample.watch([place], rules)[place]
    if not seen.packets and (point.src or point.dst):
        everywhere = sample.watch([place, *sample.other_places(place)], rules)
        if not (seen := everywhere[place]).packets:
            _tell_elsewhere(point, [each for each in everywhere if everywhere[each].packets])
    if not seen.packets:
        raise Advice(
            f"none of its packets {place} in {LISTEN_FOR} s (other frames: {seen.frames:,}). "
            "If the path is not idle, check src and dst"
        )
    passes_on = point.direction == ARRIVING and point.downstream and not point.tap
    if passes_on and (own := next(filter(is_own, sorted(seen.destinations)), None)):
        raise Advice(
            f"some of its packets are for {own}, which is this machine. They go no further, "
            "and so read as loss. Leave that address out of dst"
        )
    return f"{seen.packets:,} of its packets {place} in {LISTEN_FOR} s"


def _tell_elsewhere(point: AgentPath, places: list[CapturePlace]) -> None:
    if not places:
        return
    where = " and ".join(map(str, places))
    found = f"its packets are {where}, not {point.direction} on {point.interface}"
    # Only prefixes that tell the two directions apart prove a swap. Else the path may be idle.
    one_way = (
        point.src and point.dst and not any(a.overlaps(b) for a in point.src for b in point.dst)
    )
    if one_way and any(place.interface == point.interface for place in places):
        raise PqmError(f"{found}. Swap this point's in and out, or the path's src and dst")
    raise Advice(f"{found}. Unless they take another route just now, name that interface")


def sends_visible_markers(point: AgentPath) -> bool:
    on_the_wire = point.direction == LEAVING and not CapturePlace.of(point).socket
    return point.hop == 0 and point.cut == "marker" and on_the_wire


def check_marker(point: AgentPath, listen: Address) -> str:
    assert point.marker_to
    family = control_socket.family_of(listen)
    peer = control_socket.resolve(point.marker_to, family)
    try:
        passes = sample.marker_passes(CapturePlace(point.interface, LEAVING), family, peer)
    except CaptureUnavailable as trouble:
        raise Advice(f"not tried on {point.interface}: {trouble}") from None
    except OSError as error:
        raise PqmError(f"{point.marker_to}: {error.strerror}. Check the route") from None
    if not passes:
        raise PqmError(
            f"markers for {point.marker_to} do not leave on {point.interface}. Set marker_to to "
            f"an address of {point.spec.points[-1]} that is routed along the path"
        )
    return f"markers for {point.marker_to} leave on {point.interface}"


def check_neighbour(
    config: AgentConfig, point: AgentPath, keyring: Keyring, link: int, address: Address
) -> str:
    listen = config.listen
    if (
        listen.is_wildcard
        and address.port == listen.port
        and is_own(control_socket.resolve(address, control_socket.family_of(listen))[0])
    ):
        raise PqmError(
            f"{address} is this machine, but this is the folder of {config.node}. "
            "Install this machine's own folder, or mend that node's address"
        )
    return send_echo(config, point, keyring, link, address)


def send_echo(
    config: AgentConfig, point: AgentPath, keyring: Keyring, link: int, address: Address
) -> str:
    family = control_socket.family_of(config.listen)
    generations = sorted(keyring)
    with socket.socket(family, socket.SOCK_DGRAM) as sock:
        # Not connected, since a router answers from whichever address its route back has.
        sock.setsockopt(socket.IPPROTO_IP, _IP_RECVERR, 1)
        if family == socket.AF_INET6:
            sock.setsockopt(socket.IPPROTO_IPV6, _IPV6_RECVERR, 1)
        sock.settimeout(PATIENCE / _ECHOES)
        try:
            peer = control_socket.resolve(address, family)
            for attempt in range(_ECHOES):
                echo = Transfer(
                    MessageType.ECHO, link, generations[attempt % len(generations)], 0, 0
                )
                if _answers(sock, peer, point.spec.id, keyring, echo):
                    return f"{address} answers, and holds the same keys"
        except ConnectionRefusedError:
            raise PqmError(f"nothing listens at {address}. Start the agent there") from None
        except OSError as error:
            raise PqmError(f"{address}: {error.strerror}. Check the route and firewall") from None
    raise PqmError(
        f"no answer from {address}. Open that UDP port both ways. If that agent's log says "
        "`discarded`, copy both nodes' folders again from one `pqm init`"
    )


def _answers(
    sock: socket.socket, peer: control_socket.Peer, path_id: bytes, keyring: Keyring, echo: Transfer
) -> bool:
    key = keyring[echo.generation].relay_keys[echo.link]
    sock.sendto(datagrams.encode(path_id, key, echo, Chunk(1, 1, 0, b"?")), peer)
    try:
        transfer, body = datagrams.decode(path_id, keyring, sock.recv(datagrams.MAX_DATAGRAM))
    except (TimeoutError, Refused):
        return False
    return transfer.message_type is MessageType.ECHO and not isinstance(body, Chunk)
