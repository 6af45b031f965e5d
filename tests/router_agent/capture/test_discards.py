"""A point counts a packet just if its kernel forwards it, whatever a neighbour does to it."""

import contextlib
import os
import random
import socket
import struct
import time
from collections import Counter

import pytest
from scapy.layers.l2 import Dot1AD, Dot1Q, Ether
from scapy.packet import Raw

from pqm.packets.identity import Parser, Rules
from router_agent.capture.ring import BLOCK, Interface
from router_agent.system import devices, netlink
from tests.support import needs
from tests.support.namespaces import Namespace
from tests.support.packets import MACS, UDP, ether, ip, wrappings

NEXT_MAC = "02:00:00:00:00:03"


@pytest.fixture
def router():
    """Frames sent on `before` arrive on `in`, and what is forwarded to `out` arrives on `after`."""
    needs.root()
    needs.program("ip", "iproute2")
    with contextlib.closing(Namespace()) as net:
        net.sysctl("ipv6/conf/all/forwarding", 1)
        net.sysctl("ipv4/conf/all/rp_filter", 0)
        net.sysctl("ipv4/conf/default/rp_filter", 0)
        net.ip(
            f"link add before type veth peer name in address {MACS['dst']}",
            "link add out type veth peer name after",
            *(f"link set {name} up" for name in ("before", "in", "out", "after")),
            "addr add 198.18.0.254/24 dev in",
            "addr add 198.18.3.254/24 dev out",
            "route add 2001:db8:3::/64 dev out",
            f"neigh add 198.18.3.2 lladdr {NEXT_MAC} dev out",
            f"neigh add 2001:db8:3::2 lladdr {NEXT_MAC} dev out",
        )
        net.sysctl("ipv4/conf/in/forwarding", 1)
        yield net


@contextlib.contextmanager
def watching(router, name, tap=False):
    with router.entered():
        (ring,) = Interface(name, False, tap, 16 * BLOCK, 1, frozenset()).open()
    with contextlib.closing(ring):
        yield ring


def send(router, frames):
    with router.socket(socket.AF_PACKET, socket.SOCK_RAW) as raw:
        for frame in frames:
            raw.sendto(bytes(frame), ("before", 0))


def counted(ring, rules):
    """By source port, until the last packet, which is from port 0."""
    parser, ports, end = Parser(rules), Counter(), time.monotonic() + 30
    while not ports[0]:
        assert time.monotonic() < end
        for batch in parser.parse(ring.read(0.01).frames):
            ports.update(batch.records["sport"][batch.records["dport"] == 9].tolist())
    return ports


def datagram(port, header=None):
    return (header or ip()) / UDP(sport=port, dport=9, chksum=1) / bytes(20)


def spoilings(chance):
    """Each makes a frame from a source port."""

    def with_header(version, extension=b"", **fields):
        def make(port):
            body = extension + bytes(datagram(port)[UDP])
            kind = {"proto": 17} if version == 4 else {"nh": 0 if extension else 17}
            return ether() / ip(version, **kind, **fields) / body

        return make

    for version in (4, 6):
        header = ip(version)
        for n in range(len(wrappings(header))):
            yield lambda port, n=n, h=header: wrappings(datagram(port, h))[n]
        links = [Ether(src=MACS["src"], dst=mac) for mac in (NEXT_MAC, "01:00:5e:0:0:1")]
        links += [Ether(src=MACS["src"], dst="ff:ff:ff:ff:ff:ff")]
        links += [ether() / Dot1Q(vlan=0, prio=3), ether() / Dot1AD(vlan=0) / Dot1Q(vlan=0)]
        links += [ether() / Dot1Q(vlan=0) / Dot1Q(vlan=7), Ether(**MACS, type=0x9100) / Dot1Q()]
        yield from (lambda port, a=link, h=header: a / datagram(port, h) for link in links)
    sources = ("127.0.0.1", "224.0.0.1", "240.0.0.1", "255.255.255.255", "0.0.0.0")
    yield from (with_header(4, src=src) for src in sources)
    yield from (with_header(6, src=src) for src in ("::", "::1", "ff02::1", "fe80::1"))
    yield from (with_header(4, **{k: v}) for k, v in [("len", 0), ("len", 99), ("chksum", 1)])
    yield from (
        with_header(4, **{k: v}) for k, v in [("ttl", 1), ("tos", 255), ("dst", "127.0.0.1")]
    )
    yield from (with_header(6, **{k: v}) for k, v in [("plen", 0), ("plen", 99), ("hlim", 1)])
    yield with_header(6, b"\x11\0\xc2\4\0\0\0\x24", plen=0)
    yield with_header(6, b"\x11\0\1\4\0\0\0\0", plen=0)
    for _ in range(250):
        kind, size = chance.choice((7, 68, 68, 148, 30)), chance.choice((1, 2, 3, 4, 7, 8, 12, 13))
        option = bytes([kind, size, chance.randrange(15), chance.choice((0, 1, 3, 2, 0xF0, 0xF1))])
        options = option.ljust(12, b"\0")[: max(size, 2)] * chance.choice((1, 1, 1, 2))
        yield with_header(4, options=[Raw(options)])
        parts = (b"\0", b"\1\0", b"\1\1\7", b"\5\2\0\7", b"\5\0", b"\x3e\2ab", b"\x1e\0", b"\x7e\0")
        options = b"".join(chance.choices(parts, (3, 3, 1, 3, 1, 9, 9, 1), k=24))
        units = chance.randrange(3)
        yield with_header(6, bytes([17, units]) + options[: 6 + 8 * units])


