"""What a node says of each link's end, so that its peers can tell its packets from strangers'."""

from collections.abc import Iterable, Mapping, Sequence, Set

from pqm.network.addresses import packed
from pqm.network.report import MOST_MACS, MOST_PREFIXES, Reach
from router_agent.stack.layers import SWITCHES
from router_agent.stack.listing import Listing
from router_agent.system.interfaces import Address, Learnt


class Ends:
    """The machine's addresses, sorted by the links that they are on."""

    def __init__(self, listing: Listing, addresses: Sequence[Address]) -> None:
        self._listing = listing
        self._layers = {name: listing.layers_of(name) for name in listing.links.values()}
        self._own = sorted({packed(str(each.value.ip)) for each in addresses})
        self._subnets: dict[int, set[bytes]] = {}
        for index, value in addresses:
            self._subnets.setdefault(index, set()).add(packed(str(value)))
        below = (listing.stack.below(each) for layers in self._layers.values() for each in layers)
        self.bridged = any(each.kind == "bridge" for lowers in below for each in lowers)

    def edge_subnets(self) -> tuple[bytes, ...]:
        linked = {each.index for layers in self._layers.values() for each in layers}
        edges = self._listing.numbers.keys() - self._listing.links.keys()
        return tuple(sorted(self._subnets_of(self._subnets.keys() - (linked - edges))))

    def reach(self, learnt: Sequence[Learnt], peers: Mapping[str, Set[bytes]]) -> dict[str, Reach]:
        """`peers` has the MAC addresses of each link's other ends, where they are known."""
        return {name: self._reach(name, learnt, peers.get(name, set())) for name in self._layers}

    def _reach(self, name: str, learnt: Sequence[Learnt], peers: Set[bytes]) -> Reach:
        stack, layers = self._listing.stack, self._layers[name]
        end, indexes = layers[0], {each.index for each in layers}
        # VRRP's backup has the virtual MAC address too, but no address on it.
        macs = {
            each.mac
            for each in layers
            if each is end or each.kind not in ("macvlan", "macvtap") or each.index in self._subnets
        }
        lowers = stack.below(end)
        macs |= {m.mac for e in lowers if e.kind in ("bond", "team") for m in stack.members(e)}
        bridges = {each.index for each in (*layers, *lowers) if each.kind == "bridge"}
        behind = [each for each in learnt if each.bridge in bridges]
        uplinks = {each.index for each in layers if stack.switch_of(each)}
        if is_bridge := any(each.kind in SWITCHES for each in lowers):
            uplinks = {each.port for each in behind if each.mac in peers}
        guests = {each.mac for each in behind if uplinks and each.port not in uplinks}
        subnets = self._subnets_of(indexes).difference(self._own)
        others = self._subnets_of(self._subnets.keys() - indexes) - subnets
        return Reach(
            _first(MOST_MACS, sorted(macs - {b""}), guests),
            _first(MOST_PREFIXES, [], subnets),
            _first(MOST_PREFIXES, self._own, others),
            bool(end.mac),
            is_bridge,
        )

    def _subnets_of(self, indexes: Iterable[int]) -> set[bytes]:
        return {subnet for index in indexes for subnet in self._subnets.get(index, ())}


def _first(most: int, needed: list[bytes], further: Set[bytes]) -> tuple[bytes, ...]:
    return tuple(sorted([*needed, *sorted(further - set(needed))][:most]))
