"""A network's nodes and the cables between them. Routes are no part of it."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations
from typing import NamedTuple

import msgspec

from pqm.judging.place import Place
from pqm.protocol.drops import Cause, Policy


class End(NamedTuple):
    node: str
    interface: str

    def __str__(self) -> str:
        return f"{self.node}:{self.interface}"


class Node(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """The history stores its fields by position: add new ones at the end, with a default."""

    name: str
    edges: tuple[str, ...] = ()  # the interfaces by which traffic enters and leaves the network
    nat: bool = False
    address: str = ""  # the one that the description gives it, unless that is a host name
    addresses: tuple[str, ...] = ()  # prefixes. If any are listed, no other address is its own
    expected_drops: tuple[Cause | Policy, ...] = ()  # only the controller knows them

    @property
    def trusted(self) -> bool:
        """Its neighbours cannot check it: they see only some of its traffic, or see it changed."""
        return bool(self.edges) or self.nat


class Wire(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """One direction of a link, or the whole of a link that has more than two ends."""

    ends: tuple[End, ...]

    @property
    def shared(self) -> bool:
        return len(self.ends) > 2

    @property
    def senders(self) -> tuple[End, ...]:
        return self.ends if self.shared else self.ends[:1]

    @property
    def receivers(self) -> tuple[End, ...]:
        return self.ends if self.shared else self.ends[1:]

    @property
    def nodes(self) -> tuple[str, ...]:
        return tuple(end.node for end in self.ends)

    @property
    def name(self) -> str:
        """No two wires of a network have the same."""
        return (" ↔ " if self.shared else " → ").join(map(str, self.ends))

    @property
    def place(self) -> Place:
        return Place.wire(self.name, self.nodes)


class Link(msgspec.Struct, frozen=True, array_like=True, gc=False):
    ends: tuple[End, ...]

    @property
    def wires(self) -> list[Wire]:
        if len(self.ends) > 2:
            return [Wire(self.ends)]
        return [Wire(ends) for ends in permutations(self.ends)]

    @property
    def pairs(self) -> list[Wire]:
        """On a link of more than two ends, a wire from each of them to each other."""
        return [Wire(ends) for ends in permutations(self.ends, 2)] if len(self.ends) > 2 else []

    @property
    def name(self) -> str:
        return " ↔ ".join(map(str, self.ends))


class Port(NamedTuple):
    """What an agent knows of one of its interfaces."""

    interface: str
    peers: tuple[End, ...] = ()  # the link's other ends; none on an edge
    checks: str = ""  # the neighbour that this port helps to check, if any
    border: bool = False  # whether it leads from a trusted node to one that is not


OTHERS = Port("")  # all of a machine's interfaces that are no link's end, as one
KERNEL = Port("/")  # the packets that the kernel drops or makes, of which no interface tells


@dataclass(frozen=True)
class Topology:
    nodes: tuple[Node, ...]
    links: tuple[Link, ...]

    @cached_property
    def by_name(self) -> dict[str, Node]:
        return {node.name: node for node in self.nodes}

    @cached_property
    def wires(self) -> list[Wire]:
        return [wire for link in self.links for wire in link.wires]

    @cached_property
    def links_of(self) -> dict[str, list[Link]]:
        found: dict[str, list[Link]] = {node.name: [] for node in self.nodes}
        for link in self.links:
            for end in link.ends:
                found[end.node].append(link)
        return found

    @cached_property
    def ports(self) -> dict[str, tuple[Port, ...]]:
        return {
            node.name: (
                *(self._port(node, link) for link in self.links_of[node.name]),
                *map(Port, node.edges),
            )
            for node in self.nodes
        }

    def neighbours(self, node: str) -> list[str]:
        return list(dict.fromkeys(peer.node for port in self.ports[node] for peer in port.peers))

    def untrusted(self, nodes: Iterable[str]) -> list[str]:
        return [node for node in dict.fromkeys(nodes) if not self.by_name[node].trusted]

    def is_stub(self, node: str) -> bool:
        """Whether it has nowhere to forward packets to, as a server."""
        return len(self.ports[node]) == 1

    def is_checked(self, node: str) -> bool:
        """Whether its neighbours see all its traffic. On a switch it may have other neighbours."""
        cables = all(len(link.ends) == 2 for link in self.links_of[node])
        return cables and not self.by_name[node].trusted

    def _port(self, node: Node, link: Link) -> Port:
        own = next(end for end in link.ends if end.node == node.name)
        peers = tuple(end for end in link.ends if end != own)
        untrusted = [peer.node for peer in peers if not self.by_name[peer.node].trusted]
        checks = untrusted[0] if untrusted and len(peers) == 1 else ""
        return Port(own.interface, peers, checks, node.trusted and bool(untrusted))
