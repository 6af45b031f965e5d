"""Traffic from the user's own capture."""

from collections.abc import Iterator
from itertools import count, islice
from pathlib import Path

from scapy.utils import checksum

from pqm.packets.files.reader import CaptureFile
from pqm.packets.frames import Frames
from pqm.packets.identity import Parser, Rules
from pqm.packets.records import Form

MAX_PACKETS = 100_000
MAX_BYTES = 128 << 20

_FRAGMENT_BITS, _FRAGMENT_HEADER = 0x3FFF, 44
_ID_STEP = 40_503  # odd, and far from the steps that senders use
_MAX_LINK_HEADER = 64
_MAX_PACKET = 1 << 18


def recorded_packets(file: Path) -> Iterator[bytes]:
    """The file's IP packets, up to MAX_PACKETS and MAX_BYTES, over and over."""
    capture = CaptureFile(file)
    packets, size = [], 0
    for packet in islice(_packets(capture), MAX_PACKETS):
        packets.append(packet)
        if (size := size + len(packet)) >= MAX_BYTES:
            break
    capture.require_ip(len(packets))
    return (_renumbered(packet, lap) for lap in count() for packet in packets)


def _renumbered(packet: bytes, lap: int) -> bytes:
    """Fragments get new ids on each lap, or one lap's would fill the holes in another's."""
    if packet[0] >> 4 == 4 and int.from_bytes(packet[6:8]) & _FRAGMENT_BITS:
        at = 4
    elif packet[0] >> 4 == 6 and packet[6] == _FRAGMENT_HEADER and len(packet) >= 48:
        at = 46
    else:
        return packet
    number = (int.from_bytes(packet[at : at + 2]) + lap * _ID_STEP) & 0xFFFF
    return _as_sent(packet[:at] + number.to_bytes(2) + packet[at + 2 :], len(packet))


def _packets(capture: CaptureFile) -> Iterator[bytes]:
    parser = Parser(Rules(keep_local=True))
    for frames in capture:
        offsets = _ip_offsets(parser, frames)
        places = frames.index[["offset", "captured", "length"]].tolist()
        for number, (start, captured, length) in enumerate(places):
            frame = bytes(frames.data[start : start + captured])
            offset = offsets[number] if number in offsets else _fragment_offset(frame, length)
            if offset is not None and _stated_length(frame, offset) is not None:
                yield _as_sent(frame[offset:], length - offset)


def _ip_offsets(parser: Parser, frames: Frames) -> dict[int, int]:
    offsets: dict[int, int] = {}
    for batch in parser.parse(frames):
        whole = batch.records[batch.records["form"] != Form.INCOMPLETE]
        offsets.update(whole[["frame", "ip_offset"]].tolist())
    return offsets


def _fragment_offset(frame: bytes, length: int) -> int | None:
    """The parser holds back early fragments, so look for a header that fits the frame's length."""
    offsets = range(0, _MAX_LINK_HEADER, 2)
    return next((at for at in offsets if _stated_length(frame, at) == length - at), None)


def _stated_length(frame: bytes, at: int) -> int | None:
    """The packet's length by the IP header that starts here, if one does."""
    header = frame[at : at + 40]
    if len(header) >= 20 and header[0] >> 4 == 4:
        return int.from_bytes(header[2:4])
    if len(header) == 40 and header[0] >> 4 == 6:
        return int.from_bytes(header[4:6]) + 40
    return None


def _as_sent(packet: bytes, length: int) -> bytes:
    """Fill in what a snap length cut off, and the checksum that was left to the network card."""
    whole = bytearray(packet.ljust(min(length, _MAX_PACKET), b"\0")[:_MAX_PACKET])
    if whole[0] >> 4 == 4:
        whole[10:12] = bytes(2)
        whole[10:12] = checksum(bytes(whole[: 4 * (whole[0] & 15)])).to_bytes(2)
    return bytes(whole)
