"""Finding interfaces that forward traffic and are not in the description.

What enters or leaves by one would read as the router's loss or injection. Its counters cannot tell
forwarded packets from the router's own, so a few of its packets are sampled: the socket's buffer is
small, and the kernel only counts those that do not fit.
"""

import contextlib
import math
import socket
import struct
from collections import Counter
from collections.abc import Collection
from ipaddress import ip_address

from pqm.network.addresses import packed
from pqm.network.recording.recording import OwnAddresses
from pqm.network.report import MOST_UNLISTED
from router_agent.capture import bpf
from router_agent.system.interfaces import interfaces

_SOL_PACKET, _STATISTICS, _SO_ATTACH_FILTER, _ETH_P_ALL = 263, 6, 26, 3
_ADDRESSES = {0x0800: (12, 16, 4), 0x86DD: (8, 24, 16)}  # where src and dst start, and their size
_HEADER_BYTES = 40
_BUFFER = 64 << 10
_MOST_SAMPLES = 128  # at one look
_LEAST_SEGMENT = 1200  # bytes: an offloaded frame stands for no more packets than this makes
_ERROR = 2  # an estimate from so few samples is taken this many times over


class UnlistedWatch:
    def __init__(self, listed: Collection[str]) -> None:
        self._listed = listed
        self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(_ETH_P_ALL))
        self._socket.setblocking(False)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER)
        self._seen: Counter[str] = Counter()
        self._before: Counter[str] = Counter()
        self._skipped: set[int] = set()
        self.refresh()
        with contextlib.suppress(OSError):  # what came before the filter was set
            while True:
                self._socket.recv(1)
        self._socket.getsockopt(_SOL_PACKET, _STATISTICS, 8)

    def refresh(self) -> None:
        """After the router's interfaces have changed."""
        every = interfaces()
        skipped = {index for index, each in every.items() if each.name in self._listed}
        # The same packets pass the ports of a listed bridge or bond, and the device under a VLAN.
        for _ in every:
            below = {index for index, each in every.items() if each.master in skipped}
            below |= {every[index].lower for index in skipped if index in every}
            if below - {0} <= skipped:
                break
            skipped |= below - {0}
        # A port's packets are also seen on its bridge or bond, if they are routed.
        skipped |= {index for index, each in every.items() if each.master or each.loopback}
        if skipped != self._skipped:
            self._skipped = skipped
            program = bpf.other_interfaces(sorted(skipped), _HEADER_BYTES)
            bpf.attach(self._socket, socket.SOL_SOCKET, _SO_ATTACH_FILTER, program)

    def sample(self, own: OwnAddresses) -> None:
        forwarded: Counter[str] = Counter()
        taken, ours = 0, {*own.local.prefixes, *own.broadcast.prefixes}
        with contextlib.suppress(OSError):
            while taken < _MOST_SAMPLES:
                header, (name, protocol, way, *_) = self._socket.recvfrom(_HEADER_BYTES)
                taken += 1
                forwarded[name] += _forwarded(header, protocol, way, ours)
        passed, _ = struct.unpack("2I", self._socket.getsockopt(_SOL_PACKET, _STATISTICS, 8))
        for name, packets in (+forwarded).items():
            self._seen[name] += math.ceil(_ERROR * packets * max(passed / taken, 1))

    def take(self) -> dict[str, int]:
        """At most about so many packets of an interval. Samples are not cut where intervals are."""
        both = self._seen + self._before
        self._before, self._seen = self._seen, Counter()
        return {name: min(packets, 1 << 35) for name, packets in both.most_common(MOST_UNLISTED)}

    def close(self) -> None:
        self._socket.close()


def _forwarded(header: bytes, protocol: int, way: int, ours: set[bytes]) -> int:
    """The packets that this frame stands for, if it is neither for the router nor from it."""
    if protocol not in _ADDRESSES or way not in (socket.PACKET_HOST, socket.PACKET_OUTGOING):
        return 0
    src_at, dst_at, size = _ADDRESSES[protocol]
    if len(header) < dst_at + size:
        return 0
    src, dst = (ip_address(header[at : at + size]) for at in (src_at, dst_at))
    local = dst.is_multicast or dst.is_link_local or src.is_link_local or src.is_unspecified
    if local or packed(str(src if way == socket.PACKET_OUTGOING else dst)) in ours:
        return 0
    return 1 + int.from_bytes(header[2:4] if size == 4 else header[4:6]) // (2 * _LEAST_SEGMENT) * 2
