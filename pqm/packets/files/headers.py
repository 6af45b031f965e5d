"""The parts of a capture that describe it: pcap's file header, and pcapng's other blocks."""

import struct
from collections.abc import Iterator

from pqm.errors import InputError

MAX_INTERFACES = 65_536  # over all sections of a file
FILE_HEADER = 24

SECTION = 0x0A0D0D0A
INTERFACE = 1
BYTE_ORDER = 0x1A2B3C4D
RESOLUTION_OPTION = 9

_SECOND = 10**9
_OFFSET_OPTION = 14
_DROP_OPTIONS = (5, 7)  # by the interface, and by the operating system
_INTERFACE_ENTRY = struct.Struct("<QQqIHH")  # scan.h's Interface

# Magic number: (nanoseconds in a tick, bytes in a record's header). The last is Kuznetzov's form.
_PCAP = {0xA1B2C3D4: (1000, 16), 0xA1B23C4D: (1, 16), 0xA1B2CD34: (1000, 24)}
_FOREIGN = {
    b"PK\x03\x04": "it is a zip archive; unpack it first",
    b"snoo": "it is in snoop's format; convert it with editcap -F pcapng",
    b"GMBU": "it is in Network Monitor's format; convert it with editcap -F pcapng",
}


class FileInfo:
    """What a capture has said of itself so far, in the form that the scanner takes."""

    def __init__(self) -> None:
        self.record_header = 0  # 0 in pcapng
        self.order = "<"
        self.interfaces = bytearray()  # those of the current section
        self.links: list[int] = []  # of every interface in every section
        self.dropped_earlier = 0  # in the files before this one, of a rotated set
        self._drops: dict[int, int] = {}

    @property
    def dropped(self) -> int:
        """Packets that the capturing program says it missed."""
        return self.dropped_earlier + sum(self._drops.values())

    def read_start(self, start: bytes) -> int:
        """Recognise the format from the first bytes, and give how many of them were used."""
        if start[:4] == SECTION.to_bytes(4):
            return 0
        for order in "<>":
            magic, major, minor, _, snap, link = struct.unpack(f"{order}IHHQII", start)
            if magic in _PCAP:
                if major != 2:
                    raise InputError(f"pcap version {major}.{minor} is not known")
                tick, self.record_header = _PCAP[magic]
                self.order = order
                self._add(tick, 1, 0, snap, link & 0xFFFF)  # the upper bits describe the FCS
                return FILE_HEADER
        raise InputError(f"not a pcap or pcapng capture: {_guess(start)}")

    def read_block(self, block: bytes) -> None:
        (kind,) = struct.unpack_from(f"{self.order}I", block)
        try:
            if kind == SECTION:
                self._read_section(block[8:-4])
            elif kind == INTERFACE:
                self._read_interface(block[8:-4])
            else:
                self._read_statistics(block[8:-4])
        except struct.error:
            raise InputError("damaged: a pcapng block is too short for its type") from None

    def _read_section(self, body: bytes) -> None:
        if body[:4] not in (BYTE_ORDER.to_bytes(4, "little"), BYTE_ORDER.to_bytes(4, "big")):
            raise InputError("damaged: a pcapng section has no byte-order mark")
        self.order = ">" if body[:4] == BYTE_ORDER.to_bytes(4, "big") else "<"
        major, minor, _ = struct.unpack_from(f"{self.order}HHq", body, 4)
        if major != 1:
            raise InputError(f"pcapng version {major}.{minor} is not known")
        self.interfaces = bytearray()

    def _read_interface(self, body: bytes) -> None:
        link, _, snap = struct.unpack_from(f"{self.order}HHI", body)
        options = dict(self._options(body[8:]))
        (resolution,) = struct.unpack("B", options.get(RESOLUTION_OPTION, b"\x06")[:1])
        (offset,) = struct.unpack(f"{self.order}q", options.get(_OFFSET_OPTION, bytes(8)))
        ticks = 2 ** (resolution & 0x7F) if resolution & 0x80 else 10**resolution
        if ticks >= 2**64 or abs(offset) >= 2**32:
            raise InputError("damaged: an interface has an impossible time resolution or offset")
        multiplier, divisor = (_SECOND, ticks) if _SECOND % ticks else (_SECOND // ticks, 1)
        self._add(multiplier, divisor, offset * _SECOND, snap, link)

    def _read_statistics(self, body: bytes) -> None:
        number, _ = struct.unpack_from(f"{self.order}IQ", body)
        described = len(self.interfaces) // _INTERFACE_ENTRY.size
        counts = [
            struct.unpack(f"{self.order}Q", value)[0]
            for code, value in self._options(body[12:])
            if code in _DROP_OPTIONS and len(value) == 8
        ]
        if number < described:  # each block's counts run from the capture's start
            known = sum(count for count in counts if count < 2**63)
            self._drops[len(self.links) - described + number] = known

    def _options(self, data: bytes) -> Iterator[tuple[int, bytes]]:
        at = 0
        while at + 4 <= len(data):
            code, length = struct.unpack_from(f"{self.order}HH", data, at)
            if code == 0:
                return
            yield code, data[at + 4 : at + 4 + length]
            at += 4 + length + -length % 4

    def _add(self, multiplier: int, divisor: int, offset: int, snap: int, link: int) -> None:
        number = len(self.links)
        if number == MAX_INTERFACES:
            raise InputError(f"it describes more than {MAX_INTERFACES:,} interfaces")
        self.interfaces += _INTERFACE_ENTRY.pack(multiplier, divisor, offset, snap, link, number)
        self.links.append(link)


def _guess(start: bytes) -> str:
    if start[:4] in _FOREIGN:
        return _FOREIGN[start[:4]]
    if start.startswith((b"\xff\xfe", b"\xef\xbb\xbf")) or all(9 <= b < 127 for b in start):
        return "it looks like text; record with tcpdump -w FILE"
    return f"it starts with {start[:4].hex(' ')}"
