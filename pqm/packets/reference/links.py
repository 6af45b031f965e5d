"""Link and tunnel headers. Each function gives an EtherType and what follows the header."""

from pqm.packets.frames import LinkType
from pqm.packets.reference.values import GRE, View

NOT_IP, IP4, IP6 = 0, 0x0800, 0x86DD
_BRIDGED, _MPLS, _PPPOE = 0x6558, 0x8847, 0x8864
_TAGS = (0x8100, 0x88A8, 0x9100, 0x9200)
_FAMILIES = {2: IP4, 10: IP6, 23: IP6, 24: IP6, 28: IP6, 30: IP6}


def open_link(link: int, view: View) -> tuple[int, View]:
    match link:
        case LinkType.ETHERNET:
            return _open_tags(*_header(view, 14, type_at=12))
        case LinkType.SLL:
            return _open_tags(*_header(view, 16, type_at=14))
        case LinkType.SLL2:
            return _open_tags(*_header(view, 20, type_at=0))
        case LinkType.NULL | LinkType.LOOP if view.number(2, 2) in (IP4, IP6):
            return _header(view, 4, type_at=2)
        case LinkType.NULL | LinkType.LOOP if len(view.held) >= 4:
            return _FAMILIES.get(view.held[0] | view.held[3], NOT_IP), view.skip(4)
        case LinkType.RAW | LinkType.RAW_BSD | LinkType.RAW_OPENBSD:
            return _by_version(view)
        case LinkType.IPV4 | LinkType.IPV6:
            return IP4 if link == LinkType.IPV4 else IP6, view
        case LinkType.PPP:
            return _open_tags(*_ppp(view.skip(2) if view.held[:2] == b"\xff\x03" else view))
    return NOT_IP, view


def is_broadcast(link: int, view: View) -> bool:
    if link in (LinkType.SLL, LinkType.SLL2):
        return view.number(1 if link == LinkType.SLL else 10) in (1, 2)
    return link == LinkType.ETHERNET and view.held[:4] == b"\xff" * 4


def open_tunnel(proto: int, view: View) -> tuple[int, View] | None:
    """From the GRE header, or the UDP header before VXLAN's. None where it is no tunnel."""
    if len(view.held) < 16:
        return None
    if proto != GRE:
        return _open_tags(_BRIDGED, view.skip(16)) if view.held[8] & 8 else None
    if view.held[0] & 0x40 or view.held[1] & 7:
        return None
    fields = (view.held[0] & 0b10110000).bit_count()  # checksum, key and sequence number
    return _open_tags(view.number(2, 2), view.skip(4 + 4 * fields))


def _open_tags(kind: int, view: View) -> tuple[int, View]:
    while kind not in (IP4, IP6, NOT_IP):
        if kind in _TAGS:
            kind, view = _header(view, 4, type_at=2)
        elif kind == _BRIDGED:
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


def _header(view: View, size: int, type_at: int) -> tuple[int, View]:
    return (view.number(type_at, 2), view.skip(size)) if len(view.held) >= size else (NOT_IP, view)


def _by_version(view: View) -> tuple[int, View]:
    return {4: IP4, 6: IP6}.get(view.number(0) >> 4, NOT_IP), view


def _ppp(view: View) -> tuple[int, View]:
    if len(view.held) < 2:
        return NOT_IP, view
    size = 1 if view.held[0] & 1 else 2
    return {0x21: IP4, 0x57: IP6, 0x281: _MPLS}.get(view.number(0, size), NOT_IP), view.skip(size)


def _mpls(view: View) -> tuple[int, View]:
    while len(view.held) >= 4:
        bottom, view = view.held[2] & 1, view.skip(4)
        if bottom:
            control_word = len(view.held) >= 4 and view.held[0] >> 4 == 0
            return (_BRIDGED, view.skip(4)) if control_word else _by_version(view)
    return NOT_IP, view
