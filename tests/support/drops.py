"""A Linux router between two hosts, made to drop packets in each way that it can."""

import contextlib
import socket
import struct
import time
from ipaddress import ip_network

from router_agent.drops.base import Selector
from router_agent.drops.router import RouterDrops
from tests.support import needs
from tests.support.namespaces import Namespace

FAR = {4: "10.0.2.2", 6: "fd00:2::2"}
WATCHED = Selector(
    src=(ip_network("10.0.1.0/24"), ip_network("fd00:1::/64")),
    dst=(ip_network("10.0.2.0/23"), ip_network("fd00:2::/31")),
)
FAMILIES = {4: socket.AF_INET, 6: socket.AF_INET6}
UDP_SEGMENT = 103
_PROBE = 3  # sets DF, and is deaf to "too big"


class Router(contextlib.ExitStack):
    """near (10.0.1.2) - `in` router `out` - far (10.0.2.2), and likewise in IPv6."""

    def __init__(self):
        needs.root()
        needs.program("ip", "iproute2")
        super().__init__()
        self.near, self.net, self.far = (
            self.enter_context(contextlib.closing(Namespace())) for _ in range(3)
        )
        self.net.sysctl("ipv4/ip_forward", 1)
        self.net.sysctl("ipv4/conf/all/rp_filter", 0)
        self.net.sysctl("ipv6/conf/all/forwarding", 1)
        for n, name, host in ((1, "in", self.near), (2, "out", self.far)):
            ours, theirs = f"02:00:00:00:0{n}:01", f"02:00:00:00:0{n}:02"
            peer = f"peer name eth0 address {theirs} netns {host.path}"
            self.net.ip(f"link add {name} address {ours} type veth {peer}")
            for side, device, own, mac in ((self.net, name, 1, theirs), (host, "eth0", 2, ours)):
                side.ip(
                    f"link set {device} up",
                    f"addr add 10.0.{n}.{own}/24 dev {device}",
                    f"addr add fd00:{n}::{own}/64 dev {device} nodad",
                    f"neigh add 10.0.{n}.{3 - own} lladdr {mac} dev {device}",
                    f"neigh add fd00:{n}::{3 - own} lladdr {mac} dev {device}",
                )
            host.ip(f"route add default via 10.0.{n}.1", f"route add default via fd00:{n}::1")

    def socket(self, version=4, ttl=64, fragment=False):
        made = self.enter_context(self.near.socket(FAMILIES[version], socket.SOCK_DGRAM))
        level, hops, discover = (0, 2, 10) if version == 4 else (41, 16, 23)
        made.setsockopt(level, hops, ttl)
        made.setsockopt(level, discover, 0 if fragment else _PROBE)
        return made

    def send(self, packets, version=4, to=None, port=5000, payload=bytes(100), segment=0, **how):
        sender = self.socket(version, **how)
        sender.setblocking(False)
        sender.setsockopt(socket.SOL_SOCKET, 32, 1 << 24)  # SO_SNDBUFFORCE: queues hold its memory
        sender.setsockopt(socket.IPPROTO_UDP, UDP_SEGMENT, segment)
        for _ in range(packets):
            sender.sendto(payload, (to or FAR[version], port))

    def rule(self, rule, hook="forward", kind="filter", priority=0):
        chain = f"chain {hook} {{ type {kind} hook {hook} priority {priority}; {rule}; }}"
        self.net.run(
            needs.program("nft", "nftables"), "-f", "-", stdin=f"table inet t {{\n{chain}\n}}\n"
        )

    def shape(self, tbf="rate 8bit burst 2k limit 1", device="out"):
        self.net.run("tc", "qdisc", "replace", "dev", device, "root", "tbf", *tbf.split())

    def shape_arriving(self, tbf="rate 8bit burst 2k limit 1", device="in"):
        """Through an ifb, as OpenWrt's SQM does."""
        self.net.ip("link add name ifb0 up type ifb")
        self.shape(tbf, "ifb0")
        self.net.run("tc", "qdisc", "add", "dev", device, "ingress")
        redirect = "protocol all u32 match u32 0 0 action mirred egress redirect dev ifb0"
        self.net.run("tc", "filter", "add", "dev", device, "parent", "ffff:", *redirect.split())

    def traced(self, with_packets=False):
        with self.net.entered():
            drops = self.enter_context(contextlib.closing(RouterDrops.load(with_packets)))
        if not drops.tracer and "refused" not in drops.why_not:
            needs.absent("BPF with drop reasons", drops.why_not)
        assert not drops.why_not
        return drops

    def watch(self, drops, selector=WATCHED):
        with self.net.entered():
            return self.enter_context(contextlib.closing(drops.watch(selector)))

    def take(self, watch):
        time.sleep(0.01)  # past the tick of the last drop, and the last sample of the counters
        with self.net.entered():
            return watch.take(time.monotonic())

    def fill_connection_table(self):
        """With entries that may not be evicted. The limit is the machine's, and is left alone."""

        def attribute(number, value, nested=False):
            head = struct.pack("HH", 4 + len(value), number | nested << 15)
            return head + value + bytes(-len(value) % 4)

        def ends(number, src, dst):
            addresses = attribute(1, src) + attribute(2, dst)
            ports = attribute(1, b"\x11") + attribute(2, b"\0\7") + attribute(3, b"\0\7")
            return attribute(
                number, attribute(1, addresses, True) + attribute(2, ports, True), True
            )

        one, other = b"\xee" * 4, bytes([10, 0, 9, 9])
        body = struct.pack("BBH", socket.AF_INET, 0, 0) + ends(1, one, other) + ends(2, other, one)
        body += attribute(3, (0x0E).to_bytes(4)) + attribute(7, (60).to_bytes(4))  # assured; 60 s
        message = struct.pack("IHHII", 16 + len(body), 0x100, 0x401, 0, 0) + body
        most = int(self.net.run("sysctl", "-n", "net.netfilter.nf_conntrack_max"))
        with self.net.socket(socket.AF_NETLINK, socket.SOCK_RAW, 12) as kernel:
            for first in range(0, most + 500, 500):
                hosts = (((11 << 24) + n).to_bytes(4) for n in range(first, first + 500))
                kernel.send(b"".join(message.replace(one, host) for host in hosts))
