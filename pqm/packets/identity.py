"""Frames in, batches of packet identities out. reference/ says the same in plain Python."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pqm.packets import _parser
from pqm.packets._parser import CParser
from pqm.packets.frames import Buffer, Frames
from pqm.packets.records import RECORD
from pqm.packets.rules import Network
from pqm.packets.rules import Rules as Rules

# From the C parser's tables, in native/link.h and native/tunnel.h.
LINK_TYPES: frozenset[int] = frozenset(_parser.LINK_TYPES)
TUNNEL_PORTS: frozenset[int] = frozenset(port for _, port in _parser.TUNNELS if port)  # UDP


@dataclass(frozen=True, slots=True)
class Batch:
    """Valid until its parser makes the next one: copy what must last."""

    records: NDArray[np.void]
    marker: bytes | None  # stands right after these packets
    marker_time: int
    _native: CParser
    _data: Buffer

    def __len__(self) -> int:
        return len(self.records)

    def digest(self, key: Buffer, out: Buffer, portable: bool = False) -> None:
        """Write each packet's 16-byte almost-universal digest under a key of KEY_BYTES."""
        self._native.digest(self._data, key, out, portable)


class Parser:
    """One point's view of one stream of frames. It serves one thread."""

    def __init__(self, rules: Rules | None = None) -> None:
        self.rules = rules = rules or Rules()
        self._native = CParser(
            src=b"".join(map(_pack, rules.src)),
            dst=b"".join(map(_pack, rules.dst)),
            marker_prefix=rules.marker_prefix,
            snap=rules.snap,
            mss=rules.mss,
            control_port=rules.control_port,
            min_ttl=rules.min_ttl,
            nat=rules.nat,
            tunnels=rules.tunnels,
            keep_local=rules.keep_local or any(net.is_multicast for net in rules.dst),
            tcp_payload=rules.tcp_payload,
            check_header=rules.check_header,
        )
        self._records = np.frombuffer(memoryview(self._native), RECORD)

    @property
    def frames(self) -> int:
        return self._native.counts()[0]

    @property
    def ip_frames(self) -> int:
        return self._native.counts()[1]

    def set_mss(self, flows: ArrayLike, sizes: ArrayLike) -> None:
        """Give, for each flow id, what `Rules.mss` gives for the rest."""
        ids = np.asarray(flows, np.uint64)
        order = np.argsort(ids)
        self._native.set_mss(ids[order].tobytes(), np.asarray(sizes, np.uint16)[order].tobytes())

    def parse(self, frames: Frames) -> Iterator[Batch]:
        index = np.ascontiguousarray(frames.index)
        start, unfinished = 0, False
        while unfinished or start < len(index):
            start, unfinished, count, marker, time = self._native.parse(frames.data, index, start)
            if count or marker:
                yield Batch(self._records[:count], marker, time, self._native, frames.data)

    def expire(self, time: int | None = None) -> Iterator[Batch]:
        """Give up datagrams that have lacked a fragment for a second; with None, all of them."""
        if count := self._native.expire(time or 0, time is None):
            yield Batch(self._records[:count], None, 0, self._native, b"")


def _pack(prefix: Network) -> bytes:
    return struct.pack(
        "<16s16sQ", prefix.network_address.packed, prefix.netmask.packed, prefix.version
    )
