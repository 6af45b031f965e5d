"""The thing that was judged. What shows, stores or words a verdict asks this, and nothing else."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Self


class PlaceKind(StrEnum):
    LINK = "link"  # between two neighbouring points of a path
    STRETCH = "stretch"  # several such links in a row
    WIRE = "wire"  # one direction of a network's cable
    ROUTER = "router"
    AGENT = "agent"
    NETWORK = "network"


# What stands before the label in a place's key, and in a sentence.
_BEFORE = {
    PlaceKind.LINK: ("", ""),
    PlaceKind.STRETCH: ("", ""),
    PlaceKind.WIRE: ("", "the wire "),
    PlaceKind.ROUTER: ("router ", "the router "),
    PlaceKind.AGENT: ("agent ", "the agent on "),
    PlaceKind.NETWORK: ("", "the "),
}


@dataclass(frozen=True, slots=True)
class Place:
    kind: PlaceKind
    nodes: tuple[str, ...]  # in the order in which packets pass them
    label: str  # for a table or a map: "a → b", "a:eth1 → b:eth0" or a node's name

    @classmethod
    def along(cls, nodes: Sequence[str]) -> Self:
        """A path's link or stretch."""
        kind = PlaceKind.LINK if len(nodes) == 2 else PlaceKind.STRETCH
        return cls(kind, tuple(nodes), f"{nodes[0]} → {nodes[-1]}")

    @classmethod
    def wire(cls, name: str, nodes: Sequence[str]) -> Self:
        return cls(PlaceKind.WIRE, tuple(nodes), name)

    @classmethod
    def router(cls, node: str) -> Self:
        return cls(PlaceKind.ROUTER, (node,), node)

    @classmethod
    def agent(cls, node: str) -> Self:
        return cls(PlaceKind.AGENT, (node,), node)

    @property
    def key(self) -> str:
        """Unique within a path or a network. The history stores those of a network's places."""
        return _BEFORE[self.kind][0] + self.label

    @property
    def article(self) -> str:
        """The words before its label in a sentence."""
        return _BEFORE[self.kind][1]

    @property
    def name(self) -> str:
        """For a sentence, such as "the router west"."""
        return self.article + self.label


WHOLE_NETWORK = Place(PlaceKind.NETWORK, (), "network")
