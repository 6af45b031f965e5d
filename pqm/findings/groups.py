"""The groups of flows that can share a black hole: a port, a host, a prefix or one flow."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Annotated, TypeAlias

import msgspec
import numpy as np
from numpy.typing import NDArray

from pqm import formatting
from pqm.flows.key import PORTED, FlowKey, address_text, keys_of

_PREFIX_BYTES = {4: 3, 16: 8}  # a /24 and a /64: the usual subnet
_MOST_GROUPS = 64  # that are compared with all the flows; those that lost most come first
_MOST_SEEDS = 2000  # flows from which groups are made

_Start: TypeAlias = Annotated[bytes, msgspec.Meta(max_length=16)]  # the first bytes of an address


class FlowGroup(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """What its flows share. None and an empty address match any flow."""

    version: int | None = None
    proto: int | None = None
    src: _Start = b""
    sport: int | None = None
    dst: _Start = b""
    dport: int | None = None

    def __str__(self) -> str:
        what = "traffic" if self.proto is None else formatting.protocol(self.proto)
        ends = {"from": self._end(self.src, self.sport), "to": self._end(self.dst, self.dport)}
        return " ".join([what, *(f"{word} {end}" for word, end in ends.items() if end)])

    def members(self, flows: NDArray[np.void]) -> NDArray[np.bool]:
        """`flows` has the fields of a five-tuple and `version`, as a packet's record does."""
        fits = np.ones(len(flows), bool)
        for name in ("version", "proto", "sport", "dport"):
            if (value := getattr(self, name)) is not None:
                fits &= flows[name] == value
        for name in ("src", "dst"):
            if start := getattr(self, name):
                octets = np.ascontiguousarray(flows[name][fits]).view(np.uint8).reshape(-1, 16)
                fits[fits] = (octets[:, : len(start)] == np.frombuffer(start, np.uint8)).all(axis=1)
        return fits

    def _end(self, start: bytes, port: int | None) -> str:
        if not start:
            return "" if port is None else f"port {port}"
        size = 4 if self.version == 4 and len(start) <= 4 else 16
        address = address_text(start.ljust(size, b"\0"))
        if len(start) < size:
            return f"{address}/{8 * len(start)}"
        return formatting.endpoint(address, port or 0)


def groups_of(key: FlowKey) -> Iterator[FlowGroup]:
    """Narrowest first."""
    version, subnet = 4 if len(key.src) == 4 else 6, _PREFIX_BYTES[len(key.src)]
    if key.proto in PORTED:
        yield FlowGroup(version, key.proto, key.src, key.sport, key.dst, key.dport)
        yield FlowGroup(version, key.proto, dst=key.dst, dport=key.dport)
        yield FlowGroup(version, key.proto, src=key.src, sport=key.sport)
    yield FlowGroup(version, key.proto, src=key.src, dst=key.dst)
    yield FlowGroup(version, src=key.src, dst=key.dst)
    yield FlowGroup(version, dst=key.dst)
    yield FlowGroup(version, src=key.src)
    if key.proto in PORTED:
        yield FlowGroup(proto=key.proto, dport=key.dport)
        yield FlowGroup(proto=key.proto, sport=key.sport)
    yield FlowGroup(version, dst=key.dst[:subnet])
    yield FlowGroup(version, src=key.src[:subnet])
    yield FlowGroup(proto=key.proto)


def dead_groups(
    flows: NDArray[np.void], sent: NDArray[np.int64], lost: NDArray[np.int64]
) -> list[tuple[FlowGroup, int]]:
    """The groups of which no packet arrived, with their packets: the largest first, and among
    equals the narrowest. They overlap; `fewest` picks those that are worth telling.
    """
    dead = (lost >= sent) & (sent > 0)
    seeds = np.flatnonzero(dead)
    seeds = seeds[np.argsort(-sent[seeds], kind="stable")[:_MOST_SEEDS]]
    weights: Counter[FlowGroup] = Counter()
    for key, packets in zip(keys_of(flows[seeds]), sent[seeds].tolist(), strict=True):
        weights.update(dict.fromkeys(groups_of(key), packets))
    found = []
    for group, _ in weights.most_common(_MOST_GROUPS):
        members = group.members(flows) & (sent > 0)
        if dead[members].all():
            found.append((group, int(sent[members].sum())))
    return found


def fewest(groups: Sequence[FlowGroup], flows: NDArray[np.void]) -> list[FlowGroup]:
    """Those of the groups, in their order, that hold a flow which no earlier one does."""
    told, chosen = np.zeros(len(flows), bool), []
    for group in groups:
        if ((members := group.members(flows)) & ~told).any():
            told |= members
            chosen.append(group)
    return chosen