def test_a_point_counts_just_what_its_kernel_forwards(router):
    frames = [bytes(make(port)) for port, make in enumerate(spoilings(random.Random(1)), 1)]
    with watching(router, "in") as here, watching(router, "after", tap=True) as there:
        with one_processor():
            send(router, [*frames, ether() / datagram(0)])
        ours = counted(here, Rules(check_header=True, min_ttl=2))
        forwarded = counted(there, Rules())
    assert [frames[port - 1].hex() for port in (ours - forwarded) + (forwarded - ours)] == []
    assert 50 < len(forwarded) < len(frames) - 200


@contextlib.contextmanager
def one_processor():
    """Each processor has its own queue, so frames keep their order only on one."""
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)


def tagged(router, ring):
    links = [ether() / Dot1Q(vlan=5), ether() / Dot1Q(vlan=6), ether() / Dot1AD(vlan=5)]
    links += [ether() / Dot1AD(vlan=4) / Dot1Q(vlan=vlan) for vlan in (8, 5)]
    ring.read(0)
    with one_processor():
        send(router, [link / datagram(port) for port, link in enumerate(links, 1)])
        send(router, [ether() / datagram(0)])
    return sorted(counted(ring, Rules(check_header=True)))[1:]


def test_a_tap_and_a_port_that_joins_a_bridge_count_every_tag(router):
    with watching(router, "in", tap=True) as tap:
        assert tagged(router, tap) == [1, 2, 3, 4, 5]
    with watching(router, "in") as ring:
        assert tagged(router, ring) == []
        router.ip("link add switch type bridge", "link set in master switch")
        assert tagged(router, ring) == [1, 2, 3, 4, 5]


def test_a_trunk_counts_the_tags_of_its_vlan_interfaces(router, monkeypatch):
    """Not every kernel has VLAN interfaces, so these are added to its list."""
    with router.entered():
        trunk = socket.if_nametoindex("in")

    def vlan(index, parent, protocol, number, up=1):
        data = attribute(1, struct.pack("H", number)) + attribute(5, protocol.to_bytes(2))
        info = attribute(18, attribute(1, b"vlan\0") + attribute(2, data))
        start = struct.pack("xxHiI4x", 1, index, up)
        attributes = netlink.read_attributes(attribute(5, struct.pack("I", parent)) + info)
        return devices.device_of(start, dict(attributes))

    vlans = [vlan(100, trunk, 0x8100, 5), vlan(101, trunk, 0x8100, 6, up=0)]
    vlans += [vlan(102, trunk, 0x88A8, 4), vlan(103, 102, 0x8100, 8), vlan(104, 1, 0x8100, 6)]
    real = devices.read_devices
    monkeypatch.setattr(devices, "read_devices", lambda: real() | {v.index: v for v in vlans})
    with watching(router, "in") as ring:
        assert tagged(router, ring) == [1, 4]


def attribute(kind, data):
    return struct.pack("HH", 4 + len(data), kind) + data + bytes(-len(data) % 4)
