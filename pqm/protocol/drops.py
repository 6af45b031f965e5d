"""What a router says that it dropped, and the words and next command for each reason.

A router sends only a reason's name and a count. What the name means, and which command an operator
is told to run, is decided by the reader from `REASONS`, so a router cannot dictate a command.
"""

import shlex
from collections import Counter
from collections.abc import Iterable, Sequence
from enum import StrEnum
from fnmatch import fnmatchcase
from typing import Annotated, Any, NamedTuple, TypeAlias

import msgspec
from msgspec.structs import asdict, replace

from pqm.protocol.rule import Rule

MOST_DROPS = 8  # kinds in one account; an operator reads the first two or three
MOST_SHARES = 16  # entries in one, with a firewall's kinds divided among its rules
MOST_CAUSES = 8  # likewise, of a link or an incident
MOST_PACKETS = 2**53  # a liar may claim more, and must not overflow what is stored
FIREWALL = "firewall"  # the reason that has rules

_Count: TypeAlias = Annotated[int, msgspec.Meta(ge=0, le=MOST_PACKETS)]
_Word: TypeAlias = Annotated[str, msgspec.Meta(max_length=32)]


class Cause(StrEnum):
    FILTER = "filter"
    QUEUE = "queue"
    NO_ROUTE = "no-route"
    MTU = "mtu"
    TTL = "ttl"
    INTERFACE = "interface"
    OTHER = "other"


class Policy(msgspec.Struct, array_like=True, frozen=True, gc=False):
    """A part of one cause's drops. What is left empty matches anything."""

    cause: Cause
    arrived: str = ""  # by this interface; a shell pattern
    new: bool = False  # in no established connection
    rule: str = ""  # its comment
    table: str = ""
    chain: str = ""

    def __str__(self) -> str:
        """As it is written in TOML."""
        pairs = (
            f"{k} = {'true' if v is True else _toml(str(v))}" for k, v in self.document().items()
        )
        return f"{{ {', '.join(pairs)} }}"

    def document(self) -> dict[str, str | bool]:
        given = asdict(self) | {"cause": self.cause.value}
        return {"in" if key == "arrived" else key: value for key, value in given.items() if value}

    @property
    def needs_rule(self) -> bool:
        return bool(self.rule or self.table or self.chain)

    def covers(self, drop: "Drop") -> bool:
        rule = drop.rule or Rule("", "", "")
        named = (self.rule, rule.comment), (self.table, rule.table), (self.chain, rule.chain)
        return (
            self.cause is cause_of(drop.reason)
            and (not self.arrived or fnmatchcase(drop.arrived, self.arrived))
            and (drop.new or not self.new)
            and all(wanted in ("", found) for wanted, found in named)
        )


def _toml(text: str) -> str:
    """A string with nothing in it that a terminal would act on."""
    escaped = text.replace("\\", "\\\\").replace('"', '\\"')
    return '"' + "".join(c if c.isprintable() else f"\\U{ord(c):08x}" for c in escaped) + '"'


# Nodes, each with a whole cause or a part of one.
ExpectedDrops: TypeAlias = frozenset[tuple[str, Cause | Policy]]


class DropReason(NamedTuple):
    cause: Cause
    words: str  # `{on}` stands for " on eth1", where the interface is known
    command: str  # and `{dev}` for " dev eth1"
    culprit: str = ""  # as a sentence's subject; `{at}` stands for "west" or "west:eth1"


