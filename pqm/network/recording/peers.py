"""Which of a link's other ends each packet went to or came from.

On a switch, an overlay or a routed way between servers, an interface carries more than one peer's
packets, and those of strangers. A packet is on the wire between two ends if its two MAC addresses
are theirs, or failing that, its two IP addresses. Both ends go by the same plan, so a packet that
one cannot place, the other cannot either.
"""

import hashlib
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from pqm.network.addresses import AddressMap, AddressSet
from pqm.network.messages import LinkPlan
from pqm.network.topology import Port
from pqm.packets.frames import Frames

# Whose packets a tally holds, besides a peer's name. No node has either name.
LINK = ""  # those of the sole peer, or on a link of more ends, of a peer that cannot be told
STRANGERS = "\0"

_NOBODY = -1
_MAC_BYTES = np.arange(8)
_MAC_MASK = np.uint64((1 << 48) - 1)


class Sorted(NamedTuple):
    by_peer: dict[str, NDArray[np.bool]]  # only those that have packets
    ending: NDArray[np.bool]  # they start or end on this link, so no router passes them on
    unsure: NDArray[np.bool]  # strangers', unless a peer denies its own addresses


class PeerTable:
    def __init__(self, port: Port, plan: LinkPlan) -> None:
        self._peers = [peer.node for peer in port.peers]
        (own,) = plan.ends.keys() - set(self._peers)
        self._own, self._plan = own, plan
        ends = [plan.ends[name] for name in (*self._peers, own)]
        owners = {int.from_bytes(m, "little"): n for n, end in enumerate(ends) for m in end.macs}
        self._macs = np.array([*sorted(owners), 1 << 48], np.uint64)
        self._mac_owners = np.array([*(owners[mac] for mac in sorted(owners)), _NOBODY])
        self._addresses = AddressMap([end.prefixes for end in ends])
        self._on_link = AddressSet(plan.ends[own].subnets)
        self._only_stubs = all(end.stub for end in ends[:-1])
        self.peer_macs = frozenset(mac for end in ends[:-1] for mac in end.macs)

    def basis(self, whose: str) -> bytes:
        """Two ends' tallies can be compared if this is the same."""
        names = sorted({self._own, *(self._peers if whose == LINK else [whose])})
        parts = [(self._plan.ends[name].macs, self._plan.ends[name].prefixes) for name in names]
        return hashlib.sha256(msgspec.msgpack.encode(parts)).digest()[:8]

    def sort(self, records: NDArray[np.void], frames: Frames, leaving: bool) -> Sorted:
        near, far = ("src", "dst") if leaving else ("dst", "src")
        here = there = np.full(len(records), _NOBODY)
        if self._plan.ethernet:
            to, by = (self._by_mac(records, frames, at) for at in (0, 6))
            here, there = (by, to) if leaving else (to, by)
        foreign = np.zeros(len(records), np.bool)
        if len(rest := np.flatnonzero((here == _NOBODY) | (there == _NOBODY))):
            here, there, unknown = here.copy(), there.copy(), records[rest]
            for owners, field in ((here, near), (there, far)):
                owners[rest] = found = self._addresses.owners(unknown, field)
                foreign[rest] |= (found == _NOBODY) & self._on_link.holds(unknown, field)
        placed = (here == len(self._peers)) & (there != _NOBODY) & (there != here)
        unsure = ~(placed | foreign)
        ending = foreign
        if self._only_stubs:  # they pass nothing on, but for what comes back over this link
            ending = ~placed | self._on_link.holds(records, far)
        if len(self._peers) == 1:
            by_peer = {LINK: placed}
        else:
            by_peer = {self._peers[n]: placed & (there == n) for n in np.unique(there[placed])}
        if self._plan.ethernet:
            return Sorted(by_peer | {STRANGERS: ~placed}, ending, unsure & ~ending)
        # Without MAC addresses, what the peers route from further away cannot be told apart.
        by_peer[LINK] = by_peer.get(LINK, unsure) | unsure
        return Sorted(by_peer | {STRANGERS: foreign}, ending, np.zeros_like(unsure))

    def _by_mac(self, records: NDArray[np.void], frames: Frames, at: int) -> NDArray[np.intp]:
        starts = frames.index["offset"][records["frame"]].astype(np.intp) + at
        words = np.frombuffer(frames.data, np.uint8)[starts[:, None] + _MAC_BYTES]
        macs = words.view("<u8")[:, 0] & _MAC_MASK
        places = self._macs.searchsorted(macs)
        return np.where(self._macs[places] == macs, self._mac_owners[places], _NOBODY)
