"""A whole network with no sockets and no clock: real frames, hashing, sealed reports and verdicts.

Nodes have one-letter names, unless links are given as pairs. `x` reaches `y` by interface `to-y`,
and a site `x` has the edge `lan`.
"""

import contextlib
import random
from collections import defaultdict
from dataclasses import dataclass, replace
from ipaddress import ip_address

import numpy as np

from pqm.errors import Refused
from pqm.network.addresses import AddressSet, packed
from pqm.network.judging.judge import NetworkJudge
from pqm.network.keys import NodeKeys, channel_keys
from pqm.network.messages import open_message, seal_message
from pqm.network.recording.kernel import KernelRecorder
from pqm.network.recording.node import NodeReporter, RouterState
from pqm.network.recording.port import PortRecorder
from pqm.network.recording.recording import IntervalPlan, OwnAddresses
from pqm.network.report import Reach, open_node_report, seal_node_report
from pqm.network.spec import NetworkSpec
from pqm.network.topology import KERNEL, End, Link, Node, Topology
from pqm.packets.frames import FRAME, OUTGOING, Frames
from pqm.packets.identity import Parser, Rules
from pqm.protocol.verdict import Status
from pqm.protocol.wire import Message

SECOND = 10**9
FIRST = 170_000_000  # the first interval's number
_HEADER = bytes.fromhex("020000000002 020000000001 0800 45000032 00000000 4011 0000")
_MACS = slice(0, 12)
_TTL, _SRC, _DST, _PORTS = 22, slice(26, 30), slice(30, 34), slice(34, 38)


@dataclass(frozen=True)
class Packets:
    times: np.ndarray
    rows: np.ndarray  # a frame of 64 bytes in each

    def __len__(self):
        return len(self.times)

    def __add__(self, other):
        return Packets(np.r_[self.times, other.times], np.r_[self.rows, other.rows])

    def only(self, keep):
        return Packets(self.times[keep], self.rows[keep])

    def later(self, seconds):
        return replace(self, times=self.times + np.int64(seconds * SECOND))

    def rewritten(self, columns, value, where=slice(None)):
        rows = self.rows.copy()
        rows[where, columns] = value
        return replace(self, rows=rows)

    @property
    def sports(self):
        return self.rows[:, 34].astype(int) << 8 | self.rows[:, 35]

    @property
    def dports(self):
        return self.rows[:, 36].astype(int) << 8 | self.rows[:, 37]


NOTHING = Packets(np.empty(0, np.int64), np.empty((0, 64), np.uint8))


def octets(address):
    return list(ip_address(address).packed)


