"""Which addresses are left out of each router's check as its own.

A router that could call any address its own could swallow that address's traffic unseen. So where
the operator lists a node's addresses, only those count. Otherwise the router's word is taken, but
not for an address on a trusted node's edge, and every change is told.
"""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from pqm.formatting import count
from pqm.network import addresses
from pqm.network.addresses import AddressSet
from pqm.network.report import NodeReport
from pqm.network.topology import Topology

Claims: TypeAlias = dict[str, tuple[tuple[bytes, ...], tuple[bytes, ...]]]  # addresses and subnets
_TOLD = 6  # addresses in one sentence


class AddressBook:
    def __init__(self, topology: Topology, claims: Claims) -> None:
        self.claims = {name: claim for name, claim in claims.items() if name in topology.by_name}
        self._topology = topology
        self.accepted: dict[str, tuple[bytes, ...]]
        self.refused: dict[str, tuple[bytes, ...]]
        self._rebuild()

    def is_known(self, node: str) -> bool:
        return node in self.claims or bool(self._topology.by_name[node].addresses)

    def update(self, reports: Mapping[str, NodeReport]) -> list[tuple[str, str]]:
        """Gives a node and a sentence for each change."""
        claims = {
            name: (report.addresses, report.subnets if self._topology.by_name[name].trusted else ())
            for name, report in reports.items()
        }
        if all(self.claims.get(name) == claim for name, claim in claims.items()):
            return []
        accepted, refused = self.accepted, self.refused
        self.claims |= claims
        self._rebuild()
        told = []
        for name in self.accepted:
            if new := set(self.accepted[name]) - set(accepted[name]):
                told.append((name, f"traffic to and from {_list(new)} is left out as {name}'s own"))
            if new := set(self.refused[name]) - set(refused[name]):
                told.append((name, f"{name} calls {_list(new)} its own, which is not believed"))
        return told

    def _rebuild(self) -> None:
        """Another thread may read meanwhile, so each part is replaced whole, and digests last."""
        nodes = self._topology.nodes
        outside = AddressSet(
            prefix
            for node in nodes
            if node.trusted and node.name in self.claims
            for prefix in self.claims[node.name][1]
        )
        accepted: dict[str, tuple[bytes, ...]] = {}
        refused: dict[str, tuple[bytes, ...]] = {}
        for node in (node for node in nodes if not node.trusted):
            listed = {addresses.packed(each) for each in (*node.addresses, node.address) if each}
            claimed = [p for p in self.claims.get(node.name, ((), ()))[0] if p not in listed]
            if node.addresses:
                believed = _inside(claimed, AddressSet(listed))
            else:
                single = np.array([p[-1] == 8 * (len(p) - 1) for p in claimed], np.bool)
                believed = single & ~_inside(claimed, outside)
                listed |= {p for p, sound in zip(claimed, believed, strict=True) if sound}
            accepted[node.name] = tuple(sorted(listed))
            refused[node.name] = tuple(
                p for p, sound in zip(claimed, believed, strict=True) if not sound
            )
        self.accepted, self.refused = accepted, refused
        self.routers = tuple(sorted({p for each in self.accepted.values() for p in each}))
        self.digests = {name: addresses.digest(each) for name, each in self.accepted.items()}
        self.routers_digest = addresses.digest(self.routers)


def _inside(prefixes: list[bytes], others: AddressSet) -> NDArray[np.bool]:
    return others.ranges_of(*addresses.columns(prefixes)) >= 0


def _list(prefixes: set[bytes]) -> str:
    shown = ", ".join(map(addresses.text, sorted(prefixes)[:_TOLD]))
    return shown + (f" and {count(len(prefixes) - _TOLD)} more" if len(prefixes) > _TOLD else "")
