"""Captures of a made-up path, for `pqm compare`. Scapy makes the packets and writes the files."""

import random
from dataclasses import dataclass, replace
from functools import cache
from ipaddress import ip_address

from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import CookedLinux, CookedLinuxV2
from scapy.utils import RawPcapWriter

from pqm.compare.align.matching import Matching
from pqm.compare.options import Options
from pqm.compare.run import compare
from pqm.packets.frames import LinkType

CLIENT, SERVER = "10.1.0.1", "10.2.0.2"
CLIENT6, SERVER6 = "2001:db8:1::1", "2001:db8:2::2"
START = 1_700_000_000.0
ARRIVING, LEAVING = 0, 4


@dataclass(frozen=True)
class Packet:
    time: float  # seconds after START
    ip: bytes
    forward: bool = True
    packet_type: int = ARRIVING
    interface: int = 1


def packet(time, layers, forward=True):
    return Packet(time, bytes(layers), forward)


def ip(src, dst, **fields):
    return (IPv6 if ":" in src else IP)(src=src, dst=dst, **fields)


@cache
def datagrams(src, dst, count, forward=True, start=0.0, gap=0.01, sport=5000, size=40):
    """Distinct UDP packets, which differ in their last bytes."""
    head = bytes(ip(src, dst) / UDP(sport=sport, dport=7, chksum=0) / bytes(size))[:-4]
    return tuple(Packet(start + n * gap, head + n.to_bytes(4), forward) for n in range(count))


def echoes(client, server, count, start=0.0, gap=0.01, sport=5000, size=40):
    """Requests, and replies with the same payloads."""
    requests = datagrams(client, server, count, True, start, gap, sport, size)
    head = bytes(ip(server, client) / UDP(sport=7, dport=sport, chksum=0) / bytes(size))[:-4]
    return [*requests, *(Packet(p.time + gap / 3, head + p.ip[-4:], False) for p in requests)]


def talk():
    """Four seconds, with 800 packets each way over IPv4 and IPv6."""
    return in_order(
        echoes(CLIENT, SERVER, 200, gap=0.02),
        echoes(CLIENT, SERVER, 200, start=0.001, gap=0.02, sport=5001, size=300),
        echoes(CLIENT6, SERVER6, 400, start=0.002),
    )


def transfer(sizes, mss=1460, handshake=True, sport=40000):
    """A TCP upload as frames of so many segments each, and as the wire carries it."""

    def forward(**fields):
        return IP(src=CLIENT, dst=SERVER, flags="DF") / TCP(sport=sport, dport=80, **fields)

    def back(**fields):
        return IP(src=SERVER, dst=CLIENT, flags="DF") / TCP(sport=80, dport=sport, **fields)

    frames = [
        packet(0, forward(flags="S", options=[("MSS", mss)])),
        packet(0.001, back(flags="SA", options=[("MSS", mss)]), False),
    ] * handshake
    wire, sequence, step = list(frames), 1, mss - 12
    stamps = [("NOP", None), ("NOP", None), ("Timestamp", (1, 2))]
    for number, segments in enumerate(sizes, 1):
        time, data = number * 0.01, random.Random(number).randbytes(int(segments * step))
        frames.append(packet(time, forward(flags="PA", seq=sequence, options=stamps) / data))
        for at in range(0, len(data), step):
            flags = "PA" if at + step >= len(data) else "A"
            piece = forward(flags=flags, seq=sequence + at, options=stamps) / data[at : at + step]
            wire.append(packet(time + at * 1e-8, piece))
        sequence += len(data)
        answer = packet(time + 0.005, back(flags="A", ack=sequence), False)
        frames.append(answer)
        wire.append(answer)
    return frames, wire


def in_order(*groups):
    return sorted((p for group in groups for p in group), key=lambda p: p.time)


def aged(p, hops):
    at = 8 if p.ip[0] >> 4 == 4 else 7
    return replace(p, ip=p.ip[:at] + bytes([p.ip[at] - hops]) + p.ip[at + 1 :])


def seen_at(packets, hop, last, routed=True, delay=0.0005):
    """The packets as point `hop` of 0 to `last` sees them."""
    crossed = [hop if p.forward else last - hop for p in packets]
    return in_order(
        replace(aged(p, links * routed), time=p.time + links * delay)
        for p, links in zip(packets, crossed, strict=True)
    )


