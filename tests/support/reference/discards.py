"""The packets that Linux discards after a capture has seen them, as in native/discards.h."""

from ipaddress import ip_address

from tests.support.reference.options import walk_options
from tests.support.reference.values import View

_RECORD_ROUTE, _TIMESTAMP, _ALERT4, _ALERT6, _JUMBO = 7, 68, 148, 5, 0xC2


def is_martian(src: bytes, dst: bytes, on_wire: bool) -> bool:
    if (
        src == b"\xff" * 4
        or not any(dst)
        or (src[0] >> 4 == 14 if len(src) == 4 else src[0] == 255)
    ):
        return True
    loopback = ip_address("::1").packed if len(src) == 16 else b"\x7f"
    return on_wire and (src.startswith(loopback) or dst.startswith(loopback))


def has_broken_options4(options: bytes) -> bool:
    found = [options[at:end] for at, end in walk_options(options)]
    kinds = [option[0] for option in found]
    return (
        any(options[sum(map(len, found)) :][:1])
        or max(kinds.count(_RECORD_ROUTE), kinds.count(_TIMESTAMP)) > 1
        or any(map(_is_broken4, found))
    )


def _is_broken4(option: bytes) -> bool:
    kind, size = option[0], len(option)
    if kind == _RECORD_ROUTE:
        return size < 3 or option[2] < 4 or size - 3 < option[2] <= size
    if kind != _TIMESTAMP:
        return kind == _ALERT4 and size < 4
    if size < 4 or option[2] < 5:
        return True
    overflows, form = divmod(option[3], 16)
    if option[2] > size:
        return overflows == 15 and form != 3
    return option[2] + (7 if form in (1, 3) else 3) > size


def has_broken_options6(packet: View) -> bool:
    """Of a packet whose first extension header is the hop-by-hop one."""
    at, end, padding, count = 42, 48 + 8 * packet.number(41), 0, 0
    if end > packet.length or end > 40 + 512:
        return end > packet.length
    while at < end:
        kind = packet.number(at)
        size = 2 + packet.number(at + 1) if kind else 1
        padding, count = (padding + size, count) if kind <= 1 else (0, count + 1)
        if kind == _JUMBO:
            placed = (size, at % 4, packet.number(4, 2)) == (6, 2, 0)
            broken = not placed or not 0xFFFF < packet.number(at + 2, 4) == packet.length - 40
        elif kind == 1:
            broken = any(packet.read(at + 2, size - 2))
        else:
            broken = kind >= 0x40 or (kind == _ALERT6 and size != 4)
        at += size
        if broken or at > end or padding > 7 or count > 8:
            return True
    return False
