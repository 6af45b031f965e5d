"""What a node publishes for each interval. A reader skips fields that it does not know, so a new
one goes at the end, with a default.
"""

from collections.abc import Iterable
from typing import Annotated, TypeAlias

import msgspec

from pqm.errors import Refused
from pqm.flows.changes.signature import Signature
from pqm.flows.loss.names import FlowNames
from pqm.flows.sizes import SIZES_BYTES, Sizes
from pqm.flows.summary import FlowSummary
from pqm.network.addresses import Prefix
from pqm.network.sealing import seal, unseal
from pqm.network.spec import NetworkSpec
from pqm.network.topology import Port
from pqm.protocol.drops import MOST_DROPS, Drop, DropAccount, DropTotals
from pqm.protocol.keys import Keyring, PathKeys
from pqm.protocol.report import ReportHeader
from pqm.protocol.totals import Totals
from pqm.protocol.verdict import PointState
from pqm.protocol.wire import Message
from pqm.sketch.sketch import Sketch

MOST_ADDRESSES = 4096  # of one node
MOST_UNLISTED = 8
MOST_MOVES = 16
MOST_LOOPS = MOST_SILENT_HOSTS = 8
MOST_MACS, MOST_PREFIXES = 1024, 256  # of one end of a link
_BESIDE_SKETCHES = 2048 + SIZES_BYTES  # bytes of a tally, at most

# In one interval. The sum of all the ports of the largest network still fits a JSON number.
Packets: TypeAlias = Annotated[int, msgspec.Meta(ge=0, lt=1 << 36)]
_Name: TypeAlias = Annotated[str, msgspec.Meta(max_length=128)]
_Prefixes: TypeAlias = Annotated[tuple[Prefix, ...], msgspec.Meta(max_length=MOST_ADDRESSES)]
Macs: TypeAlias = Annotated[
    tuple[Annotated[bytes, msgspec.Meta(min_length=6, max_length=6)], ...],
    msgspec.Meta(max_length=MOST_MACS),
]
FewPrefixes: TypeAlias = Annotated[tuple[Prefix, ...], msgspec.Meta(max_length=MOST_PREFIXES)]


