"""A flow's five-tuple, as it travels in reports."""

from ipaddress import IPv6Address
from typing import Annotated

import msgspec
import numpy as np
from numpy.typing import NDArray

Address = Annotated[bytes, msgspec.Meta(min_length=4, max_length=16)]
Port = Annotated[int, msgspec.Meta(ge=0, le=0xFFFF)]

KEY_BYTES = 45  # the most that one takes in MessagePack
PORTED = frozenset({6, 17, 33, 132, 136})


class FlowKey(msgspec.Struct, frozen=True, array_like=True, gc=False):
    src: Address
    sport: Port
    dst: Address
    dport: Port
    proto: Annotated[int, msgspec.Meta(ge=0, le=0xFF)]

    def __post_init__(self) -> None:
        if len(self.src) != len(self.dst) or len(self.src) not in (4, 16):
            raise ValueError("a flow has two IPv4 or two IPv6 addresses")


def keys_of(flows: NDArray[np.void]) -> list[FlowKey]:
    """The keys of a meter's flows."""
    rows = flows[["src", "sport", "dst", "dport", "proto", "version"]].tolist()
    return [
        FlowKey(src, sport, dst, dport, proto)
        if version == 6
        else FlowKey(src[:4], sport, dst[:4], dport, proto)
        for src, sport, dst, dport, proto, version in rows
    ]


def address_text(address: bytes) -> str:
    return "{}.{}.{}.{}".format(*address) if len(address) == 4 else str(IPv6Address(address))