REASONS = {
    FIREWALL: DropReason(Cause.FILTER, "its firewall", "nft list ruleset", "the firewall on {at}"),
    "tc-ingress": DropReason(
        Cause.FILTER, "a tc filter{on}", "tc -s filter show{dev} ingress", "a tc filter on {at}"
    ),
    "tc-egress": DropReason(
        Cause.FILTER,
        "an outgoing tc filter{on}",
        "tc -s filter show{dev} egress",
        "an outgoing tc filter on {at}",
    ),
    "xdp": DropReason(
        Cause.FILTER, "an XDP program{on}", "ip -d link show{dev}", "an XDP program on {at}"
    ),
    "ipsec-policy": DropReason(
        Cause.FILTER, "its IPsec policy", "ip -s xfrm policy", "the IPsec policy on {at}"
    ),
    "reverse-path": DropReason(
        Cause.FILTER,
        "its reverse-path filter{on}",
        "sysctl -ar '\\.rp_filter'",
        "the reverse-path filter on {at}",
    ),
    "queue": DropReason(
        Cause.QUEUE, "a full queue{on}", "tc -s qdisc show{dev}", "a full queue on {at}"
    ),
    "no-route": DropReason(Cause.NO_ROUTE, "no route", "ip route show table all"),
    "no-forwarding": DropReason(
        Cause.NO_ROUTE, "forwarding turned off{on}", "sysctl -ar '\\.forwarding'"
    ),
    "no-neighbour": DropReason(
        Cause.NO_ROUTE, "no answer from the next hop{on}", "ip neigh show{dev}"
    ),
    "mtu": DropReason(Cause.MTU, "too big for the MTU", "ip link show"),
    "ttl": DropReason(Cause.TTL, "an expired TTL", "ip route show table all"),
    "link-down": DropReason(Cause.INTERFACE, "no carrier{on}", "ip -s -s link show{dev}"),
    "receive-errors": DropReason(Cause.INTERFACE, "receive errors{on}", "ip -s -s link show{dev}"),
    "transmit-errors": DropReason(
        Cause.INTERFACE, "transmit errors{on}", "ip -s -s link show{dev}"
    ),
    # These two are overload and not policy, so `expected_drops` of a filter or queue leaves them.
    "backlog": DropReason(Cause.OTHER, "a full receive backlog", "cat /proc/net/softnet_stat"),
    "conntrack-full": DropReason(
        Cause.OTHER, "a full connection table", "sysctl -ar 'nf_conntrack_(count|max)'"
    ),
    "bad-header": DropReason(Cause.OTHER, "a bad IP header", "nstat -az"),
    "other": DropReason(Cause.OTHER, "other reasons", "nstat -az"),
}


def cause_of(reason: str) -> Cause:
    return REASONS.get(reason, REASONS["other"]).cause


def names_interface(reason: str) -> bool:
    return reason in REASONS and "{on}" in REASONS[reason].words


class Drop(msgspec.Struct, array_like=True, frozen=True, gc=False):
    reason: _Word  # a key of REASONS, or else the kernel's own name
    packets: _Count
    interface: _Word = ""
    before: bool = False  # the point's capture had not yet seen them
    all_traffic: bool = False  # from a counter that cannot tell the watched traffic from the rest
    near: _Count = 0  # more, so near the interval's ends that they may belong to it
    port: Annotated[str, msgspec.Meta(max_length=128)] = ""  # in a network: on this one's wire
    arrived: _Word = ""  # the interface by which the packets came, if that is known
    new: bool = False  # they were in no established connection
    rule: Rule | None = None  # that dropped them. Several rules' shares of a kind are estimates

    @property
    def kind(self) -> "Drop":
        """What is known of each single packet."""
        return replace(self, packets=0, near=0, rule=None)


def without_texts(drops: Iterable[Drop]) -> tuple[Drop, ...]:
    return tuple(replace(each, rule=each.rule and replace(each.rule, text="")) for each in drops)


def without_rules(drops: Sequence[Drop]) -> tuple[Drop, ...]:
    kinds = {each.kind: [drop for drop in drops if drop.kind == each.kind] for each in drops}
    return tuple(
        replace(kind, packets=sum(d.packets for d in parts), near=sum(d.near for d in parts))
        for kind, parts in kinds.items()
    )


def is_expected(expected: ExpectedDrops, node: str, drop: Drop) -> bool:
    return (node, cause_of(drop.reason)) in expected or any(
        name == node and isinstance(each, Policy) and each.covers(drop) for name, each in expected
    )


