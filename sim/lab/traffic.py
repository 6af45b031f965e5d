"""Real UDP and TCP between the first and last routers of a path."""

import random
import socket
import time
from contextlib import suppress
from itertools import islice

from sim.flows import CALL_PORT, DATA_PORT, RECEIVERS, Addresses, Pace, flow_rounds, numbered
from sim.lab.namespace import Namespace
from sim.scenarios.scenario import Traffic
from sim.supervisor import Supervisor

_TICK = 0.01
_TCP_SHARE = 0.15
_SEGMENTS_PER_WRITE = 3  # more than one, so that segmentation offload has work
_TCP_WRITE = bytes(1400 * _SEGMENTS_PER_WRITE)
_FAMILIES = {4: socket.AF_INET, 6: socket.AF_INET6}


class TrafficSender:
    def __init__(
        self,
        supervisor: Supervisor,
        ends: tuple[Namespace, Namespace],
        addresses: Addresses,
        seed: int,
    ) -> None:
        self._supervisor, self._addresses = supervisor, addresses
        self._first, self._last = ends
        self._chance = random.Random(f"{seed} {addresses.number}")

    def start(self, traffic: Traffic) -> None:
        turns = flow_rounds(traffic.flows, self._chance)
        for port in (DATA_PORT, CALL_PORT):
            self._open_sink(port)
        sender = self._addresses.sender()
        sockets = {
            port: self._bind(self._first, 4, socket.SOCK_DGRAM, (sender, port))
            for port in {flow.sport for flow in turns}
        }
        hosts = [self._addresses.receiver(4, host) for host in range(RECEIVERS + 1)]
        packets, pace = numbered(turns), Pace(traffic.rate * (1 - _TCP_SHARE))
        streams = [self._connect(version) for version in _FAMILIES]
        writes = Pace(traffic.rate * _TCP_SHARE / _SEGMENTS_PER_WRITE / len(streams))

        def send() -> None:
            while not self._supervisor.stopping.wait(_TICK):
                for serial, flow in islice(packets, pace.due(time.monotonic())):
                    payload = serial.rjust(flow.size, b"\0")
                    sockets[flow.sport].sendto(payload, (hosts[flow.host], flow.dport))
                for _ in range(writes.due(time.monotonic())):
                    for client, server in streams:
                        _exchange(client, server)

        self._supervisor.thread(f"traffic {traffic.name}", send)

    def _open_sink(self, port: int) -> None:
        """A socket that nobody reads, which spares the sender "port unreachable" replies."""
        with suppress(OSError):  # other traffic to this node has opened it already
            self._bind(self._last, 4, socket.SOCK_DGRAM, ("", port))

    def _connect(self, version: int) -> tuple[socket.socket, socket.socket]:
        there = (self._addresses.receiver(version), DATA_PORT)
        listener = self._bind(self._last, version, socket.SOCK_STREAM, there)
        listener.listen()
        here = (self._addresses.sender(version), 0)
        client = self._bind(self._first, version, socket.SOCK_STREAM, here)
        client.settimeout(30)
        client.connect(there)
        server = self._supervisor.stack.enter_context(listener.accept()[0])
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.setblocking(False)
        server.setblocking(False)
        return client, server

    def _bind(
        self, node: Namespace, version: int, kind: int, address: tuple[str, int]
    ) -> socket.socket:
        opened = self._supervisor.stack.enter_context(node.socket(_FAMILIES[version], kind))
        opened.bind(address)
        return opened


def _exchange(client: socket.socket, server: socket.socket) -> None:
    with suppress(OSError):  # a faulty link may stall or break the connection
        client.send(_TCP_WRITE)
    with suppress(OSError):
        server.recv(1 << 16)
