"""TCP inside a closed tunnel, finished as a card would, as in native/carried.h."""

from pqm.packets.frames import Offload
from tests.support.reference.tags import IP4, IP6
from tests.support.reference.values import TCP, UDP, View

_MAX_HEADERS, _MAX_BODY = 704, 65536


def segments(body: View, kind: int, inner: View, segment: int, gre: bool) -> list[bytes]:
    """The bodies that go on the wire. None at all where `body` goes as it stands."""
    six, ip_at = kind == IP6, body.length - inner.length
    ip_size = 40 if six else (inner.number(0) & 15) * 4
    tcp_size = (inner.number(ip_size + 12) >> 4) * 4
    payload_at = ip_at + ip_size + tcp_size
    if (
        kind not in (IP4, IP6)
        or len(body.held) < body.length
        or len(inner.held) < inner.length
        or inner.number(0) >> 4 != (6 if six else 4)
        or inner.number(6 if six else 9) != TCP
        or (not six and inner.number(6, 2) & 0x3FFF)
        or min(ip_size, tcp_size) < 20
        or payload_at > min(body.length, _MAX_HEADERS)
    ):
        return []
    addresses = inner.read(8, 32) if six else inner.read(12, 8)
    payload = body.held[payload_at:]
    if not 0 < segment < len(payload):
        length = 40 + inner.number(4, 2) if six else inner.number(2, 2)
        unfinished = inner.number(ip_size + 16, 2) == _sum(addresses, TCP + length - ip_size)
        if not (unfinished and length == inner.length and body.length <= _MAX_BODY):
            return []
        segment = _MAX_BODY
    elif payload_at + segment > _MAX_BODY:
        return []
    found = []
    for number, at in enumerate(range(0, len(payload) or 1, segment)):
        ip = bytearray(inner.read(0, ip_size))
        tcp = bytearray(inner.read(ip_size, tcp_size) + payload[at : at + segment])
        tcp[4:8] = ((int.from_bytes(tcp[4:8]) + at) % 2**32).to_bytes(4)
        tcp[13] &= ~((0x80 if at else 0) | (9 if at + segment < len(payload) else 0))
        _put_checksum(tcp, 16, _sum(addresses, TCP + len(tcp)))
        if six:
            ip[4:6] = len(tcp).to_bytes(2)
        else:
            ip[2:4] = ((ip_size + len(tcp)) % 2**16).to_bytes(2)
            ip[4:6] = ((inner.number(4, 2) + number) % 2**16).to_bytes(2)
            _put_checksum(ip, 10)
        whole = bytearray(body.held[:ip_at] + ip + tcp)
        if gre and whole[0] & 0x80:
            _put_checksum(whole, 4)
        found.append(bytes(whole))
    return found


def blanks(body: View, kind: int, inner: View, offload: int, segment: int) -> list[bytes]:
    """Where only the outer headers are hashed: zeros as long as each body on the wire."""
    six = kind == IP6
    ip_size = 40 if six else (inner.number(0) & 15) * 4
    length = 40 + inner.number(4, 2) if six else inner.number(2, 2)
    udp = offload == Offload.UDP and length == inner.length
    size, least = (8, 8) if udp else ((inner.number(ip_size + 12) >> 4) * 4, 20)
    headers = body.length - inner.length + ip_size + size
    payload = body.length - headers
    if (
        kind not in (IP4, IP6)
        or not (udp or offload == Offload.TCP)
        or len(inner.held) < max(40, ip_size + least)
        or inner.number(0) >> 4 != (6 if six else 4)
        or inner.number(6 if six else 9) != (UDP if udp else TCP)
        or (not six and inner.number(6, 2) & 0x3FFF)
        or ip_size < 20
        or size < least
        or headers > min(_MAX_HEADERS, _MAX_BODY - segment)
        or not 0 < segment < payload
    ):
        return []
    return [bytes(headers + min(segment, payload - at)) for at in range(0, payload, segment)]


def _sum(data: bytes | bytearray, start: int) -> int:
    total = start + int.from_bytes(data + bytes(len(data) % 2))
    return total and (total % 0xFFFF or 0xFFFF)


def _put_checksum(data: bytearray, at: int, start: int = 0) -> None:
    data[at : at + 2] = bytes(2)
    data[at : at + 2] = (0xFFFF - _sum(data, start)).to_bytes(2)