# A reason, then perhaps a space and an interface. Only the first `MOST_DROPS` kinds name one.
_Kind: TypeAlias = Annotated[str, msgspec.Meta(max_length=64)]
_ByKind: TypeAlias = Annotated[
    dict[_Kind, _Count], msgspec.Meta(max_length=MOST_DROPS + len(REASONS))
]
_Drops: TypeAlias = Annotated[tuple[Drop, ...], msgspec.Meta(max_length=MOST_SHARES)]


class DropTotals(msgspec.Struct, array_like=True, frozen=True, gc=False):
    """Since the point began to count, on either side of its capture."""

    epoch: _Count  # random, and new when it begins again
    before: _ByKind = {}
    after: _ByKind = {}
    complete: bool = False  # as in an account
    parts: _Drops = ()  # on a path: of those, the totals of the latest kinds and rules


class DropAccount(msgspec.Struct, array_like=True, frozen=True, gc=False):
    """One router's word on one interval."""

    drops: _Drops = ()  # the largest kind first
    complete: bool = False  # whether its kernel can have dropped none that is not counted


class LossCause(msgspec.Struct, array_like=True, frozen=True, gc=False):
    """A share of a measured loss that a router admits to. The history stores it by position."""

    node: str
    reason: str
    packets: int
    interface: str = ""
    expected: bool = False  # under the node's `expected_drops`
    arrived: str = ""  # these three as in a `Drop`
    new: bool = False
    rule: Rule | None = None

    @property
    def cause(self) -> Cause:
        return cause_of(self.reason)

    @property
    def detail(self) -> str:
        if self.reason not in REASONS:
            return f"the kernel's reason {self.reason}"
        if self.rule and self.reason == FIREWALL:
            return f"its firewall's {self.rule.words}"
        return REASONS[self.reason].words.format(on=self.interface and f" on {self.interface}")

    @property
    def culprit(self) -> str:
        """Such as "the firewall on west". Not every reason has one."""
        at = f"{self.node}:{self.interface}" if self.interface else self.node
        return REASONS.get(self.reason, REASONS["other"]).culprit.format(at=at)

    @property
    def command(self) -> str:
        """What to run on the node next."""
        if self.rule and self.rule.listing:
            return f"nft -a {self.rule.listing}"
        device = self.interface and f" dev {shlex.quote(self.interface)}"
        return REASONS.get(self.reason, REASONS["other"]).command.format(dev=device)

    def document(self) -> dict[str, Any]:
        return {
            "cause": self.cause.value,
            "packets": self.packets,
            "node": self.node,
            "reason": self.reason,
            "interface": self.interface or None,
            "detail": self.detail,
            "command": self.command,
            "expected": self.expected,
            "in": self.arrived or None,
            "new": self.new,
            "rule": self.rule and self.rule.document(),
        }


def add_causes(causes: Iterable[LossCause]) -> tuple[LossCause, ...]:
    """Those that are alike, summed. The largest come first, and expected ones last."""
    summed = _summed(causes)
    if len(summed) > MOST_CAUSES:
        summed = joined_causes(summed)
    largest_expected = [each for each in summed if each.expected][: MOST_CAUSES // 2]
    others = [each for each in summed if not each.expected][: MOST_CAUSES - len(largest_expected)]
    return (*others, *(each for each in summed if each.expected))[:MOST_CAUSES]


def joined_causes(causes: Iterable[LossCause]) -> list[LossCause]:
    """As they are read: those that differ only in `arrived` or `new` are one."""
    alike: dict[LossCause, list[LossCause]] = {}
    for each in causes:
        alike.setdefault(replace(each, packets=0, arrived="", new=False), []).append(each)
    joined = []
    for parts in alike.values():
        arrived = parts[0].arrived if len({each.arrived for each in parts}) == 1 else ""
        new = all(each.new for each in parts)
        joined += [replace(each, arrived=arrived, new=new) for each in parts]
    return _summed(joined)


def _summed(causes: Iterable[LossCause]) -> list[LossCause]:
    sums: Counter[LossCause] = Counter()
    for each in causes:
        sums[replace(each, packets=0)] += each.packets
    summed = [replace(each, packets=min(n, MOST_PACKETS)) for each, n in sums.most_common() if n]
    return sorted(summed, key=lambda each: each.expected)