class Tally(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """Some of the packets at one place, under one key. Tallies under one key add up."""

    packets: Packets
    size: Annotated[int, msgspec.Meta(ge=0, lt=1 << 52)]
    trailing: Packets  # in the margin after the interval
    totals: Totals  # its times are Unix nanoseconds
    within: bytes = b""  # the sketches, empty where they have no packets
    margin: bytes = b""
    timed: bytes = b""  # `TimedPackets` of the interval and its margins, from the interval's start
    flows: bytes = b""  # a `FlowTable`, deflated: it is most of a report, and seldom read
    basis: bytes = b""  # the digest of the routers' addresses that were left out, if any are known
    short_lived: Packets = 0  # those whose TTL may run out inside the network
    sizes: Sizes | None = None
    expiring: Packets = 0  # those of `short_lived` whose TTL is far shorter still


class Side(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """One direction of one interface. It has tallies only if its state is OK."""

    state: PointState
    ring_drops: Packets = 0
    wire: Tally | None = None  # every packet, under the network's key
    neighbour: Tally | None = None  # those that the neighbour must pass on, or has passed on
    border: Tally | None = None  # the same for all the routers that are not trusted, as one
    # Where its link has a `LinkPlan`, `wire` leaves strangers out. With more than two ends it
    # leaves these out too: the packets of each peer.
    pairs: dict[_Name, Tally] = {}


class Reach(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """What one end of a link says of itself, so that the others can tell its packets."""

    macs: Macs = ()  # at which it takes frames, for itself and for what is behind its bridge
    subnets: FewPrefixes = ()  # of the link
    prefixes: FewPrefixes = ()  # its addresses, and the subnets of its other interfaces
    ethernet: bool = True  # whether frames have MAC addresses
    bridge: bool = False  # the end is a bridge, of which only some port leads to the link


class PortReport(msgspec.Struct, frozen=True, array_like=True, gc=False):
    down: bool  # at any time in the interval
    arriving: Side
    leaving: Side
    signature: bytes | None = None  # of the flows that left, where it has a wire and saw them all
    reach: Reach | None = None
    strangers: Packets = 0  # those that began or ended on the link, and the outer sums leave out
    unsure: Packets = 0  # those of no known peer, which the outer sums count all the same


class Move(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """Flows that now leave by another interface."""

    old: _Name
    new: _Name
    flows: Packets
    packets: Packets


class Dropped(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """All the packets of one kind that the router had to forward and dropped, as it hashed them."""

    kind: Drop
    tally: Tally


class Loop(msgspec.Struct, frozen=True, array_like=True, gc=False):
    prefix: Prefix  # of the destinations
    packets: Packets  # that circled through this router
    expired: Packets  # those whose TTL ran out in it


class NodeReport(msgspec.Struct, frozen=True, array_like=True):
    settings: bytes  # their fingerprint
    ports: dict[_Name, PortReport]
    entered: Tally | None = None  # what it had to forward
    left: Tally | None = None  # what it did forward. Through untracked NAT, both have only counts
    own_packets: Packets = 0  # to or from its own addresses, or expired in it
    expired: Packets = 0
    addresses: _Prefixes = ()  # its own, by its own word
    subnets: _Prefixes = ()  # of its edges
    # Interfaces that forward traffic and are not described, and about how many packets.
    unlisted: Annotated[dict[_Name, Packets], msgspec.Meta(max_length=MOST_UNLISTED)] = {}
    moves: Annotated[tuple[Move, ...], msgspec.Meta(max_length=MOST_MOVES)] = ()
    names: bytes = b""  # `FlowNames` of its largest flows, for when it cannot be asked
    drops: DropAccount | None = None
    dropped: DropTotals | None = None  # so far, inside the router
    whole: bool = False  # `entered` and `left` hold the packets of unlisted interfaces too
    flooded: Packets = 0  # further copies of frames, which its bridges sent over links
    unseen: _Name = ""  # what may carry packets past its capture, such as "XDP on eth0"
    missing: Annotated[tuple[_Name, ...], msgspec.Meta(max_length=MOST_UNLISTED)] = ()  # ports
    tracked: bool = False  # `entered` and `left` hold translated packets in one form
    hashed: Annotated[tuple[Dropped, ...], msgspec.Meta(max_length=MOST_DROPS)] = ()
    made: Packets = 0  # by the router under another host's address, as a firewall's resets are
    loops: Annotated[tuple[Loop, ...], msgspec.Meta(max_length=MOST_LOOPS)] = ()
    # Hosts on its edges that do not answer ARP, each with the packets that came for it.
    silent_hosts: Annotated[dict[Prefix, Packets], msgspec.Meta(max_length=MOST_SILENT_HOSTS)] = {}
    finishes_tunnels: bool = False  # its agent can, as `Rules` has it, once all the others can


_DECODER = msgspec.msgpack.Decoder(NodeReport)


def message_limit(spec: NetworkSpec, ports: Iterable[Port]) -> int:
    """More than a node's largest report, or its answer about all its checks."""
    flows = (
        FlowSummary.limit(spec.victims) + FlowNames.limit(spec.victims, 2) if spec.victims else 0
    )
    tally = 2 * Sketch.limit(spec.bins) + _BESIDE_SKETCHES
    sides = (
        2 + MOST_DROPS // 2 + sum(2 + 2 * len(port.peers) * (len(port.peers) > 1) for port in ports)
    )
    reach = 4 * MOST_MACS + 20 * MOST_PREFIXES
    return sides * (3 * tally + flows + Signature.LIMIT + reach) + 2 * 20 * MOST_ADDRESSES


def seal_node_report(
    spec: NetworkSpec, node: str, keys: PathKeys, run: int, interval: int, report: NodeReport
) -> bytes:
    return seal(
        Message.REPORT, spec.channel(node), keys, run, interval, msgspec.msgpack.encode(report)
    )


def open_node_report(
    spec: NetworkSpec, node: str, keyring: Keyring, data: bytes
) -> tuple[ReportHeader, NodeReport]:
    """Raises Refused. The judge checks the rest (validation.py)."""
    header, plain = unseal(Message.REPORT, spec.channel(node), keyring, data)
    try:
        return header, _DECODER.decode(plain)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise Refused("malformed", str(error)) from None