def path(packets, points=2, lost=(), link=0, **how):
    """What each point sees, where the link after point `link` loses some of the packets."""
    lost = set(lost)
    return [
        seen_at(
            [p for p in packets if p not in lost or p.forward == (hop <= link)],
            hop,
            points - 1,
            **how,
        )
        for hop in range(points)
    ]


def some(packets, count, forward=True, seed=1):
    """Chosen at random, away from both ends."""
    inner = [p for p in packets if p.forward == forward][5:-5]
    return random.Random(seed).sample(inner, count)


def between(packets, start, end):
    return [p for p in packets if start <= p.time < end]


def shifted(packets, offset, drift=0.0):
    return [replace(p, time=p.time * (1 + drift) + offset) for p in packets]


@cache
def _link_header(link, version, packet_type, interface):
    proto = 0x0800 if version == 4 else 0x86DD
    return {
        LinkType.ETHERNET: bytes(12) + proto.to_bytes(2),
        LinkType.RAW: b"",
        LinkType.LOOP: (2 if version == 4 else 24).to_bytes(4),
        LinkType.SLL: bytes(CookedLinux(pkttype=packet_type, proto=proto)),
        LinkType.SLL2: bytes(CookedLinuxV2(pkttype=packet_type, proto=proto, ifindex=interface)),
    }[link]


def frame(p, link=LinkType.ETHERNET):
    return _link_header(link, p.ip[0] >> 4, p.packet_type, p.interface) + p.ip


def write(file, packets, link=LinkType.ETHERNET, snap=None, **how):
    with RawPcapWriter(str(file), linktype=int(link), snaplen=262144, **how) as writer:
        writer.write_header(None)
        for p in packets:
            data, per_second = frame(p, link), 10**9 if how.get("nano") else 10**6
            seconds, ticks = divmod(round(p.time * per_second), per_second)
            writer.write_packet(data[:snap], int(START) + seconds, ticks, wirelen=len(data))
    return str(file)


class Bench:
    """Writes hop0.pcap, hop1.pcap, ... and compares them."""

    def __init__(self, folder):
        self.folder = folder

    def files(self, captures, links=(), snaps=()):
        return [
            write(
                self.folder / f"hop{hop}.pcap",
                packets,
                links[hop] if links else LinkType.ETHERNET,
                snaps[hop] if snaps else None,
            )
            for hop, packets in enumerate(captures)
        ]

    def compare(self, captures, links=(), snaps=(), **options):
        return compare(self.files(captures, links, snaps), Options(**options))


def differences(comparison):
    """(from, to): (kind, missing, unexpected), of each link on which anything differs."""
    return {
        (link.upstream, link.downstream): (link.kind, link.missing, link.unexpected)
        for link in comparison.links
        if link.missing or link.unexpected
    }


def left_out(comparison, reason):
    return {e.point: e.packets for e in comparison.left_out if e.reason == reason}


def assert_agree(comparison, sent=None):
    assert (comparison.status, differences(comparison)) == ("ok", {}), comparison.reason
    if sent is not None:
        assert [link.sent for link in comparison.links] == sent


def assert_dropped(comparison, count, link=("hop0", "hop1")):
    assert differences(comparison) == {link: ("drop", count, 0)}, comparison.reason
    assert comparison.status == "faulty"


def host_pair(matching: Matching, src: str, dst: str) -> int:
    """The number that a matching gives to the packets from `src` to `dst`."""
    wanted = [ip_address(address).packed.ljust(16, b"\0") for address in (src, dst)]
    for scan, numbers in zip(matching.scans, matching.host_pairs, strict=True):
        for row, number in zip(scan.iface_pairs, numbers, strict=True):
            if [bytes(row["src"]), bytes(row["dst"])] == wanted:
                return int(number)
    raise LookupError(f"neither capture holds packets from {src} to {dst}")


def said(comparison):
    """Every finding and observation, as one text."""
    told = zip(comparison.links, comparison.details, strict=True)
    return "\n".join(
        f"{link.name}: {each.text}"
        for link, details in told
        for each in (*link.findings, *details.observations)
    )


def finding_kinds(comparison):
    return [finding.kind for link in comparison.links for finding in link.findings]
