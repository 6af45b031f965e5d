"""A scenario on loopback, with no privileges."""

import math
import random
import time
from collections.abc import Collection, Iterator
from itertools import islice
from typing import Any

from sim.flows import MAX_BACKLOG, Addresses, Pace
from sim.local import kernel
from sim.local.feeds import Feed, pause_for, stamp_of, write_times
from sim.local.replay import recorded_packets
from sim.local.synthetic import synthetic_packets
from sim.local.udp_proxy import UdpProxy
from sim.local.wire import SimulatedWire
from sim.loopback import Loopback
from sim.monitor import Layout
from sim.outages import Outages
from sim.scenarios.faults import Action
from sim.scenarios.scenario import Change, Scenario, Traffic
from sim.supervisor import Supervisor
from sim.tamper import CONTROL_PORT, MAX_JITTER


class LocalBackend:
    def __init__(
        self, supervisor: Supervisor, scenario: Scenario, seed: int, loopback: Loopback
    ) -> None:
        self._supervisor, self._scenario = supervisor, scenario
        self._sources = [
            (traffic, _packets(traffic, number, seed), Pace(traffic.rate))
            for number, traffic in enumerate(scenario.traffic)
        ]
        outages = Outages(scenario.interval)
        self._wires = {
            path: SimulatedWire(points, scenario.interval, random.Random(f"{seed} {path}"), outages)
            for path, points in scenario.paths.items()
        }
        self._feeds: dict[str, list[Feed]] = {}
        self._changes: Collection[Change] = ()
        self._proxy = proxy = UdpProxy(supervisor, loopback, scenario.nodes, seed, outages)
        self.layout = Layout(
            {node: {"address": f"{host}:{CONTROL_PORT}"} for node, host in proxy.hosts.items()},
            [self._describe(path) for path in scenario.paths],
            agent=kernel.__name__,
        )

    def apply(self, changes: Collection[Change]) -> None:
        self._changes = tuple(changes)
        self._proxy.faults = faults = self._scenario.faults_by_link(changes)
        for wire in self._wires.values():
            wire.faults = faults

    def agents_started(self) -> None:
        for path, points in self._scenario.paths.items():
            files = (self._feed_file(path, hop) for hop in range(len(points)))
            self._feeds[path] = [Feed.connect(self._supervisor, file) for file in files]
        every = [feed for feeds in self._feeds.values() for feed in feeds]
        self._supervisor.wait(
            "the agents to read their feeds", lambda: all(f.drained for f in every)
        )
        self._supervisor.thread("UDP proxy", self._proxy.serve)
        self._supervisor.thread("wire", lambda: self._run(every))

    def _run(self, feeds: list[Feed]) -> None:
        pause = pause_for(self._scenario.interval)
        if any(fault.kind.action is Action.DELAY for fault in self._scenario.faults):
            pause = MAX_JITTER  # a packet's time is that of its write, so a delay is no finer
        last = time.monotonic()
        # No write may pass a marker that has been sent, though the proxy's thread is behind.
        for now in write_times(self._supervisor, pause, self._proxy.catch_up):
            # In short steps, so that a reordered packet is overtaken by no more than it should be.
            for back in reversed(range(math.ceil(min(now - last, MAX_BACKLOG) / MAX_JITTER))):
                self._send_data(now - back * MAX_JITTER)
            while self._proxy.markers and self._proxy.markers[0][0] <= now:
                _, path, marker = self._proxy.markers.popleft()
                self._carry(path, [marker], now)
            self._flush(feeds, stamp_of(now))
            last = now

    def _flush(self, feeds: list[Feed], stamp: int) -> None:
        for path, wire in self._wires.items():
            for hop, by_rule in wire.filtered.items():
                kernel.note_drops(self._feed_file(path, hop), stamp, by_rule)
            wire.filtered.clear()
        for feed in feeds:
            feed.flush(stamp)

    def _send_data(self, now: float) -> None:
        sent: dict[str, list[bytes]] = {path: [] for path in self._wires}
        for traffic, packets, pace in self._sources:
            sent[self._scenario.route(traffic, self._changes)] += islice(packets, pace.due(now))
        for path, batch in sent.items():
            self._carry(path, batch, now)

    def _carry(self, path: str, packets: list[bytes], now: float) -> None:
        seen = self._wires[path].carry(packets, now)
        for feed, captured in zip(self._feeds[path], seen, strict=True):
            feed.waiting += captured

    def _describe(self, path: str) -> dict[str, Any]:
        points = [
            {
                "node": node,
                "interface": f"unix:{self._feed_file(path, hop)}",
                "address": self._proxy.open(path, node),
            }
            for hop, node in enumerate(self._scenario.paths[path])
        ]
        return {"name": path, "points": points}

    def _feed_file(self, path: str, hop: int) -> str:
        return str(self._supervisor.folder / f"{list(self._scenario.paths).index(path)}.{hop}")


def _packets(traffic: Traffic, number: int, seed: int) -> Iterator[bytes]:
    if traffic.pcap:
        return recorded_packets(traffic.pcap)
    return synthetic_packets(Addresses(number), traffic.flows, seed)
