"""How the found cables differ from the description, and what accepting them would write."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field

from pqm.joining.cables import Cables, crosses_routers, find_cables, interfaces_of, layers
from pqm.joining.messages import Interface, Survey
from pqm.network.topology import End, Link, Topology


@dataclass(frozen=True, slots=True)
class Proposal:
    described: Topology
    cables: Cables
    added: tuple[Link, ...] = ()
    replaced: tuple[Link, ...] = ()  # described links, of which an added one takes an end
    unheard: tuple[Link, ...] = ()  # described, and silent now. That may be a fault, so they stay
    edges: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # each node's whole list
    nat: tuple[str, ...] = ()
    held_back: tuple[str, ...] = ()  # the nodes that get their edges once none is awaited
    awaited: tuple[str, ...] = ()  # the nodes whose cables are not known yet

    @property
    def changes(self) -> bool:
        return bool(self.added or self.edges or self.nat)


def propose(
    topology: Topology,
    surveys: Mapping[str, Survey],
    invited_as_edge: Collection[str] = (),
    with_management: bool = False,
    invited: Collection[str] = (),
    new: Collection[str] = (),
) -> Proposal:
    """Only a node that the operator trusts is given edges or NAT, whatever the nodes say."""
    cables, interfaces = find_cables(surveys), interfaces_of(surveys)
    every = (*cables.links, *cables.management)
    described = _LinkIndex(topology.links, interfaces)
    added: list[Link] = []
    replaced: dict[Link, None] = {}
    for link in every if with_management else cables.links:
        if not any(described.covers(old, link) for old in described.meeting(link)):
            olds = [old for old in described.meeting(link) if set(old.ends) & set(link.ends)]
            added.append(_grown(link, olds, surveys))
            replaced |= dict.fromkeys(olds)
    added = _apart(added)
    confirmed = {old for link in every for old in described.meeting(link)}
    kept = [link for link in topology.links if link not in replaced]
    unheard = [
        link
        for link in kept
        if link not in confirmed and all(end.node in surveys for end in link.ends)
        if not crosses_routers(link, interfaces)
    ]
    trusted = {*invited_as_edge, *(node.name for node in topology.nodes if node.trusted)}
    used = {end for link in (*kept, *added) for end in link.ends}
    management = {end for link in cables.management for end in link.ends}
    awaited = _awaited(invited, new, surveys, cables)
    edges, nat, held_back = {}, [], []
    for name in sorted(trusted & surveys.keys()):
        node = topology.by_name.get(name)
        before = node.edges if node else ()
        after = tuple(each for each in before if End(name, each) not in used)
        if not after and (before or name in invited_as_edge):
            if awaited:  # what looks like an edge may face one of those
                held_back.append(name)
            else:
                after = _edges(name, interfaces, used | management)
        if after != before:
            edges[name] = after
        if surveys[name].nat and not (node and node.nat) and name not in held_back:
            nat.append(name)
    links = tuple(added), tuple(replaced), tuple(unheard)
    return Proposal(topology, cables, *links, edges, tuple(nat), tuple(held_back), awaited)


def _awaited(
    invited: Collection[str], new: Collection[str], surveys: Collection[str], cables: Cables
) -> tuple[str, ...]:
    """Those that are not heard, and the new ones whose hellos have not all been answered."""
    answered = {end.node for link in cables.links for end in link.ends}
    answered -= {end.node for pair in cables.one_sided for end in pair}
    return tuple(sorted(n for n in invited if n not in surveys or (n in new and n not in answered)))


class _LinkIndex:
    """The description may name any layer of an end's stack."""

    def __init__(self, links: Iterable[Link], interfaces: Mapping[End, Interface]) -> None:
        self._interfaces = interfaces
        self._at: dict[End, list[Link]] = {}
        for link in links:
            for layer in self._layers(link):
                self._at.setdefault(layer, []).append(link)

    def meeting(self, link: Link) -> list[Link]:
        found = (old for layer in sorted(self._layers(link)) for old in self._at.get(layer, ()))
        return list(dict.fromkeys(found))

    def covers(self, old: Link, link: Link) -> bool:
        known = self._layers(old)
        return all(known & layers(end, self._interfaces) for end in link.ends)

    def _layers(self, link: Link) -> set[End]:
        return {layer for end in link.ends for layer in layers(end, self._interfaces)}


def _grown(link: Link, olds: Iterable[Link], surveys: Collection[str]) -> Link:
    """A switch keeps the ends of nodes that cannot say where they are."""
    nodes = {end.node for end in link.ends}
    shared = (old for old in olds if len(old.ends) > 2 or len(link.ends) > 2)
    silent = {end.node: end for old in shared for end in old.ends if end.node not in surveys}
    return Link((*link.ends, *(end for node, end in silent.items() if node not in nodes)))


def _apart(links: list[Link]) -> list[Link]:
    """Where a switch was split, a silent end stays with the first part."""
    seen: set[End] = set()
    apart = []
    for link in links:
        apart.append(Link(tuple(end for end in link.ends if end not in seen)))
        seen.update(link.ends)
    return apart


def _edges(node: str, interfaces: Mapping[End, Interface], used: set[End]) -> tuple[str, ...]:
    """The interfaces with an address that are no layer of a link, or else a pattern for any."""
    found = (
        end.interface
        for end, each in interfaces.items()
        if end.node == node and each.addresses and not each.bridge
        if not layers(end, interfaces) & used
    )
    return tuple(sorted(found)) or ("*",)
