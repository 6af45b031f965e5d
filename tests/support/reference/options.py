"""Blanking what honest routers rewrite in options and in the packet that an ICMP error quotes."""

from collections.abc import Iterator

from tests.support.reference.values import ICMP, ICMP6, TCP

_MSS, _RECORD_ROUTE, _TIMESTAMP = 2, 7, 68


def blank_ip4_options(options: bytes) -> bytes:
    written = [
        (at + 2, end)
        for at, end in walk_options(options)
        if options[at] in (_RECORD_ROUTE, _TIMESTAMP)
    ]
    return _blank(options, written)


def blank_mss(options: bytes) -> bytes:
    values = [
        (at + 2, end) for at, end in walk_options(options) if options[at] == _MSS and end == at + 4
    ]
    return _blank(options, values)


def blank_ip6_options(header: bytes) -> bytes:
    at, mutable = 2, []
    while at + 1 < len(header):
        end = at + 2 + header[at + 1] if header[at] else at + 1
        if end > len(header):
            break
        if header[at] & 0x20:
            mutable.append((at + 2, end))
        at = end
    return _blank(header, mutable)


def blank_quote(quote: bytes, version: int) -> bytes:
    if len(quote) < 20:
        return quote
    addresses = (10, 20) if version == 4 else (8, 40)
    at, proto = ((quote[0] & 15) * 4, quote[9]) if version == 4 else (40, quote[6])
    if proto in (ICMP, ICMP6):
        return _blank(quote, [addresses, (at + 2, at + 6)])
    checksum = at + (16 if proto == TCP else 6)
    return _blank(quote, [addresses, (at, at + 4), (checksum, checksum + 2)])


def walk_options(options: bytes) -> Iterator[tuple[int, int]]:
    """Where each IPv4 or TCP option starts and ends, up to the list's end or its first flaw."""
    at = 0
    while at < len(options) and options[at]:
        size = 1 if options[at] == 1 else options[at + 1] if at + 1 < len(options) else 0
        if (options[at] != 1 and size < 2) or at + size > len(options):
            return
        yield at, at + size
        at += size


def _blank(data: bytes, spans: list[tuple[int, int]]) -> bytes:
    return bytes(0 if any(a <= i < b for a, b in spans) else byte for i, byte in enumerate(data))
