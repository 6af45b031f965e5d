"""The kernel's counters of drops, for the calling thread's network namespace. Anyone may read them.

They count all traffic together, and none of them counts a firewall's drops.
"""

import contextlib
import struct
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

from router_agent.stack.layers import Stack
from router_agent.system import netlink
from router_agent.system.devices import GET_LINK, LINK, device_of

Counts: TypeAlias = Counter[tuple[str, int]]  # by reason and interface index, which may be 0

DRIVER_DROPS = "driver"  # no reason of its own: transmit errors that the tracepoint sees as well

# From linux/rtnetlink.h, if_link.h and pkt_sched.h.
_GET_QDISC, _STATS64 = 38, 23
_QDISC = struct.Struct("4xi4xI4x")  # index and parent
_LINK_STATS = struct.Struct("32xQQ8xQ56xQ")  # rx_errors, tx_errors, tx_dropped, rx_missed_errors
_QDISC_STATS, _QDISC_DROPS = 3, struct.Struct("12xI")
_QDISC_REASONS = {0xFFFFFFFF: "queue", 0xFFFFFFF1: "tc-ingress"}  # a root counts its children's

_NET = Path("/proc/thread-self/net")
_CONNTRACK = Path("/proc/sys/net/netfilter")
_NEARLY_FULL = 0.99  # entries expire all the time, so a full table is seldom read at its limit
_IP_COUNTERS = {
    "IpExtInNoRoutes": "no-route",
    "Ip6InNoRoutes": "no-route",
    "IpFragFails": "mtu",
    "Ip6InTooBigErrors": "mtu",
    "IpInHdrErrors": "ttl",  # nearly all of them, on a router
    "Ip6InHdrErrors": "ttl",
    "TcpExtIPReversePathFilter": "reverse-path",
}


@dataclass(frozen=True, slots=True)
class Interfaces:
    layers: Stack

    def name(self, index: int) -> str:
        return device.name if (device := self.layers.devices.get(index)) else ""

    def stack(self, index: int) -> frozenset[str]:
        """An interface and all above or below it, whose captures see the same packets."""
        device = self.layers.devices.get(index)
        below = self.layers.below(device) if device else []
        return self.above(index).union(each.name for each in below)

    def above(self, index: int) -> frozenset[str]:
        device = self.layers.devices.get(index)
        return (
            frozenset(each.name for each in self.layers.above(device)[1:])
            if device
            else frozenset()
        )


def read_interfaces() -> tuple[Interfaces, Counts]:
    devices, counts = {}, Counts()
    for header, attributes in netlink.dump(GET_LINK, bytes(LINK.size)):
        device = device_of(header, attributes)
        devices[index := device.index] = device
        received, sent, dropped, missed = _LINK_STATS.unpack_from(attributes[_STATS64])
        counts["receive-errors", index] = received + missed
        counts["transmit-errors", index] = sent
        counts[DRIVER_DROPS, index] = dropped
    return Interfaces(Stack(devices)), counts


def read_queues_and_ip() -> Counts:
    counts = Counts()
    for header, attributes in netlink.dump(_GET_QDISC, bytes(_QDISC.size)):
        index, parent = _QDISC.unpack(header)
        if parent in _QDISC_REASONS and _QDISC_STATS in attributes:
            (drops,) = _QDISC_DROPS.unpack_from(attributes[_QDISC_STATS])
            counts[_QDISC_REASONS[parent], index] = drops
    for name, value in _ip_counters():
        if name in _IP_COUNTERS:
            counts[_IP_COUNTERS[name], 0] += int(value)
    return counts


def read_conntrack_drops() -> int | None:
    """Packets refused for want of room in the connection table. None where it is not told."""
    try:
        names, *cpus = map(str.split, (_NET / "stat/nf_conntrack").read_text().splitlines())
        return sum(int(values[names.index("drop")], 16) for values in cpus)
    except (OSError, ValueError):
        return None


def conntrack_is_full() -> bool:
    try:
        used, most = (int((_CONNTRACK / f"nf_conntrack_{n}").read_text()) for n in ("count", "max"))
    except (OSError, ValueError):
        return False
    return used >= _NEARLY_FULL * most > 0


def _ip_counters() -> Iterator[tuple[str, str]]:
    for file in ("snmp", "netstat"):
        with contextlib.suppress(OSError):
            lines = [line.split() for line in (_NET / file).read_text().splitlines()]
            for (group, *names), (_, *values) in zip(lines[::2], lines[1::2], strict=False):
                yield from zip((group[:-1] + name for name in names), values, strict=False)
    with contextlib.suppress(OSError):
        words = (_NET / "snmp6").read_text().split()
        yield from zip(words[::2], words[1::2], strict=False)
