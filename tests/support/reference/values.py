"""An identity, the bytes that it is read from, and its digest."""

import struct
from dataclasses import dataclass, replace

from pqm.packets.records import Form

ICMP, TCP, UDP, GRE, ESP, ICMP6, SCTP = 1, 6, 17, 47, 50, 58, 132


@dataclass(frozen=True)
class View:
    """Bytes on the wire, of which a snap length may have left only the first."""

    held: bytes
    length: int

    def skip(self, count: int) -> "View":
        return View(self.held[count:], self.length - count)

    def first(self, count: int) -> "View":
        return View(self.held[:count], min(count, self.length))

    def read(self, at: int, count: int) -> bytes:
        """Bytes that were not captured read as zero."""
        return self.held[at : at + count].ljust(count, b"\0")

    def number(self, at: int, count: int = 1) -> int:
        return int.from_bytes(self.read(at, count))


@dataclass(frozen=True)
class Identity:
    src: bytes = b""
    dst: bytes = b""
    sport: int = 0
    dport: int = 0
    proto: int = 0
    version: int = 0
    form: Form = Form.PARSED
    ip_flags: int = 0
    payload: int = 0
    ip_options: bytes = b""
    tcp_options: bytes = b""
    transport: bytes = b""
    body: bytes = b""

    def message(self, nat: bool = False) -> bytes:
        """What is hashed: the head, the options and the body, each in whole 32-byte blocks."""
        own = replace(self, src=b"", dst=b"", sport=0, dport=0) if nat else self
        head = struct.pack(
            "<16s16sHH4BIHH16s",
            *(own.src, own.dst, own.sport, own.dport),
            *(own.proto, own.version, own.form, own.ip_flags),
            *(own.payload, len(own.ip_options), len(own.tcp_options), own.transport),
        )
        parts = (head, own.ip_options + own.tcp_options, own.body)
        return b"".join(part + bytes(-len(part) % 32) for part in parts)


def digest(message: bytes, key: bytes) -> bytes:
    """NH twice. The key holds, for each block of the message, a block for each pass."""
    sums = [0, 0]
    for at in range(0, len(message), 32):
        m = struct.unpack_from("<8I", message, at)
        for which in (0, 1):
            k = struct.unpack_from("<8I", key, 2 * at + 32 * which)
            words = [(a + b) % 2**32 for a, b in zip(m, k, strict=True)]
            sums[which] += sum(a * b for a, b in zip(words[::2], words[1::2], strict=True))
    return struct.pack("<QQ", *(total % 2**64 for total in sums))
