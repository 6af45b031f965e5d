"""A network on loopback: packets are routed here, and agents read their interfaces as streams."""

import random
import zlib
from collections import defaultdict
from collections.abc import Collection
from itertools import islice

from pqm.config.agent import ARRIVING, LEAVING
from sim.flows import Addresses, Pace
from sim.local import kernel
from sim.local.feeds import Feed, pause_for, stamp_of, write_times
from sim.local.synthetic import synthetic_packets
from sim.local.wire import SimulatedWire
from sim.monitor import Layout
from sim.outages import Outages
from sim.scenarios.faults import Fault
from sim.scenarios.network import EDGE, NetworkScenario, Pair
from sim.supervisor import Supervisor
from sim.tamper import forwarded

Packets = list[bytes]


class LocalFabric:
    def __init__(
        self, supervisor: Supervisor, network: NetworkScenario, interval: float, seed: int
    ) -> None:
        self._supervisor, self._network, self._interval = supervisor, network, interval
        self._sources = [
            (demand, synthetic_packets(Addresses(number), demand.flows, seed), Pace(demand.rate))
            for number, demand in enumerate(network.demands)
        ]
        self._chance, self._outages = random.Random(seed), Outages(interval)
        self._spoilers: dict[
            tuple[Pair, str], SimulatedWire
        ] = {}  # by place, and the packets' target
        self._feeds: dict[tuple[str, str, str], Feed] = {}
        self._folders = {n: supervisor.folder / f"n{at}" for at, n in enumerate(network.neighbours)}
        nodes = {}
        for node, folder in self._folders.items():
            folder.mkdir()
            nodes[node] = {"address": "127.0.0.1", "listen": "127.0.0.1:0", "streams": str(folder)}
            nodes[node] |= {"edges": EDGE} if node in network.sites else {}
        self.layout = Layout(nodes, [], agent=kernel.__name__, links=network.described_links())
        self.apply(())

    def apply(self, changes: Collection[object]) -> None:
        network = self._network
        routes = {site: network.next_hops(site, changes) for site in network.sites}
        self._state = routes, network.faults_at(changes)

    def agents_started(self) -> None:
        network = self._network
        for node, peers in network.neighbours.items():
            names = [network.interface(node, peer) for peer in peers]
            for name in names + [EDGE] * (node in network.sites):
                for way in (ARRIVING, LEAVING):
                    file = str(self._folders[node] / f"{name}.{way}")
                    self._feeds[node, name, way] = Feed.connect(self._supervisor, file)
        self._supervisor.wait(
            "the agents to read their feeds", lambda: all(f.drained for f in self._feeds.values())
        )
        self._supervisor.thread("network", self._run)

    def _run(self) -> None:
        for now in write_times(self._supervisor, pause_for(self._interval)):
            for demand, packets, pace in self._sources:
                sent = list(islice(packets, pace.due(now)))
                self._feeds[demand.source, EDGE, ARRIVING].waiting += sent
                self._route(demand.source, demand.target, sent, now)
            for (place, target), spoiler in list(self._spoilers.items()):
                if place[1] and (held := spoiler.carry([], now)[1]):
                    self._arrive(place, target, held, now)
            self._flush(stamp_of(now))

    def _flush(self, stamp: int) -> None:
        for ((node, _), _), spoiler in self._spoilers.items():
            if by_rule := spoiler.filtered.pop(0, None):
                kernel.note_drops(str(self._folders[node]), stamp, by_rule)
        for feed in self._feeds.values():
            feed.flush(stamp)

    def _route(self, node: str, target: str, packets: Packets, now: float) -> None:
        passed = self._spoilt((node, ""), target, packets, now)
        packets = [sent for packet in passed if (sent := forwarded(packet))]
        if node == target:
            self._feeds[node, EDGE, LEAVING].waiting += packets
        elif hops := self._state[0][target].get(node):
            shares, salt = defaultdict(list), zlib.crc32(node.encode())
            for packet in packets:
                shares[hops[_flow_hash(packet, salt) % len(hops)]].append(packet)
            for hop, share in shares.items():
                self._feeds[node, self._network.interface(node, hop), LEAVING].waiting += share
                self._arrive(
                    (node, hop), target, self._spoilt((node, hop), target, share, now), now
                )

    def _arrive(self, wire: Pair, target: str, packets: Packets, now: float) -> None:
        self._feeds[wire[1], self._network.interface(*wire[::-1]), ARRIVING].waiting += packets
        self._route(wire[1], target, packets, now)

    def _spoilt(self, place: Pair, target: str, packets: Packets, now: float) -> Packets:
        faults: list[Fault] | None = self._state[1].get(place)
        if not faults:
            return packets
        if (place, target) not in self._spoilers:
            self._spoilers[place, target] = SimulatedWire(
                place, self._interval, self._chance, self._outages
            )
        self._spoilers[place, target].faults = {place: faults}
        return self._spoilers[place, target].carry(packets, now)[1]


def _flow_hash(packet: bytes, salt: int) -> int:
    """Of the addresses and ports. A CRC alone would split flows alike at every node."""
    return zlib.crc32(packet[12:24] if packet[0] >> 4 == 4 else packet[8:44]) * (salt | 1) >> 24
