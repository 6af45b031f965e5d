"""Sorting frames among paths changes no path's recording."""

from ipaddress import ip_network

import numpy as np
import pytest
from scapy.layers.inet import GRE, ICMP, IP, TCP, UDP, IPOption_NOP, fragment
from scapy.layers.inet6 import IPv6, IPv6ExtHdrDestOpt
from scapy.layers.l2 import ARP, Dot1Q

from pqm.packets.frames import Frames
from pqm.packets.identity import Rules
from pqm.protocol.keys import PathKeys
from pqm.protocol.marker import Marker, MarkerGate, marker_prefix, sign_marker
from pqm.protocol.recorder import Recorder
from pqm.protocol.spec import PathSpec
from router_agent.capture.base import ReadResult
from router_agent.capture.dispatch import Dispatcher
from router_agent.capture.path_recorder import PathRecorder
from tests.support.packets import ether

KEYRING, PORT, MS = {1: PathKeys.generate(2)}, 7470, 1_000_000


class Path:
    keyring = KEYRING

    def __init__(self, number):
        self.spec = PathSpec(f"p{number}", ("a", "b"), interval=1, victims=0)
        self.gate, self.seen, self.reads = MarkerGate(self.spec), [], 0
        dst = tuple(map(ip_network, (f"10.1.{number}.0/24", f"fd00:{number}::/32")))
        view = {0: {}, 1: {"dst": dst, "tunnels": True}, 2: {"src": (ip_network("10.0.0.2/32"),)}}
        rules = Rules(
            control_port=PORT,
            marker_prefix=marker_prefix(self.spec),
            **view.get(number, {"dst": dst}),
        )
        self.recorder = PathRecorder(self, rules, 1)

    def new_recorder(self):
        return Recorder(self.spec, 1, KEYRING)

    def admit(self, data, to, now):
        return self.gate.accept(KEYRING, data, now)

    def recorded(self, r, cut):
        pairs = [(pair.within.to_bytes(), pair.margin.to_bytes()) for pair in r.sketches.values()]
        self.seen.append((r.interval, r.state, r.packets, pairs, r.totals and r.totals.pauses, cut))

    def overdue(self, recording):
        pass


def shapes(number):
    four, six = (
        IP(src=f"10.0.0.{number % 4 + 1}", dst=f"10.1.{number}.9"),
        IPv6(src="fd01::1", dst=f"fd00:{number}::9"),
    )
    yield from (ether() / ip / UDP() / b"x" for ip in (four, six))
    yield ether() / Dot1Q(vlan=5) / four / TCP() / bytes(1400)
    yield from (ether() / piece for piece in fragment(four / UDP() / bytes(100), 64))
    yield ether() / IP(src="10.9.0.1", dst="10.9.0.2") / GRE() / four / ICMP()
    if number == 3:
        yield ether() / six / IPv6ExtHdrDestOpt() / UDP()
        yield ether() / IP(src="10.0.0.1", dst="10.1.3.9", options=[IPOption_NOP()] * 4) / UDP()
        yield from (
            ether() / ARP(psrc="10.0.0.1", hwsrc="02:00:00:00:00:01"),
            bytes(ether() / IP())[:14] + bytes(40),
        )


@pytest.mark.parametrize("count", [6, 66])
def test_each_path_records_what_it_would_alone(count):
    random, busy = np.random.default_rng(count), [0, 1, 3, 4, count - 1]
    kinds = [bytes(shape) for number in busy for shape in shapes(number)]
    rare = [0.01 if n in range(18, 22) else 1 for n in range(len(kinds))]  # those that go to all
    chosen = random.choice(len(kinds), 30_000, p=np.divide(rare, sum(rare)))
    timed = [
        (int(at), kinds[n])
        for at, n in zip(random.integers(1, 3500 * MS, len(chosen)), chosen, strict=True)
    ]
    together, alone = ([Path(number) for number in range(count)] for _ in range(2))
    head = ether() / IP(src="10.0.0.1", dst="10.8.0.1") / UDP(sport=PORT, dport=PORT)
    for number in busy:
        for interval in range(4):
            signed = sign_marker(
                alone[number].spec, KEYRING, Marker(7, interval, (1, 1, 1), not interval)
            )
            timed.append(((1000 * interval + number + 1) * MS, bytes(head / signed)))
    timed.sort()
    frames = Frames.of([frame for _, frame in timed])
    frames.index["time"] = [at for at, _ in timed]
    dispatcher = Dispatcher([path.recorder for path in together], 0)
    for end in range(20 * MS, 3600 * MS, 20 * MS):
        part = slice(*np.searchsorted(frames.index["time"], (end - 20 * MS, end)))
        lost = {"dropped": 3, "blind_until": end} if end == 2500 * MS else {}
        result = ReadResult(Frames(frames.data, frames.index[part]), end, **lost)
        dispatcher.hand_over(result)
        for number in busy:
            alone[number].recorder.read(0, result)
    for number in busy:
        assert [row[1] for row in alone[number].seen] == ["ok", "ok", "overrun"]
        assert alone[number].seen[0][2] > 500 and together[number].seen == alone[number].seen
