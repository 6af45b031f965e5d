"""The agents' messages to each other pass through here, so that a link can lose them."""

import random
import selectors
import socket
from collections import deque
from collections.abc import Mapping, Sequence

from sim.faults import Action, Fault, Target
from sim.local.synthetic import marker_packet
from sim.loopback import Loopback
from sim.scenario import Link
from sim.supervisor import Supervisor
from sim.tamper import CONTROL_PORT, is_marker

_BUFFER = 1 << 22
_MAX_MARKERS = 10_000


class UdpProxy:
    """One UDP socket stands for each point of a path. Markers come to the last point's."""

    def __init__(
        self, supervisor: Supervisor, loopback: Loopback, nodes: Sequence[str], seed: int
    ) -> None:
        self._supervisor, self._loopback = supervisor, loopback
        self.hosts = {node: loopback.host(number) for number, node in enumerate(nodes)}
        self._nodes = {host: node for node, host in self.hosts.items()}
        self._chance = random.Random(seed)
        self._selector = supervisor.stack.enter_context(selectors.DefaultSelector())
        self.faults: Mapping[Link, Sequence[Fault]] = {}
        self.markers: deque[tuple[str, bytes]] = deque(maxlen=_MAX_MARKERS)  # with their paths

    def open(self, path: str, node: str) -> str:
        listener = self._loopback.listen()
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER)
        self._selector.register(listener, selectors.EVENT_READ, (listener, path, node))
        return "{}:{}".format(*listener.getsockname())

    def serve(self) -> None:
        while not self._supervisor.stopping.is_set():
            for key, _ in self._selector.select(0.1):
                self._answer(*key.data)

    def _answer(self, listener: socket.socket, path: str, node: str) -> None:
        message, (host, _) = listener.recvfrom(1 << 16)
        if is_marker(message):
            self.markers.append((path, marker_packet(message)))
        elif not self._loses((self._nodes.get(host, ""), node)):
            listener.sendto(message, (self.hosts[node], CONTROL_PORT))

    def _loses(self, link: Link) -> bool:
        return any(
            (fault.kind.target, fault.kind.action) == (Target.ALL, Action.DROP)
            and self._chance.random() < fault.rate
            for fault in self.faults.get(link, ())
        )
