"""Fields that a packet's record lacks, read from the frame that it came of."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pqm.packets.frames import Frames, LinkType
from pqm.packets.records import Note

_IGMP, _ICMP6 = 2, 58
# By IP version and message type: whether it joins its one group, and where that stands.
_ONE_GROUP = {
    (4, 0x12): (True, 4),
    (4, 0x16): (True, 4),
    (4, 0x17): (False, 4),
    (6, 131): (True, 8),
    (6, 132): (False, 8),
}
_MANY_GROUPS = ((4, 0x22), (6, 143))  # IGMPv3 and MLDv2
_EXCLUDE, _TO_INCLUDE, _BLOCK = (2, 4), 3, 6  # their record types (RFC 3376, 4.2.12)


class Membership(NamedTuple):
    """What an IGMP or MLD message says of one group. Addresses are padded to 16 bytes."""

    group: bytes
    source: bytes  # empty for any
    joined: bool


def frame_bytes(
    frames: Frames, records: NDArray[np.void], offsets: NDArray[np.int64], count: int
) -> NDArray[np.uint8]:
    """For each record, so many bytes from an offset in its frame; zeros unless all are there."""
    found, data = np.zeros((len(records), count), np.uint8), np.frombuffer(frames.data, np.uint8)
    if len(frames) and len(data) >= count:
        held = offsets + count <= frames.index["captured"][records["frame"]]
        starts = (frames.index["offset"][records["frame"]].astype(np.int64) + offsets) * held
        found = np.lib.stride_tricks.sliding_window_view(data, count)[starts] * held[:, None]
    return found


def traffic_classes(frames: Frames, records: NDArray[np.void]) -> NDArray[np.uint8]:
    """The byte that holds DSCP and ECN."""
    first, second = frame_bytes(frames, records, records["ip_offset"].astype(np.int64), 2).T
    return np.asarray(np.where(records["version"] == 4, second, first << 4 | second >> 4))


def next_hops(frames: Frames, records: NDArray[np.void]) -> NDArray[np.uint64]:
    """The destination MAC address as a number, or 0 where the frame has none."""
    start = frame_bytes(frames, records, np.zeros(len(records), np.int64), 8)
    ethernet = len(frames) and frames.index["link"][records["frame"]] == LinkType.ETHERNET
    return np.asarray((start.view(">u8")[:, 0] >> np.uint64(16)) * ethernet, np.uint64)


def quoted_hosts(frames: Frames, errors: NDArray[np.void]) -> NDArray[np.uint32]:
    """The last four bytes of the destination that each ICMP error quotes, or 0."""
    quote = errors["ip_offset"].astype(np.int64) + errors["length"] - errors["payload"]
    offsets = quote - errors["tcp_options"] + np.where(errors["version"] == 4, 16, 36)
    return frame_bytes(frames, errors, offsets, 4).view(">u4")[:, 0]


def payload_starts(frames: Frames, records: NDArray[np.void], count: int) -> set[bytes]:
    """The first bytes of each payload that has so many."""
    whole = records["notes"] & np.uint8(Note.REASSEMBLED) == 0
    records = records[whole & (records["payload"] >= count)]
    offsets = records["ip_offset"].astype(np.int64) + records["length"] - records["payload"]
    return {row.tobytes() for row in frame_bytes(frames, records, offsets, count) if row.any()}


def memberships(frames: Frames, records: NDArray[np.void]) -> Iterator[tuple[int, Membership]]:
    """What the IGMP and MLD messages among the records say, each with its record's place."""
    protocols = records["proto"]
    local = records["notes"] & np.uint8(Note.LOCAL) != 0
    for at in np.flatnonzero((protocols == _IGMP) | ((protocols == _ICMP6) & local)).tolist():
        record = records[at]
        if len(frames):
            offset, captured = frames.index[["offset", "captured"]][record["frame"]].tolist()
            packet = bytes(frames.data[offset + int(record["ip_offset"]) : offset + captured])
            yield from ((at, each) for each in _read_report(packet[: record["length"]]))


def _read_report(packet: bytes) -> Iterator[Membership]:
    version = packet[0] >> 4
    size, start = (4, (packet[0] & 15) * 4) if version == 4 else (16, 40)
    if version == 6 and len(packet) > 41 and packet[6] == 0:  # the router alert
        start += 8 * (packet[41] + 1)
    if len(message := packet[start:]) < 8:
        return

    def address(at: int) -> bytes:
        return message[at : at + size].ljust(16, b"\0")

    if one := _ONE_GROUP.get((version, message[0])):
        yield Membership(address(one[1]), b"", one[0])
    at = 8
    while (version, message[0]) in _MANY_GROUPS and at + 4 + size <= len(message):
        kind, group, first = message[at], address(at + 4), at + 4 + size
        end = first + size * int.from_bytes(message[at + 2 : at + 4])
        if kind in (*_EXCLUDE, _TO_INCLUDE):
            yield Membership(group, b"", kind in _EXCLUDE)
        if kind not in _EXCLUDE:
            for place in range(first, min(end, len(message)), size):
                yield Membership(group, address(place), kind != _BLOCK)
        at = end + 4 * message[at + 1]
