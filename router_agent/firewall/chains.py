"""The chains that mark packets for tracing. No rule in them has a verdict.

Each interface and connection state is sampled by itself, so that none drowns out another. A packet
is first sampled as it arrives, since any later hook may drop it. Where the ruleset tracks
connections, it is sampled afresh once its state is known. Where it does not, no rule here asks for
the state, since asking would turn tracking on.
"""

import os
import socket
import struct
from collections.abc import Collection, Mapping
from enum import IntEnum
from typing import NamedTuple, TypeAlias

from router_agent.firewall import nftables
from router_agent.firewall.nftables import Chain, Expression, Family

# From linux/netfilter.h and netfilter/nf_tables.h.
_INGRESS, _PREROUTING, _INPUT, _FORWARD, _OUTPUT = 0, 0, 1, 2, 3
_FIRST, _AFTER_TRACKING = -(1 << 31) + 1, -199
_REGISTER, _META_IIFNAME, _META_NFTRACE, _EQUAL, _UNEQUAL = 1, 6, 12, 0, 1
_COUNTER: Expression = "counter", {}
_TRACKING = {"ct", "nat", "masq", "redir"}  # expressions that turn tracking on
_XT_TRACKING = {"conntrack", "state", "SNAT", "DNAT", "MASQUERADE", "REDIRECT"}


class State(IntEnum):
    """Of a packet's connection. The values are masks for `ct state`."""

    UNKNOWN = 0  # before connection tracking, or without it
    INVALID = 1
    NEW = 8
    OTHER = 2 | 4 | 64  # established, related or untracked


class Sampler(NamedTuple):
    arrived: str  # an interface, or "" for the machine's own packets
    state: State


# What it means that a rule matched a packet which is being traced. None: leave the packet out,
# since it is for this machine or is about to be sampled afresh.
Meaning: TypeAlias = Sampler | State | None
Plan: TypeAlias = dict[Chain, list[tuple[Meaning, list[Expression]]]]


def tracking_families() -> set[Family]:
    found: set[int] = set()
    for family, rule in nftables.rules():
        if family not in found and any(
            name in _TRACKING
            or (name in ("match", "target") and nftables.text_of(data[1]) in _XT_TRACKING)
            for name, data in nftables.expressions_of(rule)
        ):
            found |= {family, Family.IP, Family.IP6} if family == Family.INET else {family}
    return {each for each in (Family.IP, Family.IP6, Family.BRIDGE) if each in found}


def samplers_for(wanted: Collection[str], tracking: Collection[Family]) -> list[Sampler]:
    there = {"", *(name for _, name in socket.if_nameindex())}
    states = list(State) if tracking else [State.UNKNOWN]
    return [Sampler(name, state) for name in wanted if name in there for state in states]


def plan(weights: Mapping[Sampler, int], limit: int, tracking: Collection[Family]) -> Plan:
    """Each sampler traces one packet in its weight, and at most `limit` a second."""
    chains: Plan = {}
    for number, (sampler, weight) in enumerate(weights.items()):
        arrived, sample = sampler.arrived, _sample(weight, limit)
        chains[Chain(Family.INET, "input", _INPUT, _FIRST)] = [(None, [_COUNTER])]
        if sampler.state is State.UNKNOWN:
            ingress = Chain(Family.NETDEV, f"ingress{number}", _INGRESS, _FIRST, arrived)
            first = ingress if arrived else Chain(Family.INET, "output", _OUTPUT, _FIRST)
            chains[first] = [(sampler, sample)]
        name, hook = ("prerouting", _PREROUTING) if arrived else ("output", _OUTPUT)
        for family in tracking:
            # A bridge's port is not the interface by which IP sees its packets come.
            states: list[tuple[Meaning, list[Expression]]]
            states = [(state, _in_state(state)) for state in (State.NEW, State.INVALID)]
            # With br_netfilter, what enters by a bridge's device has already passed prerouting.
            chains[Chain(family, "forward", _FORWARD, _FIRST)] = list(states)
            chains.setdefault(Chain(family, name, hook, _AFTER_TRACKING), states).append(
                (None, [*_came_by(arrived), _COUNTER])
                if sampler.state is State.UNKNOWN
                else (sampler, [*_came_by(arrived), *_in_state(sampler.state), *sample])
            )
    return chains


def _came_by(interface: str) -> list[Expression]:
    name = os.fsencode(interface).ljust(16, b"\0")
    return [("meta", {1: _REGISTER, 2: _META_IIFNAME}), _compare(_EQUAL, name)] if interface else []


def _in_state(state: State) -> list[Expression]:
    masks = {4: {1: struct.pack("I", state)}, 5: {1: bytes(4)}}
    return [
        ("ct", {1: _REGISTER, 2: 0}),
        ("bitwise", {1: _REGISTER, 2: _REGISTER, 3: 4, **masks}),
        _compare(_UNEQUAL, bytes(4)),
    ]


def _sample(weight: int, limit: int) -> list[Expression]:
    """By chance, since a limit alone would always take the first packets of a burst."""
    return [
        ("numgen", {1: _REGISTER, 2: weight, 3: 1}),
        _compare(_EQUAL, bytes(4)),
        ("limit", {1: limit.to_bytes(8), 2: (1).to_bytes(8), 3: limit // 5}),
        ("immediate", {1: _REGISTER, 2: {1: b"\1"}}),
        ("meta", {2: _META_NFTRACE, 3: _REGISTER}),
    ]


def _compare(operator: int, value: bytes) -> Expression:
    return "cmp", {1: _REGISTER, 2: operator, 3: {1: value}}
