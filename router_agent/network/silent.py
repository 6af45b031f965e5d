"""The hosts on the router's edges that do not answer ARP or neighbour discovery.

The kernel tells of no entry until it has failed, seconds after its first packet, so the table is
read before each batch of frames.
"""

import contextlib
import struct
import time

from pqm.network.addresses import AddressSet
from router_agent.stack.listing import Listing
from router_agent.system import netlink

# From linux/rtnetlink.h and neighbour.h.
_GET_NEIGHBOUR, _NEIGHBOUR, _DESTINATION = 30, struct.Struct("4xiH2x"), 1  # index and state
_UNANSWERED = 0x01 | 0x20  # incomplete or failed

_LINGER = 0.3  # seconds after a host answers, by which the packets that waited for it are read
_PAUSE_FACTOR = 20  # so that a large table takes at most a twentieth of a core


class SilentHosts:
    def __init__(self) -> None:
        self._hosts = AddressSet()
        self._seen: dict[bytes, float] = {}  # when each was last without an answer
        self._due = 0.0

    def read(self, listing: Listing) -> AddressSet:
        """It is the same object until it changes."""
        if (now := time.monotonic()) < self._due:
            return self._hosts
        began, before = time.thread_time(), self._seen
        with contextlib.suppress(OSError):  # short of descriptors: the next call tries
            lately = {host: seen for host, seen in before.items() if now - seen < _LINGER}
            self._seen = lately | dict.fromkeys(_unanswered(listing), now)
        self._due = now + _PAUSE_FACTOR * (time.thread_time() - began)
        if self._seen.keys() != before.keys():
            self._hosts = AddressSet(host + bytes([8 * len(host)]) for host in self._seen)
        return self._hosts


def _unanswered(listing: Listing) -> list[bytes]:
    by_index: dict[int, list[bytes]] = {}
    for header, attributes in netlink.dump(_GET_NEIGHBOUR, bytes(_NEIGHBOUR.size)):
        index, state = _NEIGHBOUR.unpack(header)
        if state & _UNANSWERED and len(host := attributes.get(_DESTINATION, b"")) in (4, 16):
            by_index.setdefault(index, []).append(host)
    return [host for i, hosts in by_index.items() if _is_live_edge(listing, i) for host in hosts]


def _is_live_edge(listing: Listing, index: int) -> bool:
    device = listing.stack.devices.get(index)
    if not (device and device.up and device.carrier and listing.is_watched(device)):
        return False
    is_listed_edge = index in listing.numbers and index not in listing.links
    return is_listed_edge or listing.link_of(device) is None
