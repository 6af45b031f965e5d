"""The kernel's counters of drops, for the calling thread's network namespace. Anyone may read them.

They count all traffic together, and none of them counts a firewall's drops.
"""

import contextlib
import struct
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, TypeAlias

from router_agent.system import netlink

Counts: TypeAlias = Counter[tuple[str, int]]  # by reason and interface index, which may be 0

DRIVER_DROPS = "driver"  # no reason of its own: transmit errors that the tracepoint sees as well

# From linux/rtnetlink.h, if_link.h and pkt_sched.h.
_GET_LINK, _GET_QDISC = 18, 38
_LINK, _QDISC = struct.Struct("4xi8x"), struct.Struct("4xi4xI4x")  # index; index and parent
_NAME, _LOWER, _MASTER, _STATS64, _LOWER_ELSEWHERE = 3, 5, 10, 23, 37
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


class _Link(NamedTuple):
    name: str
    master: int  # its bridge, bond or VRF
    lower: int  # what a VLAN runs over, or a veth's peer


@dataclass(frozen=True, slots=True)
class Interfaces:
    links: dict[int, _Link]

    def name(self, index: int) -> str:
        return self.links[index].name if index in self.links else ""

    def stack(self, index: int) -> frozenset[str]:
        """An interface and all above or below it, whose captures see the same packets."""
        found = self._reach(index, self._above) | self._reach(index, self._below)
        return frozenset(map(self.name, found))

    def above(self, index: int) -> frozenset[str]:
        return frozenset(map(self.name, self._reach(index, self._above) - {index}))

    def _reach(self, index: int, step: Callable[[int], set[int]]) -> set[int]:
        found, waiting = {index}, [index]
        while waiting:
            new = step(waiting.pop()) - found
            found |= new
            waiting += new
        return found

    def _above(self, index: int) -> set[int]:
        return {other for other in self.links if self._carries(index, other)}

    def _below(self, index: int) -> set[int]:
        return {other for other in self.links if self._carries(other, index)}

    def _carries(self, lower: int, upper: int) -> bool:
        if not (lower in self.links and upper in self.links):
            return False
        below, above = self.links[lower], self.links[upper]
        return below.master == upper or (above.lower == lower and below.lower != upper)


def read_interfaces() -> tuple[Interfaces, Counts]:
    links, counts = {}, Counts()
    for header, attributes in netlink.dump(_GET_LINK, bytes(_LINK.size)):
        (index,) = _LINK.unpack(header)
        master, lower = (
            struct.unpack("I", attributes.get(n, bytes(4)))[0] for n in (_MASTER, _LOWER)
        )
        name = attributes[_NAME].rstrip(b"\0").decode(errors="replace")
        links[index] = _Link(name, master, 0 if _LOWER_ELSEWHERE in attributes else lower)
        received, sent, dropped, missed = _LINK_STATS.unpack_from(attributes[_STATS64])
        counts["receive-errors", index] = received + missed
        counts["transmit-errors", index] = sent
        counts[DRIVER_DROPS, index] = dropped
    return Interfaces(links), counts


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
