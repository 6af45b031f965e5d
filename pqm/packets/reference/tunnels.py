"""Tunnel headers, as in native/tunnel.h. A tunnel is one function and one row of TUNNELS.

Each function starts at the tunnel's own header, and gives None where that is no tunnel's after all.
The table is not taken from the C parser, because the tests check one against the other.
"""

from collections.abc import Callable

from pqm.packets.reference.links import BRIDGED, Opened, open_tags
from pqm.packets.reference.values import GRE, UDP, View


def open_tunnel(proto: int, port: int, payload: View) -> Opened | None:
    """What an IP payload carries, if it is a tunnel's. `port` is 0 unless `proto` is UDP."""
    opener = TUNNELS.get((proto, port))
    inner = opener(payload.skip(8) if proto == UDP else payload) if opener else None
    return open_tags(*inner) if inner else None


def may_carry_tunnel(proto: int) -> bool:
    """For a fragment, which may not show its port."""
    return any(proto == carrier for carrier, _ in TUNNELS)


def _gre(view: View) -> Opened | None:
    if len(view.held) < 16 or view.held[0] & 0x40 or view.held[1] & 7:
        return None
    fields = (view.held[0] & 0b10110000).bit_count()  # checksum, key and sequence number
    return view.number(2, 2), view.skip(4 + 4 * fields)


def _vxlan(view: View) -> Opened | None:
    return (BRIDGED, view.skip(8)) if len(view.held) >= 8 and view.held[0] & 8 else None


# By IP protocol and UDP destination port.
TUNNELS: dict[tuple[int, int], Callable[[View], Opened | None]] = {
    (GRE, 0): _gre,
    (UDP, 4789): _vxlan,
    (UDP, 8472): _vxlan,
}
