"""Tunnel headers, as in native/tunnel.h. A tunnel is one function and one row of TUNNELS.

Each function starts at the tunnel's own header, and gives None where that is no tunnel's after all.
The table is not taken from the C parser, because the tests check one against the other.
"""

from collections.abc import Callable

from tests.support.reference import tags
from tests.support.reference.tags import BRIDGED, IP4, IP6, Opened, by_version
from tests.support.reference.values import GRE, UDP, View

_ERSPAN_2, _ERSPAN_3 = 0x88BE, 0x22EB


def open_tunnel(proto: int, port: int, payload: View, all_kinds: bool) -> Opened | None:
    """What an IP payload carries, if it is a tunnel's. `port` is 0 unless `proto` is UDP."""
    opener = TUNNELS.get((proto, port))
    if not opener or not (all_kinds or opener in (_gre, _vxlan)):
        return None
    inner, mirrored = opener(payload.skip(8) if proto == UDP else payload), opener is _tzsp
    if inner and all_kinds and proto == GRE and inner[0] in (_ERSPAN_2, _ERSPAN_3):
        inner, mirrored = _erspan(*inner, numbered=bool(payload.held[0] & 0x10)), True
    if not inner:
        return None
    inner = tags.open_tags(*inner, all_kinds)
    return tags.restore_length(*inner) if mirrored else inner


def is_mirror(proto: int, port: int, payload: View) -> bool:
    erspan = proto == GRE and payload.number(2, 2) in (_ERSPAN_2, _ERSPAN_3)
    return erspan or TUNNELS.get((proto, port)) is _tzsp


def may_carry_tunnel(proto: int, all_kinds: bool) -> bool:
    """For a fragment, which may not show its port."""
    return any(proto == carrier for carrier, _ in TUNNELS) if all_kinds else proto in (GRE, UDP)


def _gre(view: View) -> Opened | None:
    if len(view.held) < 16 or view.held[0] & 0x40 or view.held[1] & 7:
        return None
    fields = (view.held[0] & 0b10110000).bit_count()  # checksum, key and sequence number
    return view.number(2, 2), view.skip(4 + 4 * fields)


def _vxlan(view: View) -> Opened | None:
    return (BRIDGED, view.skip(8)) if len(view.held) >= 8 and view.held[0] & 8 else None


def _geneve(view: View) -> Opened | None:
    size = 8 + 4 * view.number(0)
    return tags.header(view, size, 2) if view.number(0) < 64 and len(view.held) >= size else None


def _erspan(kind: int, view: View, numbered: bool) -> Opened | None:
    if len(view.held) < 20:
        return None
    if kind == _ERSPAN_2:
        return BRIDGED, view.skip(8 if numbered else 0)
    rest = view.skip(20 if view.held[11] & 1 else 12)
    return by_version(rest) if view.held[10] >> 2 & 31 == 2 else (BRIDGED, rest)


def _tzsp(view: View) -> Opened | None:
    at = 4
    while view.held[:4] in (b"\1\0\0\1", b"\1\1\0\1") and at + 1 < len(view.held):
        if view.held[at] == 1:
            return BRIDGED, view.skip(at + 1)
        at += 2 + view.held[at + 1] if view.held[at] else 1
    return None


def _gtp(view: View) -> Opened | None:
    flags = view.number(0)
    if len(view.held) < 12 or flags >> 4 != 3 or view.held[1] != 255:
        return None
    size = 12 if flags & 7 else 8
    while flags & 4 and view.number(size - 1):
        if not view.number(size):
            return None
        size += 4 * view.number(size)
    return _ip(view.skip(size), IP4, IP6)


def _ip(view: View, *kinds: int) -> Opened | None:
    return by_version(view) if by_version(view)[0] in kinds else None


# By IP protocol and UDP destination port.
TUNNELS: dict[tuple[int, int], Callable[[View], Opened | None]] = {
    (GRE, 0): _gre,
    (UDP, 4789): _vxlan,
    (UDP, 8472): _vxlan,
    (UDP, 6081): _geneve,
    (UDP, 37008): _tzsp,
    (UDP, 2152): _gtp,
    (4, 0): lambda view: _ip(view, IP4),
    (41, 0): lambda view: _ip(view, IP6),
    (143, 0): lambda view: (BRIDGED, view),
}
