"""Synthetic packets of every shape that the C parser knows, and ways to read their identities."""

import random
import struct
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
        packets += [
            packet for _, packet in tunnellings(ip(version) / UDP(sport=7, dport=8), version)
        ]
    packets += split(ip(proto=4) / bytes(ip() / UDP() / data(40)), 32)
    frames = [(LinkType.ETHERNET, bytes(ether() / packet)) for packet in packets]
    for version, family, kind in ((4, 2, 0x0800), (6, 30, 0x86DD)):
        udp = ip(version) / UDP(sport=3, dport=4) / data(11)
        frames += [(LinkType.ETHERNET, bytes(frame)) for frame in wrappings(udp)]
        frames += [(LinkType.ETHERNET, frame) for frame in pseudowires(udp)]
        frames += [
            *link_framings(udp),
            (LinkType.WIFI, aggregate([udp, ip() / TCP() / data(300), udp])),
        ]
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


def pseudowires(packet):
    """Without a control word, to MAC addresses that start as one does, or as IP does."""
    label = ether() / MPLS(label=17, s=1)
    frames = (bytes(ether() / packet), bytes(ether() / Dot1Q(vlan=5) / packet))
    firsts = (0, 0x44, 0x60, 0xA0)
    return [bytes(label / (bytes([first]) + frame[1:])) for first in firsts for frame in frames]


def snap_header(packet):
    return b"\xaa\xaa\3\0\0\0" + (ether() / packet).type.to_bytes(2)


def wifi_header(kind=0x08, flags=1, rest=b""):
    return bytes([kind, flags, 0, 0]) + b"\2\0\0\0\0\1" * 3 + bytes(2) + rest


def aggregate(packets):
    """An 802.11 A-MSDU."""
    frame = b""
    for packet in packets:
        body = snap_header(packet) + bytes(packet)
        frame += bytes(-len(frame) % 4) + b"\2\0\0\0\0\1" * 2 + len(body).to_bytes(2) + body
    return wifi_header(0x88, 2, b"\x80\0") + frame


def link_framings(packet):
    """(link type, frame) pairs of one packet, for the link types with more than a fixed header."""
    raw, framed, kind = bytes(packet), bytes(ether() / packet), (ether() / packet).type.to_bytes(2)
    llc, four = snap_header(packet) + raw, packet.version == 4
    radiotap = struct.pack("<2xHII4xQBx", 26, 0x80000003, 0, 12345, 0x30)  # padded, with an FCS

    def nflog(order):
        prefix = struct.pack(f"{order}HH", 9, 10) + b"drop\0\0\0\0"
        start = bytes([2 if four else 10, 0, 0, 1])
        return start + prefix + struct.pack(f"{order}HH", 4 + len(raw), 9) + raw

    def pktap(link):
        return struct.pack("<3I24sI68x", 108, 1, link, b"en0", 2)

    return [
        (LinkType.CISCO_HDLC, b"\x0f\0" + kind + raw),
        (LinkType.PPP_HDLC, b"\x0f\0" + kind + raw),
        (LinkType.PPP_HDLC, b"\xff\3" + (b"\0\x21" if four else b"\0\x57") + raw),
        (LinkType.ENC, struct.pack("<3I", 2 if four else 24, 7, 0) + raw),
        (LinkType.NFLOG, nflog("<")),
        (LinkType.NFLOG, nflog(">")),
        (LinkType.PKTAP, pktap(1) + framed),
        (LinkType.PKTAP_MACOS, pktap(12) + raw),
        (LinkType.JUNIPER_ETHERNET, b"MGC\0" + framed),
        (
            LinkType.JUNIPER_ETHERNET,
            b"MGC\x83\0\3\3\1\1" + bytes([2 if four else 6, 0, 0, 0]) + raw,
        ),
        (LinkType.WIFI, wifi_header() + llc),
        (LinkType.WIFI, wifi_header(0x88, 0x83, bytes(12)) + llc),  # four addresses, QoS and HT
        (LinkType.WIFI, aggregate([packet])),
        (LinkType.RADIOTAP, b"\0\0\x08\0\0\0\0\0" + wifi_header() + llc),
        (LinkType.RADIOTAP, radiotap + wifi_header(0x88, 2, bytes(4)) + llc + b"FCS!"),
    ]


def tunnellings(packet, version):
    """(name, outer packet) pairs of one packet in each tunnel beyond VXLAN and plain GRE."""
    raw, framed, kind = bytes(packet), bytes(ether() / packet), (ether() / packet).type.to_bytes(2)
    ends = ("203.0.113.1", "203.0.113.2") if version == 4 else ("fd00::1", "fd00::2")
    in_ip = 4 if packet.version == 4 else 41

    def outer(proto):
        return ip(version, src=ends[0], dst=ends[1], **{"proto" if version == 4 else "nh": proto})

    def udp(port, payload):
        return outer(17) / UDP(sport=50000, dport=port) / payload

    def gtp(flags, rest):
        return udp(2152, struct.pack("!BBHI", flags, 255, len(rest + raw), 1) + rest + raw)

    def segments(following):
        return ip(6) / IPv6ExtHdrSegmentRouting(nh=following, addresses=["fd00::9", "fd00::8"])

    third = b"\x10\0\x22\xeb\0\0\0\1\x20" + bytes(9)
    return [
        ("Geneve", udp(6081, b"\0\0\x65\x58\0\0\1\0" + framed)),
        ("Geneve", udp(6081, b"\2\0" + kind + b"\0\0\1\0\xff\0\1\1abcd" + raw)),
        ("ERSPAN", outer(47) / (b"\0\0\x88\xbe" + framed)),
        ("ERSPAN", outer(47) / (b"\x10\0\x88\xbe\0\0\0\1\x10" + bytes(7) + framed)),
        ("ERSPAN", outer(47) / (third + b"\0\0" + framed)),
        ("ERSPAN", outer(47) / (third + b"\0\1" + bytes(8) + framed)),
        ("TZSP", udp(37008, b"\1\0\0\1\0\x0a\1\1\1" + framed)),
        ("IP-in-IP", outer(in_ip) / raw),
        ("GTP-U", gtp(0x30, b"")),
        ("GTP-U", gtp(0x34, b"\0\0\0\x85\1\x10\1\0")),
        ("SRv6", segments(in_ip) / raw),
        ("SRv6", segments(143) / framed),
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
    Rules(payload=False, control_port=7946, check_header=True),
    Rules(payload=False, tunnels=True, nat=True),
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
