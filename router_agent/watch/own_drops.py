"""Packets that were dropped on their way to or from the machine's own sockets.

The router's check leaves these out, since they were not to be forwarded.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from pqm.flows.key import FlowKey, keys_of
from pqm.network.addresses import AddressSet
from pqm.packets.identity import Parser
from pqm.protocol.drops import REASONS, LossCause
from router_agent.drops.feed import DroppedPacket, frames_of

_SOCKET_BUFFER = ("a program reads too slowly, and its socket is full", "ss -tuamp")
_BAD_CHECKSUM = ("a bad checksum", "nstat -az")
# The kernel's reasons that mean a loss at a socket. Most of TCP's others are its normal work.
_AT_SOCKETS = {
    "NO_SOCKET": ("no program listens on that port", "ss -tulnp"),
    "SOCKET_RCVBUFF": _SOCKET_BUFFER,
    "SOCKET_BACKLOG": _SOCKET_BUFFER,
    "TCP_ZEROWINDOW": _SOCKET_BUFFER,
    "PROTO_MEM": ("no memory is left for sockets", "cat /proc/net/sockstat"),
    "TCP_LISTEN_OVERFLOW": ("a program accepts connections too slowly", "ss -tlnp"),
    "TCP_CSUM": _BAD_CHECKSUM,
    "UDP_CSUM": _BAD_CHECKSUM,
}
_MOST_FLOWS = 1000


class OwnDrop(NamedTuple):
    leaving: bool  # it came from one of the machine's sockets
    detail: str
    command: str


def describe(packet: DroppedPacket) -> tuple[str, str] | None:
    """Why it was dropped, and what to run next. None where nothing was lost."""
    if packet.drop.reason in _AT_SOCKETS:
        return _AT_SOCKETS[packet.drop.reason]
    if packet.reason not in REASONS or packet.reason == "other":
        return None
    cause = LossCause("", packet.reason, 1)
    return cause.detail, cause.command


class OwnDrops:
    """Their packets by why and by flow. The flows of a scan share one entry, without a key."""

    def __init__(self) -> None:
        self._parser = Parser()
        self._found: Counter[tuple[OwnDrop, FlowKey | None]] = Counter()

    def add(self, packets: Sequence[DroppedPacket], own: AddressSet) -> None:
        for batch in self._parser.parse(frames_of(packets)):
            records = batch.records
            leaving = own.holds(records, "src")
            ours = leaving | own.holds(records, "dst")
            columns = (
                records["frame"][ours].tolist(),
                leaving[ours].tolist(),
                keys_of(records[ours]),
            )
            for frame, is_leaving, flow in zip(*columns, strict=True):
                if why := describe(packets[frame]):
                    drop = OwnDrop(is_leaving, *why)
                    is_kept = (drop, flow) in self._found or len(self._found) < _MOST_FLOWS
                    self._found[drop, flow if is_kept else None] += 1

    def take(self) -> Counter[tuple[OwnDrop, FlowKey | None]]:
        found, self._found = self._found, Counter()
        return found
