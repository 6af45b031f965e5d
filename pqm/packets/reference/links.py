"""Link headers, as in native/link.h. A link type is one function and one row of LINK_TYPES."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from pqm.packets.frames import LinkType
from pqm.packets.reference.values import View

Opened: TypeAlias = tuple[int, View]  # an EtherType, and what follows the header that gave it

NOT_IP, IP4, IP6 = 0, 0x0800, 0x86DD
BRIDGED, _MPLS, _PPPOE = 0x6558, 0x8847, 0x8864
_TAGS = (0x8100, 0x88A8, 0x9100, 0x9200)
_TO_MANY = (1, 2)  # Linux's PACKET_BROADCAST and PACKET_MULTICAST
_FAMILIES = {2: IP4, 10: IP6, 23: IP6, 24: IP6, 28: IP6, 30: IP6}


@dataclass(frozen=True)
class LinkHeader:
    open: Callable[[View], Opened]
    is_broadcast: Callable[[View], bool] = lambda _: False


def open_link(link: int, view: View) -> Opened:
    return open_tags(*LINK_TYPES[link].open(view)) if link in LINK_TYPES else (NOT_IP, view)


def is_broadcast(link: int, view: View) -> bool:
    return link in LINK_TYPES and LINK_TYPES[link].is_broadcast(view)


def open_tags(kind: int, view: View) -> Opened:
    while kind not in (IP4, IP6, NOT_IP):
        if kind in _TAGS:
            kind, view = _header(view, 4, type_at=2)
        elif kind == BRIDGED:
            kind, view = _header(view, 14, type_at=12)
        elif kind <= 1500 and view.held.startswith(b"\xaa\xaa\3\0\0\0"):
            kind, view = _header(view, 8, type_at=6)
        elif kind in (_MPLS, _MPLS + 1):
            kind, view = _mpls(view)
        elif kind == _PPPOE and len(view.held) >= 6:
            kind, view = _ppp(view.skip(6))
        else:
            kind = NOT_IP
    return kind, view


def _header(view: View, size: int, type_at: int) -> Opened:
    return (view.number(type_at, 2), view.skip(size)) if len(view.held) >= size else (NOT_IP, view)


def _by_version(view: View) -> Opened:
    return {4: IP4, 6: IP6}.get(view.number(0) >> 4, NOT_IP), view


def _ppp(view: View) -> Opened:
    if len(view.held) < 2:
        return NOT_IP, view
    size = 1 if view.held[0] & 1 else 2
    return {0x21: IP4, 0x57: IP6, 0x281: _MPLS}.get(view.number(0, size), NOT_IP), view.skip(size)


def _mpls(view: View) -> Opened:
    while len(view.held) >= 4:
        bottom, view = view.held[2] & 1, view.skip(4)
        if bottom:
            control_word = len(view.held) >= 4 and view.held[0] >> 4 == 0
            return (BRIDGED, view.skip(4)) if control_word else _by_version(view)
    return NOT_IP, view


def _ppp_link(view: View) -> Opened:
    return _ppp(view.skip(2) if view.held[:2] == b"\xff\x03" else view)


def _loopback(view: View) -> Opened:
    kind, rest = _header(view, 4, type_at=2)
    if kind in (IP4, IP6) or len(view.held) < 4:
        return kind, rest
    return _FAMILIES.get(view.held[0] | view.held[3], NOT_IP), rest


LINK_TYPES: dict[int, LinkHeader] = {
    LinkType.NULL: LinkHeader(_loopback),
    LinkType.ETHERNET: LinkHeader(
        lambda view: _header(view, 14, type_at=12), lambda view: view.held[:4] == b"\xff" * 4
    ),
    LinkType.PPP: LinkHeader(_ppp_link),
    LinkType.RAW_BSD: LinkHeader(_by_version),
    LinkType.RAW_OPENBSD: LinkHeader(_by_version),
    LinkType.RAW: LinkHeader(_by_version),
    LinkType.LOOP: LinkHeader(_loopback),
    LinkType.SLL: LinkHeader(
        lambda view: _header(view, 16, type_at=14), lambda view: view.number(1) in _TO_MANY
    ),
    LinkType.IPV4: LinkHeader(lambda view: (IP4, view)),
    LinkType.IPV6: LinkHeader(lambda view: (IP6, view)),
    LinkType.SLL2: LinkHeader(
        lambda view: _header(view, 20, type_at=0), lambda view: view.number(10) in _TO_MANY
    ),
}
