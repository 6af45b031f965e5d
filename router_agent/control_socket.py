"""The agent's one UDP port: markers out, and the relay both ways."""

import asyncio
import contextlib
import errno
import socket
from typing import Any, Protocol, TypeAlias

from pqm.config.parse.address import Address
from pqm.errors import PqmError, Refused
from pqm.protocol import wire
from pqm.protocol.relay import datagrams
from router_agent.metrics import AgentMetrics

Peer: TypeAlias = tuple[Any, ...]  # a resolved address, as `sendto` takes it

DRAIN_LIMIT = 4096  # datagrams in one go: more than the buffer holds, so only a flood meets it
_BUFFER = 4 << 20
_SO_RCVBUFFORCE = 33
_MARKER = wire.prefix(wire.Message.MARKER, b"")


class Listener(Protocol):
    def receive(self, datagram: bytes, sender: Peer) -> None: ...

    def service(self) -> None:
        """Called after the last datagram at hand."""


def family_of(listen: Address) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in listen.host else socket.AF_INET


def resolve(address: Address, family: socket.AddressFamily) -> Peer:
    """May block on the name service."""
    if ":" in address.host and family == socket.AF_INET:
        raise PqmError(f'cannot reach {address} from an IPv4 port: set listen = "[::]"')
    try:
        found = socket.getaddrinfo(*address, family, socket.SOCK_DGRAM, 0, socket.AI_V4MAPPED)
    except OSError as error:
        raise PqmError(f"cannot resolve {address}: {error.strerror}") from None
    return found[0][4]


def open_port(listen: Address) -> socket.socket:
    family = family_of(listen)
    sock = socket.socket(family, socket.SOCK_DGRAM)
    # A marker must not run out of hops between two points.
    sock.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, 255)
    if family == socket.AF_INET6:
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_UNICAST_HOPS, 255)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER)
    with contextlib.suppress(OSError):  # root may pass net.core.rmem_max
        sock.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _BUFFER)
    try:
        sock.bind(listen)
    except OSError as error:
        sock.close()
        hint = ". Is another agent running?" if error.errno == errno.EADDRINUSE else ""
        raise PqmError(f"cannot listen on UDP {listen}: {error.strerror}{hint}") from None
    sock.setblocking(False)
    return sock


class ControlSocket:
    def __init__(self, listen: Address, metrics: AgentMetrics) -> None:
        self.listeners: dict[bytes, Listener] = {}  # by path id
        self._socket = open_port(listen)
        self._metrics = metrics
        self.port: int = self._socket.getsockname()[1]

    def start(self) -> None:
        asyncio.get_running_loop().add_reader(self._socket, self.drain)

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self._socket)
        self._socket.close()

    def send(self, datagram: bytes, peer: Peer) -> None:
        try:
            self._socket.sendto(datagram, peer)
        except OSError as error:  # as good as lost on the way: every message is repeated
            self._metrics.complain("", "cannot send to %s: %s", peer[0], error.strerror)

    def drain(self) -> None:
        touched: dict[Listener, None] = {}
        for _ in range(DRAIN_LIMIT):
            try:
                datagram, sender = self._socket.recvfrom(datagrams.MAX_DATAGRAM + 1)
            except OSError:
                break
            if listener := self._listener_for(datagram):
                listener.receive(datagram, sender)
                touched[listener] = None
        for listener in touched:
            listener.service()

    def _listener_for(self, datagram: bytes) -> Listener | None:
        if datagram.startswith(_MARKER):
            return None  # it ends its journey here, and the capture has seen it
        try:
            return self.listeners[datagrams.path_id_of(datagram)]
        except KeyError:
            self._metrics.discard("", "unknown-path")
        except Refused as refusal:
            self._metrics.discard("", refusal.reason)
        return None
