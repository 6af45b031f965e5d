"""Synthetic packets of every shape that the C parser knows, and ways to read their identities."""

import random
from collections import Counter
from functools import cache
from ipaddress import ip_network

import numpy as np
from scapy.contrib.mpls import MPLS
from scapy.layers.inet import GRE, ICMP, IP, TCP, UDP, IPOption, IPOption_RR, fragment
from scapy.layers.inet6 import (
    HBHOptUnknown,
    ICMPv6DestUnreach,
    ICMPv6EchoRequest,
    ICMPv6ND_NS,
    IPv6,
    IPv6ExtHdrDestOpt,
    IPv6ExtHdrFragment,
    IPv6ExtHdrHopByHop,
    IPv6ExtHdrSegmentRouting,
    fragment6,
)
from scapy.layers.l2 import LLC, SNAP, Dot1AD, Dot1Q, Dot3, Ether
from scapy.layers.ppp import PPP, PPPoE
from scapy.layers.sctp import SCTP
from scapy.layers.vxlan import VXLAN

from pqm.packets.frames import Frames, LinkType
from pqm.packets.identity import Parser, Rules
from pqm.sketch.hashing import expand_key

KEY = expand_key(bytes(range(16)))
MACS = {"src": "02:00:00:00:00:01", "dst": "02:00:00:00:00:02"}


def ether():
    return Ether(**MACS)


def ip(version=4, **fields):
    if version == 4:
        return IP(**{"src": "198.18.0.1", "dst": "198.18.3.2", **fields})
    return IPv6(**{"src": "2001:db8::1", "dst": "2001:db8:3::2", **fields})


def digests(frames, rules=None, portable=False):
    """Of every packet in some Frames, or in a list of Ethernet frames."""
    if not isinstance(frames, Frames):
        frames = Frames.of([bytes(frame) for frame in frames])
    parser, found = Parser(rules), []
    for batches in (parser.parse(frames), parser.expire()):
        for batch in batches:
            out = np.empty(16 * len(batch), np.uint8)
            batch.digest(KEY, out, portable)
            found += [row.tobytes() for row in out.reshape(-1, 16)]
    return found


def same(a, b, rules=None):
    found = Counter(digests(a, rules))
    assert found, "nothing was counted"
    return found == Counter(digests(b, rules))


def split(packet, size):
    if isinstance(packet, IP):
        return fragment(packet, size)
    header = packet.copy()
    header.remove_payload()
    del header.nh, header.plen
    return fragment6(header / IPv6ExtHdrFragment(id=7) / packet.payload, size + 48)


