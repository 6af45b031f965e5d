"""Keeps the tracing chains in place, and turns the kernel's trace events into samples."""

import contextlib
import errno
import os
import socket
import struct
import time
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

from router_agent.firewall import chains, nftables
from router_agent.firewall.chains import Meaning, Sampler, State
from router_agent.firewall.messages import Sample, Traffic
from router_agent.firewall.names import Position, RuleNames
from router_agent.system.netlink import read_attributes

TRACED = 2000  # packets a second that are aimed at, for all samplers together
_HEADROOM = 2  # times its share, at which a sampler is cut off
_PERIOD = 0.5  # seconds over which a sampler's rate is measured, at the least
_SLOW_PERIOD = 10.0  # the same, before it is made to trace more
_MOST_WEIGHT = 1 << 24
_MOST_FOLLOWED = 4096  # packets; an accepted one has no last event
_MOST_EVENTS = 5000  # in one reading
_BUFFER = 4 << 20

# From linux/netlink.h, netfilter/nfnetlink.h and netfilter/nf_tables.h.
_SOL_NETLINK, _ADD_MEMBERSHIP, _SO_RCVBUFFORCE, _TRACE_GROUP = 270, 1, 33, 9
_TABLE, _CHAIN, _HANDLE, _VERDICT, _ID, _POLICY = 1, 2, 3, 5, 6, 16
_IP_HEADER, _TRANSPORT_HEADER, _LEAVES_BY = 8, 9, 12
_TCP, _SYN, _ACK = b"\6", 0x02, 0x10
_FAMILY_AT, _ATTRIBUTES_AT, _TYPE_AT = 16, 20, slice(28, 36)
_OF_A_POLICY = struct.pack("HH", 8, 4) + (1).to_bytes(4)
_DROP = bytes(4)


@dataclass(slots=True)
class _Followed:
    arrived: str
    state: State
    weight: int
    seen: Mapping[int, bytes]  # the latest event with its headers, which NAT may change

    @property
    def traffic(self) -> Traffic:
        """`new` must mean what it does in the BPF program."""
        header, flags = self.seen.get(_IP_HEADER, b""), self.seen.get(_TRANSPORT_HEADER, b"")[13:14]
        is_tcp = (header[6:7] if header >= b"\x60" else header[9:10]) == _TCP
        opens = is_tcp and int.from_bytes(flags) & (_SYN | _ACK) == _SYN
        is_stray = self.state is State.INVALID and _LEAVES_BY in self.seen
        return Traffic(self.arrived, opens or is_stray or self.state is State.NEW)


class Tracing:
    """For the network namespace of the thread that uses it. Any method may raise OSError."""

    def __init__(self) -> None:
        self._tables = nftables.OwnedTables(f"pqm-trace-{os.getpid()}")
        self._own = self._tables.name.encode() + b"\0"
        self._names = RuleNames()
        self._names.refresh()  # fails without the capability
        self._events = nftables.open_socket()
        with contextlib.suppress(PermissionError):  # as in a container
            self._events.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _BUFFER)
        self._events.bind((0, 0))
        self._events.setsockopt(_SOL_NETLINK, _ADD_MEMBERSHIP, _TRACE_GROUP)
        self._wanted: Collection[str] = ()
        self._weights: dict[Sampler, int] = {}
        self._meanings: dict[tuple[int, bytes], Meaning] = {}  # by family and handle
        self._followed: dict[bytes, _Followed] = {}
        self._hits: Counter[Sampler] = Counter()
        self._since = time.monotonic()

    def close(self) -> None:
        self._tables.close()
        self._events.close()

    def trace(self, wanted: Collection[str]) -> None:
        """With nothing wanted, there is no table."""
        self._wanted, self._meanings = wanted, {}
        self._tables.replace({})  # our own rules must not pass for ones that track connections
        tracking = chains.tracking_families() if wanted else set()
        samplers = chains.samplers_for(wanted, tracking)
        self._weights = {each: self._weights.get(each, 1) for each in samplers}
        plan = chains.plan(self._weights, _HEADROOM * self._share, tracking)
        for _ in self._waiting():
            pass  # they bear the handles of the rules before
        self._tables.replace({chain: [rule for _, rule in rules] for chain, rules in plan.items()})
        meanings = {(c.family, c.name): [each for each, _ in rules] for c, rules in plan.items()}
        for family in {chain.family for chain in plan}:
            for _, rule in nftables.rules(family, self._tables.name):
                meaning = meanings[family, nftables.text_of(rule[2])].pop(0)
                self._meanings[family, rule[nftables.RULE_HANDLE]] = meaning
        self._followed, self._hits, self._since = {}, Counter(), time.monotonic()

    def read(self) -> list[Sample]:
        """Call it several times a second."""
        now = time.monotonic()
        if dropped := [found for event in self._waiting() if (found := self._follow(event))]:
            self._names.refresh()
        return [
            Sample(packet.traffic, rule, packet.weight, now, packet.seen.get(_IP_HEADER, b""))
            for packet, position in dropped
            if (rule := self._names.at(position))
        ]

    def adjust(self) -> None:
        """Brings each sampler near its share. Every change is one of the ruleset, so make few."""
        seconds = time.monotonic() - self._since
        if seconds < _PERIOD:
            return
        before = dict(self._weights)
        for sampler, weight in before.items():
            load = self._hits[sampler] / seconds / self._share
            if load > 0.75 * _HEADROOM:  # at the limit, the true rate is unknown
                self._weights[sampler] = min(weight * 4, _MOST_WEIGHT)
            elif load < 0.25 and seconds >= _SLOW_PERIOD:
                self._weights[sampler] = max(int(weight * load), 1)
        if self._weights != before:
            self.trace(self._wanted)
        elif seconds >= _SLOW_PERIOD:
            self._hits, self._since = Counter(), time.monotonic()

    @property
    def _share(self) -> int:
        return TRACED // max(len(self._weights), 1)

    def _waiting(self) -> Iterator[bytes]:
        for _ in range(_MOST_EVENTS):
            try:
                yield self._events.recv(4096, socket.MSG_DONTWAIT)
            except BlockingIOError:
                return
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    raise
                self._followed.clear()  # events were lost

    def _follow(self, event: bytes) -> tuple[_Followed, Position] | None:
        """Gives a packet that was sampled here, and where it was dropped."""
        if event[_TYPE_AT] == _OF_A_POLICY and self._own in event:
            return None  # half of all events, which say nothing
        family, found = event[_FAMILY_AT], dict(read_attributes(event[_ATTRIBUTES_AT:]))
        number, handle = found[_ID], found.get(_HANDLE, b"")
        packet = self._followed.pop(number, None)
        if found[_TABLE] == self._own and (family, handle) in self._meanings:
            meaning = self._meanings[family, handle]
            if meaning is None:
                return None
            if isinstance(meaning, Sampler):
                self._hits[meaning] += 1
                packet = _Followed(*meaning, self._weights[meaning], found)
            elif packet:
                packet.state = meaning
        if packet is None:
            return None
        if _IP_HEADER in found:
            packet.seen = found
        if found.get(_POLICY) == _DROP or _is_drop(found.get(_VERDICT, b"")):
            return packet, Position(family, found[_TABLE], found[_CHAIN], handle)
        if len(self._followed) >= _MOST_FOLLOWED:
            self._followed.clear()
        self._followed[number] = packet
        return None


def _is_drop(verdict: bytes) -> bool:
    """Its code comes first. The high bytes of a drop's may hold an error number."""
    return verdict[7:8] == b"\0"
