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
    """A door is a UDP socket that stands for one point. Markers come to a path's last one."""

    def __init__(
        self, crew: Supervisor, loopback: Loopback, nodes: Sequence[str], seed: int
    ) -> None:
        self._crew, self._loopback = crew, loopback
        self.hosts = {node: loopback.host(number) for number, node in enumerate(nodes)}
        self._nodes = {host: node for node, host in self.hosts.items()}
        self._chance = random.Random(seed)
        self._selector = crew.stack.enter_context(selectors.DefaultSelector())
        self.faults: Mapping[Link, Sequence[Fault]] = {}
        self.markers: deque[tuple[str, bytes]] = deque(maxlen=_MAX_MARKERS)  # with their paths

    def open(self, path: str, node: str) -> str:
        door = self._loopback.listen()
        door.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER)
        self._selector.register(door, selectors.EVENT_READ, (door, path, node))
        return "{}:{}".format(*door.getsockname())

    def serve(self) -> None:
        while not self._crew.stopping.is_set():
            for key, _ in self._selector.select(0.1):
                self._answer(*key.data)

    def _answer(self, door: socket.socket, path: str, node: str) -> None:
        message, (host, _) = door.recvfrom(1 << 16)
        if is_marker(message):
            self.markers.append((path, marker_packet(message)))
        elif not self._loses((self._nodes.get(host, ""), node)):
            door.sendto(message, (self.hosts[node], CONTROL_PORT))

    def _loses(self, link: Link) -> bool:
        return any(
            (fault.kind.target, fault.kind.action) == (Target.ALL, Action.DROP)
            and self._chance.random() < fault.rate
            for fault in self.faults.get(link, ())
        )
