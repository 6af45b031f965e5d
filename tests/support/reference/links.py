"""Link headers, as in native/link.h. A link type is one function and one row of LINK_TYPES."""

import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TypeAlias

from pqm.packets.frames import LinkType
from tests.support.reference import tags
from tests.support.reference.tags import IP4, IP6, LLC, NOT_IP, Opened, by_version, header
from tests.support.reference.values import View

_SUBFRAMES = 1 << 17  # in place of an EtherType: an 802.11 A-MSDU
_TO_MANY = (1, 2)  # Linux's PACKET_BROADCAST and PACKET_MULTICAST
_FAMILIES = {2: IP4, 10: IP6, 23: IP6, 24: IP6, 28: IP6, 30: IP6}
_BROADCAST = b"\xff" * 4


@dataclass(frozen=True)
class Payload:
    kind: int  # an EtherType
    view: View
    broadcast: bool = False


_Opener: TypeAlias = Callable[[View], Payload]
_NOTHING = Payload(NOT_IP, View(b"", 0))


def open_link(link: int, view: View, all_kinds: bool) -> Iterator[Payload]:
    found = LINK_TYPES[link](view) if link in LINK_TYPES else _NOTHING
    for each in _subframes(found) if found.kind == _SUBFRAMES else [found]:
        kind, view = tags.open_tags(each.kind, each.view, all_kinds)
        yield replace(each, kind=kind, view=view)


def _plain(opener: Callable[[View], Opened]) -> _Opener:
    return lambda view: Payload(*opener(view))


def _ethernet(view: View) -> Payload:
    return Payload(*header(view, 14, type_at=12), view.held[:4] == _BROADCAST)


def _ppp(view: View) -> Opened:
    return tags.ppp(view.skip(2) if view.held[:2] == b"\xff\x03" else view)


def _cisco_hdlc(view: View) -> Opened:
    return header(view, 4, type_at=2)


def _loopback(view: View) -> Opened:
    kind, rest = header(view, 4, type_at=2)
    if kind in (IP4, IP6) or len(view.held) < 4:
        return kind, rest
    return _FAMILIES.get(view.held[0] | view.held[3], NOT_IP), rest


def _cooked(view: View) -> Payload:
    return Payload(*header(view, 16, type_at=14), view.number(1) in _TO_MANY)


def _cooked2(view: View) -> Payload:
    return Payload(*header(view, 20, type_at=0), view.number(10) in _TO_MANY)


def _nflog(view: View) -> Opened:
    view = view.skip(4)
    while len(view.held) >= 4:
        big = view.held[3] and not view.held[2] & 0x3F
        size = int.from_bytes(view.held[:2], "big" if big else "little")
        if size < 4:
            break
        if view.held[3 if big else 2] == 9:
            return tags.restore_length(*by_version(view.first(size).skip(4)))
        view = view.skip(size + -size % 4)
    return NOT_IP, view


def _juniper(view: View) -> Payload:
    flags = view.number(3)
    rest = view.skip(6 + view.number(4, 2) if flags & 0x80 else 4)
    if not view.held.startswith(b"MGC"):
        return _NOTHING
    return Payload(*by_version(rest.skip(4))) if flags & 2 else _ethernet(rest)


def _pktap(view: View) -> Payload:
    size, kind, link = struct.unpack("<3I", view.read(0, 12))
    opener = LINK_TYPES.get(link, _pktap)
    if not 40 <= size <= len(view.held) or kind != 1 or opener is _pktap:
        return _NOTHING
    return opener(view.skip(size))


def _wifi(view: View, padded: bool = False) -> Payload:
    kind, flags = view.number(0), view.number(1)
    size = qos_at = 30 if flags & 3 == 3 else 24
    if qos := kind & 0x80:
        size += 6 if flags & 0x80 else 2
    size += -size % 4 if padded else 0
    several = qos and view.number(qos_at) & 0x80
    if kind & 0x4F != 0x08 or flags & 4 or (several and flags & 0x40):
        return _NOTHING
    broadcast = view.read(16 if flags & 1 else 4, 4) == _BROADCAST
    return Payload(_SUBFRAMES if several else LLC, view.skip(size), broadcast)


def _radiotap(view: View) -> Payload:
    size, present, at = int.from_bytes(view.read(2, 2), "little"), view.number(4), 8
    while at < size and view.number(at - 1) & 0x80:
        at += 4
    at += -at % 8 + 8 if present & 1 else 0
    flags = view.number(at) if present & 2 and at < size else 0
    if view.number(0) or size < 8 or flags & 0x40:
        return _NOTHING
    return _wifi(view.skip(size), bool(flags & 0x20))


def _subframes(frame: Payload) -> Iterator[Payload]:
    rest = frame.view
    while len(rest.held) >= 14:
        size, broadcast = 14 + rest.number(12, 2), frame.broadcast or rest.held[:4] == _BROADCAST
        yield replace(frame, kind=LLC, view=rest.first(size).skip(14), broadcast=broadcast)
        rest = rest.skip(size + -size % 4)


LINK_TYPES: dict[int, _Opener] = {
    LinkType.NULL: _plain(_loopback),
    LinkType.ETHERNET: _ethernet,
    LinkType.PPP: _plain(_ppp),
    LinkType.RAW_BSD: _plain(by_version),
    LinkType.RAW_OPENBSD: _plain(by_version),
    LinkType.PPP_HDLC: _plain(lambda view: (_ppp if view.number(0) == 255 else _cisco_hdlc)(view)),
    LinkType.RAW: _plain(by_version),
    LinkType.CISCO_HDLC: _plain(_cisco_hdlc),
    LinkType.WIFI: _wifi,
    LinkType.LOOP: _plain(_loopback),
    LinkType.ENC: _plain(lambda view: by_version(view.skip(12))),
    LinkType.SLL: _cooked,
    LinkType.RADIOTAP: _radiotap,
    LinkType.PKTAP_MACOS: _pktap,
    LinkType.JUNIPER_ETHERNET: _juniper,
    LinkType.IPV4: _plain(lambda view: (IP4, view)),
    LinkType.IPV6: _plain(lambda view: (IP6, view)),
    LinkType.NFLOG: _plain(_nflog),
    LinkType.PKTAP: _pktap,
    LinkType.SLL2: _cooked2,
}
