"""What the agent and its helper tell each other, as MessagePack, one message to a datagram."""

from typing import NamedTuple

import msgspec

from pqm.protocol.rule import Rule

LARGEST = 1 << 17  # bytes in a datagram
MOST_WANTED = 8  # interfaces in the list by which the agent asks for tracing


class Traffic(NamedTuple):
    """A kind of dropped packets, as the BPF program tells them apart."""

    arrived: str  # an interface, or "" for the machine's own packets
    new: bool


class Sample(msgspec.Struct, array_like=True, frozen=True, gc=False):
    """A dropped packet. The helper sends a list of these, or a complaint as a string."""

    traffic: Traffic
    rule: Rule
    weight: int  # one packet in so many was traced
    time: float  # of the monotonic clock
    header: bytes = b""  # the start of its IP header
