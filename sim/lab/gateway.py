"""Lets an agent in a namespace reach the broker, which listens on the host's loopback only."""

import select
import socket
from contextlib import suppress

from sim.lab.namespace import Namespace
from sim.supervisor import Supervisor


def open_gateway(supervisor: Supervisor, node: Namespace, address: tuple[str, int]) -> None:
    """Carry connections to this address on the node's loopback over to the host's."""
    node.ip(["link set dev lo up"])
    listener = supervisor.stack.enter_context(node.socket(socket.AF_INET, socket.SOCK_STREAM))
    listener.bind(address)
    listener.listen()

    def serve() -> None:
        while not supervisor.stopping.is_set():
            if _readable(listener):
                # An agent holds one connection at a time, and makes another when it breaks.
                with (
                    suppress(OSError),
                    listener.accept()[0] as inside,
                    _connect(supervisor, address) as outside,
                ):
                    _carry(supervisor, inside, outside)

    supervisor.thread(f"gateway of {node.name}", serve)


def _connect(supervisor: Supervisor, address: tuple[str, int]) -> socket.socket:
    """Wait for a broker that is still starting: hanging up would cost the agent a long time-out."""
    while True:
        try:
            return socket.create_connection(address, timeout=30)
        except ConnectionRefusedError:
            if supervisor.stopping.wait(0.05):
                raise


def _carry(supervisor: Supervisor, one: socket.socket, other: socket.socket) -> None:
    for end in (one, other):
        end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    while not supervisor.stopping.is_set():
        for ready in _readable(one, other):
            if not (data := ready.recv(1 << 16)):
                return
            (other if ready is one else one).sendall(data)


def _readable(*sockets: socket.socket) -> list[socket.socket]:
    poll = select.poll()
    for each in sockets:
        poll.register(each, select.POLLIN)
    ready = dict(poll.poll(100))
    return [each for each in sockets if each.fileno() in ready]
