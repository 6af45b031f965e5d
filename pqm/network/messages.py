"""What a node and the controller tell each other besides reports and receipts. None is resent."""

from typing import Annotated, TypeAlias

import msgspec

from pqm.errors import Refused
from pqm.findings.suspects import Suspects
from pqm.flows.sizes import Sizes
from pqm.network.addresses import Prefix
from pqm.network.report import FewPrefixes, Macs
from pqm.network.sealing import seal, unseal
from pqm.protocol.keys import Keyring, PathKeys
from pqm.protocol.spec import PathSpec
from pqm.protocol.totals import Count
from pqm.protocol.wire import Message


class NodeStatus(msgspec.Struct, frozen=True, array_like=True, tag=1):
    """Sent on connecting and after each report. It does not wait in the spool, as reports may."""

    serial: Count  # rises within a run
    time: Annotated[float, msgspec.Meta(ge=0, le=1e11)]  # Unix time, by its clock
    first: Count  # it has no report of an earlier interval to send
    plan: bytes  # the digest of the latest `NodePlan` that it was given


class EndPlan(msgspec.Struct, frozen=True, array_like=True):
    """Of a `Reach`, what no other end of the link contests."""

    macs: Macs
    prefixes: FewPrefixes
    subnets: FewPrefixes
    stub: bool  # its node has nowhere to forward packets to


class LinkPlan(msgspec.Struct, frozen=True, array_like=True):
    ends: dict[str, EndPlan]  # by node
    ethernet: bool


class NodePlan(msgspec.Struct, frozen=True, array_like=True, tag=2):
    """What nodes must start to use in the same interval, or their tallies would not add up."""

    start: Count  # that interval
    digest: bytes  # of the rest
    generation: int  # of the keys
    neighbours: dict[str, tuple[Prefix, ...]]  # the addresses of those that it checks
    routers: tuple[Prefix, ...] | None  # for a trusted node: those of all that are not
    links: dict[str, LinkPlan] = {}  # by interface, where it is no plain cable
    old_agents: bool = False  # some node has one, and all must hash tunnels as that does


class Query(msgspec.Struct, frozen=True, array_like=True):
    check: str
    interfaces: tuple[str, ...]  # by which the packets left. None of them: the router's own check
    difference: bytes  # a `FlowTable` of what was sent, less what arrived
    arrived: Sizes | None = None
    follow: bool = False  # whether to look for black holes, which takes all that was sent


class Question(msgspec.Struct, frozen=True, array_like=True, tag=3):
    """Flow tables hold only ids. Whoever sent the packets knows the flows by name."""

    interval: Count
    queries: tuple[Query, ...]


class Reply(msgspec.Struct, frozen=True, array_like=True):
    names: bytes  # `FlowNames`
    suspects: Suspects | None = None


class Answer(msgspec.Struct, frozen=True, array_like=True, tag=4):
    interval: Count
    replies: dict[str, Reply]  # by check. None, where it no longer has that interval's flows


FromNode: TypeAlias = NodeStatus | Answer
ToNode: TypeAlias = NodePlan | Question

_DECODERS: dict[Message, msgspec.msgpack.Decoder[FromNode | ToNode]] = {
    Message.FROM_NODE: msgspec.msgpack.Decoder(FromNode),
    Message.TO_NODE: msgspec.msgpack.Decoder(ToNode),
}


def seal_message(channel: PathSpec, keys: PathKeys, run: int, message: FromNode | ToNode) -> bytes:
    """`run` is the node's, so that nothing from before its last start can be replayed to it."""
    way = Message.FROM_NODE if isinstance(message, FromNode) else Message.TO_NODE
    return seal(way, channel, keys, run, 0, msgspec.msgpack.encode(message))


def open_message(
    way: Message, channel: PathSpec, keyring: Keyring, data: bytes
) -> tuple[int, int, FromNode | ToNode]:
    """The generation of its key, the node's run and the message. Raises Refused."""
    header, plain = unseal(way, channel, keyring, data)
    try:
        return header.generation, header.run, _DECODERS[way].decode(plain)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise Refused("malformed", str(error)) from None
