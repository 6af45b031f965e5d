"""Transport headers, and cutting a large frame into the wire's segments."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from pqm.packets.frames import Offload
from pqm.packets.records import Form
from pqm.packets.rules import Rules
from tests.support.reference.options import blank_mss, blank_quote
from tests.support.reference.values import ESP, ICMP, ICMP6, SCTP, TCP, UDP, Identity, View

_MAX_BODY = 65536
_SMALLEST_MSS = 48
_FIN, _SYN, _PSH, _CWR = 1, 2, 8, 0x80


@dataclass(frozen=True)
class Transport:
    """Reads the `rest` of a packet, after `headers` bytes of IP headers."""

    rules: Rules
    offload: int
    segment: int
    headers: int
    rest: View

    def read(self, packet: Identity) -> Iterator[Identity]:
        rest = self.rest
        if self.rules.snap:
            rest = View(rest.held[: max(self.rules.snap - self.headers, 0)], rest.length)
        ported = replace(packet, sport=rest.number(0, 2), dport=rest.number(2, 2))
        if packet.proto == UDP and rest.length >= 8:
            if self.offload == Offload.UDP and self.segment:
                return self.pieces(ported, 8, self.segment)
            excess = ((rest.number(4, 2) - rest.length) % 2**16).to_bytes(2, "little")
            return self.pieces(replace(ported, transport=excess), 8)
        if packet.proto == TCP and 20 <= (rest.number(12) >> 4) * 4 <= rest.length:
            return self._tcp(ported, rest)
        if packet.proto == (ICMP if packet.version == 4 else ICMP6) and rest.length >= 8:
            return self._icmp(packet, rest)
        if packet.proto == SCTP and rest.length >= 12:
            return self.pieces(replace(ported, transport=rest.read(4, 4)), 12)
        return self.pieces(replace(packet, form=Form.OTHER), 0)

    def pieces(self, packet: Identity, start: int, size: int = _MAX_BODY) -> Iterator[Identity]:
        """The payload from `start` on, in parts of `size`."""
        body = self.rest.skip(start)
        hashed = max(self.rules.snap - self.headers - start, 0) if self.rules.snap else size
        if packet.proto == TCP and not self.rules.tcp_payload:
            hashed = 0
        if not self.rules.payload:
            hashed = 8 if packet.proto == ESP else 0
        for offset in range(0, max(body.length, 1), size):
            part = body.skip(offset).first(size)
            piece = replace(packet, payload=part.length, body=part.held[:hashed])
            if body.length > size:
                piece = _fit(piece, offset, last=offset + size >= body.length)
            yield piece

    def _tcp(self, packet: Identity, rest: View) -> Iterator[Identity]:
        size = (rest.number(12) >> 4) * 4
        options = rest.read(20, size - 20)
        packet = replace(
            packet,
            transport=rest.read(4, 12) + bytes(2) + rest.read(18, 2),
            tcp_options=blank_mss(options) if rest.number(13) & _SYN else options,
        )
        if self.offload == Offload.TCP and self.segment:
            return self.pieces(packet, size, self.segment)
        if self.rules.mss >= _SMALLEST_MSS:
            return self.pieces(packet, size, self.rules.mss - len(options))
        return self.pieces(packet, size)

    def _icmp(self, packet: Identity, rest: View) -> Iterator[Identity]:
        kind, six = rest.number(0), packet.version == 6
        if six and 133 <= kind <= 137 and not self.rules.keep_local:  # neighbour discovery
            return iter(())
        packet = replace(packet, transport=rest.read(0, 2) + bytes(2) + rest.read(4, 4))
        if kind in ((128, 129) if six else (0, 8, 13, 14)):
            transport = rest.read(0, 2) + bytes(4) + rest.read(6, 2)
            packet = replace(packet, sport=rest.number(4, 2), transport=transport)
        if self.rules.nat and (kind < 128 if six else kind in (3, 11, 12)):
            quote = blank_quote(rest.read(8, min(rest.length - 8, 60)), packet.version)
            packet = replace(packet, tcp_options=quote)
        return self.pieces(packet, 8 + len(packet.tcp_options))


def _fit(piece: Identity, offset: int, last: bool) -> Identity:
    header = bytearray(piece.transport.ljust(16, b"\0"))
    if piece.form is Form.PARSED and piece.proto == TCP:
        header[:4] = ((int.from_bytes(header[:4]) + offset) % 2**32).to_bytes(4)
        header[9] &= ~((0 if last else _FIN | _PSH) | (_CWR if offset else 0))
    elif piece.form is not Form.PARSED or piece.proto != UDP:
        header[12:] = offset.to_bytes(4, "little")
    return replace(piece, transport=bytes(header))
