"""The answer for a network and one interval.

Every check's figures are a `LinkVerdict`, as on a path. The history stores these structures by
position, so a new field goes at the end, with a default.
"""

from typing import Any

import msgspec

from pqm.judging.place import Place
from pqm.network.topology import Wire
from pqm.protocol.verdict import LinkVerdict, PointState, Status


class WireVerdict(msgspec.Struct, frozen=True, array_like=True, gc=False):
    wire: Wire
    figures: LinkVerdict  # from the wire's first node to its last
    bytes: int = 0  # sent
    down: bool = False  # at any time in the interval
    suspects: tuple[str, ...] = ()  # where it is faulty: nodes whose lies would look the same

    def document(self) -> dict[str, Any]:
        ends = list(map(str, self.wire.ends))
        own = {"name": self.wire.name, "ends": ends, "bytes": self.bytes, "down": self.down}
        return self.figures.document() | own | {"suspects": self.suspects}


class NodeVerdict(msgspec.Struct, frozen=True, array_like=True, gc=False):
    name: str
    state: PointState  # of its agent. LATE: its clock is off
    figures: LinkVerdict  # the router's verdict: by its own report, or else by its neighbours'
    neighbours: LinkVerdict | None = None  # the sum of what they sent it and got from it
    suspects: tuple[str, ...] = ()  # other nodes, whose lies would look like its fault or trouble
    trouble: str = ""  # a sentence, where its agent has failed for long
    own_packets: int = 0  # to or from its own addresses, or expired in it. These are not loss
    ring_drops: int = 0
    clock_offset_ms: float | None = None  # how far it is ahead of its neighbours
    unlisted: tuple[str, ...] = ()  # interfaces that forward traffic and are not described
    remark: str = ""  # what an operator should know of a router that may well be ok

    def document(self) -> dict[str, Any]:
        own = msgspec.structs.asdict(self)
        del own["figures"]
        own["neighbours"] = self.neighbours and sum_document(self.neighbours)
        return own | sum_document(self.figures)


class Reroute(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """Flows that left a node by one wire now leave by another."""

    node: str
    old: Wire
    new: Wire
    flows: int
    packets: int  # of those flows, in this interval


class NetworkVerdict(msgspec.Struct, frozen=True, array_like=True):
    interval: int
    ended: float  # Unix time
    status: Status
    reason: str  # one plain sentence
    links: tuple[WireVerdict, ...]  # in the order of `Topology.wires`
    nodes: tuple[NodeVerdict, ...]
    edges: LinkVerdict | None = None  # what trusted nodes sent to the others, and got back
    reroutes: tuple[Reroute, ...] = ()

    def places(self) -> list[tuple[Place, LinkVerdict]]:
        wires = [(link.wire.place, link.figures) for link in self.links]
        return wires + [(Place.router(node.name), node.figures) for node in self.nodes]

    def document(self) -> dict[str, Any]:
        """As JSON, whose field names scripts rely on."""
        return {
            "interval": self.interval,
            "ended": self.ended,
            "verdict": self.status.value,
            "reason": self.reason,
            "links": [link.document() for link in self.links],
            "nodes": [node.document() for node in self.nodes],
            "edges": self.edges and sum_document(self.edges),
        }


def sum_document(figures: LinkVerdict) -> dict[str, Any]:
    """The figures of a check that has no two ends."""
    return {key: value for key, value in figures.document().items() if key not in ("from", "to")}