@cache
def zoo():
    """(link type, frame) pairs."""
    data = random.Random(1).randbytes
    syn = TCP(flags="S", options=[("MSS", 1460), ("SAckOK", b""), ("WScale", 7)])
    stamped = TCP(flags="PAFC", options=[("NOP", None), ("NOP", None), ("Timestamp", (1, 2))])
    option = HBHOptUnknown(otype=0x3E, optdata=b"abcd")
    packets = [
        ip() / ICMP(id=5) / data(20),
        ip() / ICMP(type=3) / ip() / UDP() / data(70),
        ip() / UDP(sport=9, dport=7946) / b"pqm\1\1 a control message",
        ip(options=IPOption(b"\x44\x0c\5\1" + bytes(8))) / UDP(sport=1, dport=2),
        ip(options=IPOption_RR(routers=["192.0.2.1"])) / UDP(sport=1, dport=2) / data(9),
        ip(dst="224.0.0.5", proto=89) / data(30),
        ip(len=0) / stamped / data(700),
        ip(6) / ICMPv6EchoRequest(id=5, data=data(20)),
        ip(6) / ICMPv6DestUnreach() / ip(6) / TCP(),
        ip(6) / ICMPv6ND_NS(),
        ip(6) / IPv6ExtHdrHopByHop(options=[option]) / IPv6ExtHdrDestOpt() / syn,
        ip(6) / IPv6ExtHdrSegmentRouting(addresses=["2001:db8::9", "2001:db8::8"]) / UDP(),
        ip(6, plen=0, nh=0) / (b"\6\0\xc2\4\0\0\0\0" + bytes(TCP()) + data(300)),
    ]
    for version in (4, 6):
        udp = ip(version) / UDP(sport=5, dport=6) / data(150)
        tunnelled = ip(version) / UDP(sport=9, dport=4789) / VXLAN(flags=8) / ether() / udp
        packets += [udp, ip(version) / syn, ip(version) / stamped / data(333), tunnelled]
        packets += [ip(version) / TCP() / data(64), ip(version) / SCTP() / data(16)]
        packets += [ip(version) / UDP(sport=9, dport=8472) / VXLAN(flags=8) / ether() / udp]
        packets += [ip() / GRE(key_present=1) / udp, *split(udp, 64), *split(tunnelled, 128)]
    frames = [(LinkType.ETHERNET, bytes(ether() / packet)) for packet in packets]
    for version, family, kind in ((4, 2, 0x0800), (6, 30, 0x86DD)):
        udp = ip(version) / UDP(sport=3, dport=4) / data(11)
        frames += [(LinkType.ETHERNET, bytes(frame)) for frame in wrappings(udp)]
        frames += [
            (LinkType.RAW, bytes(udp)),
            (LinkType.RAW_BSD, bytes(udp)),
            (LinkType.RAW_OPENBSD, bytes(udp)),
            (LinkType.IPV4 if version == 4 else LinkType.IPV6, bytes(udp)),
            (LinkType.NULL, family.to_bytes(4, "little") + bytes(udp)),
            (LinkType.NULL, kind.to_bytes(4) + bytes(udp)),
            (LinkType.LOOP, family.to_bytes(4) + bytes(udp)),
            (LinkType.SLL, bytes(14) + kind.to_bytes(2) + bytes(udp)),
            (LinkType.SLL2, kind.to_bytes(2) + bytes(18) + bytes(udp)),
            (LinkType.PPP, b"\xff\3" + bytes(PPP() / udp)),
        ]
    return frames


def wrappings(packet):
    """One packet under each kind of Ethernet header."""
    return [
        ether() / packet,
        bytes(ether() / packet) + bytes(18),
        ether() / Dot1Q(vlan=5) / packet,
        ether() / Dot1AD(vlan=4) / Dot1Q(vlan=5) / packet,
        ether() / MPLS(label=17, s=0) / MPLS(label=18, s=1) / bytes(packet),
        ether() / MPLS(label=17, s=1) / (bytes(4) + bytes(ether() / packet)),
        ether() / Dot1Q() / PPPoE(sessionid=3) / PPP() / packet,
        Dot3(**MACS) / LLC() / SNAP(code=(ether() / packet).type) / bytes(packet),
    ]


RULES = [
    Rules(),
    Rules(nat=True, mss=100, keep_local=True),
    Rules(tunnels=True, control_port=7946, min_ttl=4, check_header=True),
    Rules(tunnels=True, src=(ip_network("198.18.0.0/24"), ip_network("2001:db8::/48")), mss=256),
    Rules(snap=54),
    Rules(check_header=True, keep_local=True, ignore="udp dst port 6 or ip6 and not port 80"),
    Rules(tunnels=True, min_ttl=2, ignore="src host 198.18.0.1 and not portrange 2-5"),
    Rules(snap=96, mss=200, tcp_payload=False, tunnels=True, nat=True),
]


def mutants(seed, count):
    """Frames from the zoo with bytes changed, cut off or cut by a snap length."""
    chance, chosen, lengths = random.Random(seed), [], []
    start = chance.randrange(len(zoo()))
    for number in range(count):
        link, frame = zoo()[(start + number) % len(zoo())]
        frame = bytearray(frame)
        for _ in range(chance.choice((0, 0, 1, 1, 2, 6))):
            value = chance.choice((0, 1, 6, 17, 43, 44, 60, 255, chance.randrange(256)))
            frame[chance.randrange(min(len(frame), 110))] = value
        kept = chance.randrange(len(frame)) if chance.random() < 0.2 else len(frame)
        lengths.append(chance.choice((kept, len(frame))))
        chosen.append((link, bytes(frame[:kept])))
    frames = Frames.of([frame for _, frame in chosen])
    frames.index["link"], frames.index["length"] = [link for link, _ in chosen], lengths
    frames.index["time"] = np.arange(count) * 20_000_000
    for row in frames.index[::7]:
        row["offload"], row["segment"] = chance.choice((1, 2)), chance.choice((7, 100, 1448))
    return frames
