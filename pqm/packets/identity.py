"""Frames in, batches of packet identities out. tests/support/reference/ is the same in Python."""

import struct
from collections.abc import Iterator, Sequence
from ipaddress import ip_network

import msgspec
import numpy as np
from numpy.typing import ArrayLike, NDArray

from pqm.packets import _parser
from pqm.packets._parser import CParser
from pqm.packets.frames import Buffer, Frames
from pqm.packets.ignore import Step, compile_ignore
from pqm.packets.records import RECORD
from pqm.packets.rules import Network
from pqm.packets.rules import Rules as Rules

# From the C parser's tables, in native/link.h and native/tunnel.h.
LINK_TYPES: frozenset[int] = frozenset(_parser.LINK_TYPES)
TUNNEL_PORTS: frozenset[int] = frozenset(port for _, port in _parser.TUNNELS if port)  # UDP


class Batch(msgspec.Struct, frozen=True):
    """Valid until its parser makes the next one: copy what must last."""

    records: NDArray[np.void]
    marker: bytes | None  # stands right after these packets
    marker_time: int
    _native: CParser
    _data: Buffer
    marker_from: bytes = b""  # the marker's addresses, packed: 4 or 16 bytes
    marker_to: bytes = b""

    def __len__(self) -> int:
        return len(self.records)

    def digest(self, key: Buffer, out: Buffer, portable: bool = False) -> None:
        """Write each packet's 16-byte almost-universal digest under a key of KEY_BYTES."""
        self._native.digest(self._data, (key, out), portable)

    def digest_all(self, keys_and_outs: tuple[Buffer, ...]) -> None:
        """The same for several keys, each followed by its output, reading the packets once."""
        self._native.digest(self._data, keys_and_outs, False)


class Parser:
    """One point's view of one stream of frames. It serves one thread."""

    def __init__(self, rules: Rules | None = None) -> None:
        self.rules = rules = rules or Rules()
        self._native = CParser(
            src=b"".join(map(pack_prefix, rules.src)),
            dst=b"".join(map(pack_prefix, rules.dst)),
            marker_prefix=rules.marker_prefix,
            snap=rules.snap,
            mss=rules.mss,
            control_port=rules.control_port,
            min_ttl=rules.min_ttl,
            nat=rules.nat,
            tunnels=bool(rules.tunnels),
            all_kinds=rules.all_kinds,
            unfinished=not rules.finishes_tunnels,
            headers_only=not rules.payload,
            keep_local=rules.keep_local or any(net.is_multicast for net in rules.dst),
            tcp_payload=rules.tcp_payload,
            check_header=rules.check_header,
            control_hosts=b"".join(pack_prefix(ip_network(host)) for host in rules.control_hosts),
            ignore=b"".join(map(_pack_step, compile_ignore(rules.ignore))),
        )
        self._records = np.frombuffer(memoryview(self._native), RECORD)

    @property
    def frames(self) -> int:
        return self._native.counts()[0]

    @property
    def ip_frames(self) -> int:
        return self._native.counts()[1]

    @property
    def ignored(self) -> int:
        """Packets of the path that `Rules.ignore` left out. An offloaded frame counts as one."""
        return self._native.counts()[2]

    @property
    def markers_dropped(self) -> int:
        """Markers that came too fast to be handed over."""
        return self._native.counts()[3]

    def favour_markers(self, offset: int, tags: Sequence[bytes]) -> None:
        """Give markers that hold one of up to eight tags at `offset` a rate limit of their own.

        Any thread may call it. It holds from the next batch on.
        """
        if any(len(tag) != 8 for tag in tags):
            raise ValueError("a tag has 8 bytes")
        self._native.favour(offset, b"".join(tags))

    def set_mss(self, flows: ArrayLike, sizes: ArrayLike) -> None:
        """Give, for each flow id, what `Rules.mss` gives for the rest.

        For a UDP flow, it is the payload of each datagram that GSO or GRO put into one frame.
        """
        ids = np.asarray(flows, np.uint64)
        order = np.argsort(ids)
        self._native.set_mss(ids[order].tobytes(), np.asarray(sizes, np.uint16)[order].tobytes())

    def parse(self, frames: Frames) -> Iterator[Batch]:
        index = np.ascontiguousarray(frames.index)
        start, unfinished = 0, False
        while unfinished or start < len(index):
            start, unfinished, count, marker = self._native.parse(frames.data, index, start)
            if count or marker:
                message, time, src, dst = marker or (None, 0, b"", b"")
                records = self._records[:count]
                yield Batch(records, message, time, self._native, frames.data, src, dst)

    def expire(self, time: int | None = None) -> Iterator[Batch]:
        """Give up datagrams that have lacked a fragment for a second; with None, all of them."""
        if count := self._native.expire(time or 0, time is None):
            yield Batch(self._records[:count], None, 0, self._native, b"")


def with_flow_ids(records: NDArray[np.void]) -> NDArray[np.void]:
    """Fills in the `flow` of records whose five-tuple and version are set."""
    _parser.set_flow_ids(records)
    return records


def _pack_step(step: Step) -> bytes:
    prefix = pack_prefix(step.network) if step.network else b""
    return struct.pack("<40s5I4x", prefix, step.field, step.low, step.high, step.yes, step.no)


def pack_prefix(prefix: Network) -> bytes:
    return struct.pack(
        "<16s16sQ", prefix.network_address.packed, prefix.netmask.packed, prefix.version
    )
