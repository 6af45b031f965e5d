"""What the point that knows the flows' names tells the judge about one link or stretch."""

from typing import Annotated, ClassVar, TypeAlias

import msgspec

from pqm.findings.groups import FlowGroup

MOST_GROUPS = 16
MOST_TRIES = 16
MOST_PACKETS = 2**53  # a forged table can claim more, and must not spoil the source's report
LONGEST_WAIT = 130.0  # seconds between two tries; TCP waits up to 120

_Count: TypeAlias = Annotated[int, msgspec.Meta(ge=0, le=MOST_PACKETS)]
_Tries: TypeAlias = Annotated[
    tuple[tuple[_Count, _Count], ...], msgspec.Meta(min_length=1, max_length=MOST_TRIES)
]


class DeadGroup(msgspec.Struct, frozen=True, array_like=True):
    """Flows of which nothing has crossed the link since the interval `since`."""

    group: FlowGroup
    since: _Count
    packets: _Count  # that reached the link since then
    tries: _Tries  # the latest intervals in which some did, each with its packets
    size: _Count  # of those packets, on average


class Oversize(msgspec.Struct, frozen=True, array_like=True):
    """A flow that goes on sending packets larger than any that crosses the link."""

    size: _Count
    seconds: float  # from the first such packet to the latest
    smaller_passed: bool  # so the flow itself is not what the link refuses


class Suspects(msgspec.Struct, frozen=True, array_like=True):
    LIMIT: ClassVar[int] = 64 + MOST_GROUPS * (96 + 19 * MOST_TRIES)  # bytes in MessagePack

    ends: tuple[int, int]
    flows: _Count = 0  # among which they were sought
    dead: Annotated[tuple[DeadGroup, ...], msgspec.Meta(max_length=MOST_GROUPS)] = ()
    oversize: Oversize | None = None
