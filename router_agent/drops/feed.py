"""The dropped packets themselves, as the kernel hands them over."""

import socket
import struct
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pqm.network.recording.translations import Translation
from pqm.packets.frames import Frames, LinkType, Offload
from router_agent.drops.kernel.buffers import BUFFER_BYTES, Buffers
from router_agent.drops.kernel.layout import SAMPLE, KernelDrop
from router_agent.drops.kernel.reasons import reason_for
from router_agent.drops.kernel.tracer import Tracer
from router_agent.system.conntrack import flow_key

_RATE = 10 << 20  # bytes of allowance a second: 5,000 small packets, or 35 Mbit/s of large ones
_REST = 0.5  # seconds without a new allowance, after a packet was missed
_SAMPLE = struct.Struct("qQIHHB???4x80s")
_TUPLE = struct.Struct("=16s2sH16s2sBx")  # struct nf_conntrack_tuple


class DroppedPacket(NamedTuple):
    time: int  # monotonic nanoseconds
    reason: str  # as in pqm.protocol.drops
    drop: KernelDrop
    data: bytes  # from the IP header on
    segment: int  # the payload of each packet, if offloads merged several
    packet_type: int
    routed: bool
    fragment: bool
    translation: Translation | None  # if it was the first of its connection


class DropFeed:
    """It has the drops of each of the tracer's watches that wants packets. One thread at a time.

    Each of `listeners` is called with every reading, on the thread that reads. To hear of all the
    machine's drops, add one, and watch `Selector(wanted=Wanted.WITH_SOCKETS)` with the tracer.
    """

    def __init__(self, tracer: Tracer, buffers: Buffers) -> None:
        self.listeners: list[Callable[[Sequence[DroppedPacket], int], None]] = []
        self._tracer, self._buffers = tracer, buffers
        self._missed, self._paid_until = tracer.missed, time.monotonic()
        tracer.allow(2 * BUFFER_BYTES, 2 * BUFFER_BYTES)

    def read(self) -> tuple[list[DroppedPacket], int]:
        """Those since the last call, in order of time, and how many more were only counted."""
        before, self._missed = self._missed, self._tracer.missed
        kinds: dict[int, tuple[str, KernelDrop]] = {}
        packets = [self._packet(sample, kinds) for sample in self._buffers.read()]
        packets.sort(key=lambda each: each.time)
        self._renew(flooded=self._missed > before)
        for listener in self.listeners:
            listener(packets, self._missed - before)
        return packets, self._missed - before

    def close(self) -> None:
        self._buffers.close()

    def _renew(self, flooded: bool) -> None:
        now = time.monotonic()
        if now > self._paid_until:
            self._tracer.allow(round(_RATE * (now - self._paid_until)), 4 * BUFFER_BYTES)
            self._paid_until = now + _REST * flooded

    def _packet(self, sample: bytes, kinds: dict[int, tuple[str, KernelDrop]]) -> DroppedPacket:
        when, key, length, start, segment, packet_type, routed, fragment, translated, tuples = (
            _SAMPLE.unpack_from(sample)
        )
        if key not in kinds:
            drop = self._tracer.decode(key)
            kinds[key] = reason_for(drop, self._tracer.names_queues) or "other", drop
        data = sample[SAMPLE.itemsize + start : SAMPLE.itemsize + length]
        translation = _translation(tuples) if translated else None
        return DroppedPacket(
            when, *kinds[key], data, segment, packet_type, routed, fragment, translation
        )


def _translation(tuples: bytes) -> Translation:
    keys = []
    for src, sport, family, dst, dport, proto in _TUPLE.iter_unpack(tuples):
        size = 4 if family == socket.AF_INET else 16
        keys.append(flow_key(src[:size], sport, dst[:size], dport, proto))
    return Translation(*keys)


def frames_of(packets: Sequence[DroppedPacket]) -> Frames:
    frames = Frames.of([each.data for each in packets], LinkType.RAW)
    for name in ("time", "segment", "packet_type"):
        frames.index[name] = [getattr(each, name) for each in packets]
    for at in np.flatnonzero(frames.index["segment"]).tolist():
        data = packets[at].data
        is_udp = data[9 if data[0] >> 4 == 4 else 6] == socket.IPPROTO_UDP
        frames.index["offload"][at] = Offload.UDP if is_udp else Offload.TCP
    return frames