class NetworkLab:
    """`wires[x, y]` changes the packets on their way from x to y, and `routers[x]` those that x
    forwards. `lies[x](report)` is what x reports, or None. A node in `hides` counts as sent what it
    would have sent without its fault, and `clocks[x]` is how far x's clock is ahead. `subnets` go
    by interface, and the agents in `old` are of a release that cannot tell peers apart.
    """

    def __init__(
        self,
        links="am mb bc md dc",
        sites="ac",
        seed=1,
        nat="",
        listed=None,
        switch="",
        spare="",
        **settings,
    ):
        """The nodes in `switch` share one link, and the two in `spare` have a second, idle one."""
        pairs = links.split() if isinstance(links, str) else links
        self.names = sorted({name for pair in pairs for name in pair})
        self.spec = NetworkSpec(**{"interval": 1, "restart_grace": 1, "findings": True, **settings})
        self.random, self.sites = np.random.default_rng(seed), list(sites)
        nodes = (
            Node(n, ("lan",) * (n in sites), n in nat, self.loopback(n), (listed or {}).get(n, ()))
            for n in self.names
        )
        self.switch = set(switch)
        cables = [
            Link((End(x, f"to-{y}"), End(y, f"to-{x}"))) for x, y in pairs if {x, y} - self.switch
        ]
        for nodes_on_it, interface in ((switch, "sw"), (spare, "spare")):
            if nodes_on_it:
                cables.append(Link(tuple(End(name, interface) for name in nodes_on_it)))
        self.topology = Topology(tuple(nodes), tuple(cables))
        root, ports = self.random.bytes(32), self.topology.ports
        self.keys = {name: NodeKeys.cut(root, name, ports[name]) for name in self.names}
        self.judge = NetworkJudge(self.spec, self.topology)
        self.flows, self.wires, self.routers, self.lies = [], {}, {}, {}
        self.strangers, self.own, self.drop_kinds, self.detours = [], defaultdict(dict), {}, {}
        self.hides, self.avoided, self.down = set(), set(), set()
        self.clocks, self.delay, self.unlisted = defaultdict(float), 0.001, {}
        self.addresses = {n: [self.loopback(n), self.link_address(n)] for n in self.names}
        self.macs = {n: [bytes([2, 1, 0, 0, *at.to_bytes(2)])] for at, n in enumerate(self.names)}
        self.subnets, self.ethernet, self.old, self.unseen = (
            {"sw": "198.19.0.0/17"},
            True,
            set(),
            {},
        )
        self.answering, self.answer_lies = True, {}
        self.address_changes, self.sealed = [], {}
        self.interval = FIRST
        self._seen = defaultdict(lambda: NOTHING)
        self._whole = defaultdict(dict)
        rules = Rules(payload=self.spec.payload)
        self._plans, self._parser, self._routes = {}, Parser(rules), {}
        self._recorders, self._reporters, self._latest = {}, {}, {}
        for name in self.names:
            self.restart(name)

    def loopback(self, node):
        return str(ip_address("198.19.128.1") + self.names.index(node))

    def link_address(self, node):
        return str(ip_address("198.19.0.1") + self.names.index(node))

    def towards(self, node, other):
        return "sw" if {node, other} <= self.switch else f"to-{other}"

    def host(self, site):
        return str(ip_address("198.18.0.2") + 256 * self.sites.index(site))

    def send(self, x, y, pps=2000, flows=40, dport=5000, ttl=64, src=None, dst=None):
        """From x's host to y's, or from and to the routers' own addresses `src` and `dst`."""
        self.flows.append((x, y, pps, flows, dport, ttl, src, dst))
        return self

    def chat(self, node, interface, stranger, pps=500):
        """The node's site talks with a host that no description knows, over that interface."""
        self.strangers.append((node, interface, stranger, pps))
        return self

    def restart(self, node):
        ports = self.topology.ports[node]
        self._reporters[node] = NodeReporter(self.spec, ports, self.topology.by_name[node].nat)
        for port in ports:
            for leaving in (False, True):
                plan_for = lambda interval: self._plan(node, interval)  # noqa: E731
                recorder = PortRecorder(self.spec, port, leaving, plan_for)
                self._recorders[node, port.interface, leaving] = recorder
        self._recorders[node, KERNEL.interface, False] = KernelRecorder(self.spec, plan_for)

    def hand_over(self, node, packets, kind=None):
        """As the node's kernel does with packets that it dropped, or without a `kind`, made."""
        number = self.drop_kinds.setdefault(kind, len(self.drop_kinds) + 1) if kind else 0
        self._see(node, KERNEL.interface, False, packets.rewritten(0, number))

    def start(self):
        """Runs until every check is being made."""
        self.run(4)
        return self

    def run(self, intervals):
        return [self.step() for _ in range(intervals)]

    def step(self):
        """Sends one interval's packets, and gives the verdict on the one before."""
        for flow in self.flows:
            self._send(*flow)
        for each in self.strangers:
            self._chat(*each)
        self._capture()
        self.interval += 1
        if (number := self.interval - 2) < FIRST:
            return None
        reports = {}
        for node in self.names:
            if report := self._report(node, number):
                reports[node] = 1, report
        pending = self.judge.judge(number, reports)
        self.address_changes += pending.address_changes
        asked = pending.questions() if self.answering else {}
        answers = {n: self._answer(n, question) for n, question in asked.items()}
        return pending.verdict({n: each for n, each in answers.items() if each})

    def _answer(self, node, question):
        answer = self._reporters[node].flows.answer(question)
        if node not in self.answer_lies:
            return answer
        keyring, channel = channel_keys({1: self.keys[node].own}), self.spec.channel(node)
        sealed = seal_message(channel, keyring[1], 7, self.answer_lies[node](answer))
        with contextlib.suppress(Refused):
            return open_message(Message.FROM_NODE, channel, keyring, sealed)[2]
        return None

    def drop(self, share):
        return lambda packets: packets.only(self.random.random(len(packets)) >= share)

    def modify(self, share):
        return lambda p: p.rewritten(44, 255, self.random.random(len(p)) < share)

    def inject(self, share):
        return lambda p: p + p.only(self.random.random(len(p)) < share).rewritten(44, 255)

    def _plan(self, node, interval):
        if interval not in self._plans:
            self._plans = {n: each for n, each in self._plans.items() if n > interval - 4}
            self._plans[interval] = {name: self._adopted(name, interval) for name in self.names}
        return self._plans[interval][node]

    def _adopted(self, node, interval):
        told = self.judge.plan(node, 1, interval)
        if self._latest.get(node, (None,))[0] != told.digest:
            plan = IntervalPlan.of(told, self.keys[node], self.topology.ports[node])
            self._latest[node] = told.digest, plan
        return self._latest[node][1]

    def _send(self, x, y, pps, flows, dport, ttl, src, dst):
        packets = self._packets(src or self.host(x), dst or self.host(y), pps, flows, dport, ttl)
        if src is None:
            self._see(x, "lan", False, packets)
        self._forward(x, packets, y, to_router=dst is not None, made_here=src is not None)

    def _chat(self, node, interface, stranger, pps):
        own = self.host(node) if node in self.sites else self.link_address(node)
        for leaving, way in ((True, 1), (False, -1)):
            macs = b"".join([b"\2strng", self.macs[node][0]][::way])
            packets = self._packets(*[own, stranger][::way], pps).rewritten(_MACS, list(macs))
            self._see(node, interface, leaving, packets)
            if node in self.sites:
                self._see(node, "lan", not leaving, packets)

    def _packets(self, src, dst, pps, flows=4, dport=80, ttl=64):
        count, length = round(pps * self.spec.interval), self.spec.start_ns(1)
        rows = np.zeros((count, 64), np.uint8)
        rows[:, :26], rows[:, _TTL], rows[:, 39] = list(_HEADER), ttl, 30
        rows[:, _SRC], rows[:, _DST] = octets(src), octets(dst)
        ports = np.c_[1024 + np.arange(count) % flows, np.full(count, dport)]
        rows[:, _PORTS] = ports.astype(">u2").view(np.uint8)
        rows[:, -8:] = self.random.integers(0, 256, (count, 8))
        times = self.interval * length + np.sort(self.random.integers(0, length, count))
        return Packets(times, rows)

    def _forward(self, node, packets, goal, to_router, made_here=False):
        if node == goal and to_router:
            return
        if not made_here:
            packets = packets.only(packets.rows[:, _TTL] > 1)
            packets = packets.rewritten(_TTL, packets.rows[:, _TTL] - 1).later(1e-5)
        hops = self._next_hops(goal).get(node, ()) if node != goal else [None]
        hops = self.detours.get((node, goal), hops)
        choice = (packets.sports * (2 * self.names.index(node) + 7) >> 2) % max(len(hops), 1)
        for number, hop in enumerate(hops):
            honest = packets.only(choice == number)
            if hop:
                honest = honest.rewritten(_MACS, [*self.macs[hop][0], *self.macs[node][0]])
            sent = honest if made_here else self.routers.get(node, lambda p: p)(honest)
            if {node, hop} in map(set, self.down) or not len(honest):
                continue
            self._see(
                node,
                self.towards(node, hop) if hop else "lan",
                True,
                honest if node in self.hides else sent,
            )
            if hop:
                got = self.wires.get((node, hop), lambda p: p)(sent).later(self.delay)
                self._see(hop, self.towards(hop, node), False, got)
                self._forward(hop, got, goal, to_router)

    def _next_hops(self, goal):
        """Every shortest way that does not use an avoided link."""
        key = goal, frozenset(self.avoided)
        if key not in self._routes:
            hops, depth, queue = defaultdict(list), {goal: 0}, [goal]
            for node in queue:
                for other in self.topology.neighbours(node):
                    if {node, other} in map(set, self.avoided):
                        continue
                    if other not in depth:
                        depth[other] = depth[node] + 1
                        queue.append(other)
                    if depth[other] == depth[node] + 1:
                        hops[other].append(node)
            self._routes[key] = hops
        return self._routes[key]

    def _see(self, node, interface, leaving, packets):
        self._seen[node, interface, leaving] += packets

    def _capture(self):
        since, horizon = (self.spec.start_ns(self.interval + n) for n in (0, 1))
        own = {
            n: OwnAddresses(AddressSet(map(packed, a)), **self.own[n])
            for n, a in self.addresses.items()
        }
        for (node, interface, leaving), recorder in self._recorders.items():
            seen = self._seen[node, interface, leaving]
            self._seen[node, interface, leaving] = seen.only(seen.times >= horizon)
            due = seen.only(seen.times < horizon)
            due = due.only(np.argsort(due.times, kind="stable"))
            recorder.set_clock(round(self.clocks[node] * SECOND), since)
            recorder.own = own[node]
            index = np.zeros(len(due), FRAME)
            index["offset"], index["time"], index["link"] = 64 * np.arange(len(due)), due.times, 1
            index["captured"] = index["length"] = 64
            if interface == KERNEL.interface:
                index["interface"] = due.rows[:, 0]
                index["packet_type"] = OUTGOING * (due.rows[:, 0] == 0)
            frames = Frames(due.rows.tobytes(), index)
            for batch in self._parser.parse(frames):
                recorder.add(batch, frames)
            for recording in recorder.collect(horizon):
                self._whole[node, recording.interval][interface, leaving] = recording

    def _reach(self, node):
        own = (*self.addresses[node], *([f"{self.host(node)}/24"] if node in self.sites else []))
        return {
            name: Reach(
                tuple(self.macs[node]),
                (packed(self.subnets[name]),) if name in self.subnets else (),
                tuple(map(packed, own)),
                self.ethernet,
            )
            for name, *_ in self.topology.ports[node]
        }

    def _report(self, node, number):
        if not (recordings := self._whole.pop((node, number), None)):
            return None
        down = frozenset(
            f"to-{y}" for link in self.down for x, y in (link, link[::-1]) if x == node
        )
        state = RouterState(
            tuple(sorted(map(packed, self.addresses[node]))),
            (packed(f"{self.host(node)}/24"),) if node in self.sites else (),
            down=down,
            unlisted=self.unlisted.get(node, {}),
            reach={} if node in self.old else self._reach(node),
            tracking="translations" in self.own[node],
            drop_kinds={number: kind for kind, number in self.drop_kinds.items()},
            unseen=self.unseen.get(node, ""),
        )
        report = self._reporters[node].report(recordings, state)
        if (report := self.lies.get(node, lambda same: same)(report)) is None:
            return None
        keyring = channel_keys({1: self.keys[node].own})
        self.sealed[node] = seal_node_report(self.spec, node, keyring[1], 7, number, report)
        try:
            return open_node_report(self.spec, node, keyring, self.sealed[node])[1]
        except Refused as refusal:
            return refusal


def blamed(*verdicts):
    """Routers as "b", and wires as ("b", "c")."""
    return {
        each.wire.nodes if hasattr(each, "wire") else each.name
        for verdict in verdicts
        for each in (*verdict.nodes, *verdict.links)
        if each.figures.status is Status.FAULTY
    }


def named(verdict):
    """Every node that is blamed, is an end of a wire that is, or is suspected."""
    nodes = {n for each in blamed(verdict) for n in ([each] if isinstance(each, str) else each)}
    return nodes | {name for each in (*verdict.nodes, *verdict.links) for name in each.suspects}


def random_network(seed, nodes=8, extra=5, sites=3, **settings):
    """A random tree with more links, and traffic between all its sites."""
    chance = random.Random(seed)
    names = [f"n{number}" for number in range(nodes)]
    links = {(chance.choice(names[:n]), names[n]) for n in range(1, nodes)}
    while len(links) < nodes - 1 + extra:
        links.add(tuple(sorted(chance.sample(names, 2), key=names.index)))
    return NetworkLab(sorted(links), chance.sample(names, sites), seed, **settings)
