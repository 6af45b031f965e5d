"""The agents' messages to each other pass through here, so that a link can lose or delay them."""

import heapq
import random
import selectors
import socket
import threading
import time
from collections import deque
from collections.abc import Mapping, Sequence
from itertools import count

from sim.local.synthetic import marker_packet
from sim.loopback import Loopback
from sim.outages import Outages
from sim.scenarios.faults import Action, Fault, Target
from sim.scenarios.scenario import Link
from sim.supervisor import Supervisor
from sim.tamper import CONTROL_PORT, is_marker

_BUFFER = 1 << 22
_MAX_MARKERS = _MAX_HELD = 10_000
_IP_AND_UDP = 28  # bytes of headers


class UdpProxy:
    """One UDP socket stands for each point of a path. Markers come to the last point's."""

    def __init__(
        self,
        supervisor: Supervisor,
        loopback: Loopback,
        nodes: Sequence[str],
        seed: int,
        outages: Outages,
    ) -> None:
        self._outages = outages
        self._held: list[tuple[float, int, socket.socket, bytes, str]] = []
        self._order, self._lock = count(), threading.Lock()
        self._supervisor, self._loopback = supervisor, loopback
        self.hosts = {node: loopback.host(number) for number, node in enumerate(nodes)}
        self._nodes = {host: node for node, host in self.hosts.items()}
        self._chance = random.Random(seed)
        self._selector = supervisor.stack.enter_context(selectors.DefaultSelector())
        self.faults: Mapping[Link, Sequence[Fault]] = {}
        # Each with the time at which it came, and its path.
        self.markers: deque[tuple[float, str, bytes]] = deque(maxlen=_MAX_MARKERS)

    def open(self, path: str, node: str) -> str:
        listener = self._loopback.listen()
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER)
        self._selector.register(listener, selectors.EVENT_READ, (listener, path, node))
        return "{}:{}".format(*listener.getsockname())

    def serve(self) -> None:
        while not self._supervisor.stopping.is_set():
            with self._lock:
                wait = min(self._held[0][0] - time.monotonic(), 0.1) if self._held else 0.1
            self._selector.select(wait)
            self.catch_up()

    def catch_up(self) -> None:
        """Takes what has come, and sends what is due. Any thread may call it."""
        with self._lock:
            while ready := self._selector.select(0):
                for key, _ in ready:
                    self._answer(*key.data)
            while self._held and self._held[0][0] <= time.monotonic():
                *_, listener, message, node = heapq.heappop(self._held)
                listener.sendto(message, (self.hosts[node], CONTROL_PORT))

    def _answer(self, listener: socket.socket, path: str, node: str) -> None:
        message, (host, _) = listener.recvfrom(1 << 16)
        if is_marker(message):
            self.markers.append((time.monotonic(), path, marker_packet(message)))
            return
        on_link = self.faults.get((self._nodes.get(host, ""), node), ())
        faults, now = [f for f in on_link if f.kind.target is Target.ALL], time.monotonic()
        if len(self._held) < _MAX_HELD and not any(self._loses(f, message, now) for f in faults):
            due = now + sum(f.amount for f in faults if f.kind.action is Action.DELAY)
            heapq.heappush(self._held, (due, next(self._order), listener, message, node))

    def _loses(self, fault: Fault, message: bytes, now: float) -> bool:
        if fault.kind.action is Action.DROP_IF_DOWN:
            return self._outages.is_down(fault, now)
        if fault.kind.action is Action.DROP_IF_LARGE:
            return _IP_AND_UDP + len(message) > fault.amount
        return fault.kind.action is Action.DROP and self._chance.random() < fault.rate
