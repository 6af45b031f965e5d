"""What may stand between a link or tunnel header and IP, as in native/tags.h."""

from typing import TypeAlias

from tests.support.reference.values import View

Opened: TypeAlias = tuple[int, View]  # an EtherType, and what follows the header that gave it

NOT_IP, LLC, IP4, IP6 = 0, 1, 0x0800, 0x86DD
BRIDGED, _MPLS, _PPPOE = 0x6558, 0x8847, 0x8864
_TAGS = (0x8100, 0x88A8, 0x9100, 0x9200)
_MOST_TRAILER = 32


def open_tags(kind: int, view: View, all_kinds: bool) -> Opened:
    while kind not in (IP4, IP6, NOT_IP):
        if kind in _TAGS:
            kind, view = header(view, 4, type_at=2)
        elif kind == BRIDGED:
            kind, view = header(view, 14, type_at=12)
        elif kind <= 1500 and view.held.startswith(b"\xaa\xaa\3\0\0\0"):
            kind, view = header(view, 8, type_at=6)
        elif kind in (_MPLS, _MPLS + 1):
            kind, view = _mpls(view, all_kinds)
        elif kind == _PPPOE and len(view.held) >= 6:
            kind, view = ppp(view.skip(6))
        else:
            kind = NOT_IP
    return kind, view


def header(view: View, size: int, type_at: int) -> Opened:
    return (view.number(type_at, 2), view.skip(size)) if len(view.held) >= size else (NOT_IP, view)


def by_version(view: View) -> Opened:
    return {4: IP4, 6: IP6}.get(view.number(0) >> 4, NOT_IP), view


def ppp(view: View) -> Opened:
    if len(view.held) < 2:
        return NOT_IP, view
    size = 1 if view.held[0] & 1 else 2
    return {0x21: IP4, 0x57: IP6, 0x281: _MPLS}.get(view.number(0, size), NOT_IP), view.skip(size)


def restore_length(kind: int, view: View) -> Opened:
    """For a copy of a packet that the copier may have cut short without saying how long it was."""
    if len(view.held) < 6:
        return kind, view
    return kind, View(view.held, max(view.length, _ip_length(kind, view)))


def _ip_length(kind: int, view: View) -> int:
    return view.number(2, 2) if kind == IP4 else 40 + view.number(4, 2)


def _mpls(view: View, all_kinds: bool) -> Opened:
    while len(view.held) >= 4:
        bottom, view = view.held[2] & 1, view.skip(4)
        if bottom and all_kinds and _lacks_control_word(view):
            return BRIDGED, view
        if bottom:
            control_word = len(view.held) >= 4 and view.held[0] >> 4 == 0
            return (BRIDGED, view.skip(4)) if control_word else by_version(view)
    return NOT_IP, view


def _lacks_control_word(view: View) -> bool:
    if not _is_bridged_ip(view):
        return False
    if kind := by_version(view)[0]:
        return not 0 <= view.length - _ip_length(kind, view) <= _MOST_TRAILER
    return view.held[0] >= 16 or not _is_bridged_ip(view.skip(4))


def _is_bridged_ip(view: View) -> bool:
    kind, view = header(view, 14, type_at=12)
    while kind in _TAGS:
        kind, view = header(view, 4, type_at=2)
    return kind != NOT_IP and kind == by_version(view)[0]
