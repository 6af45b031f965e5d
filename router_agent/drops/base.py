"""What is asked of anything that counts a router's drops, and what it answers."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, IntEnum, auto
from ipaddress import ip_address
from typing import NamedTuple, Protocol

from pqm.packets.rules import Network
from router_agent.firewall.shares import RuleShares


class Wanted(IntEnum):
    """What the kernel does with the drops that a selector matches."""

    COUNTS = 0
    UNTRANSLATED = 1  # hands over the packets that NAT has not seen: unrouted or untracked ones
    PACKETS = 2
    WITH_SOCKETS = 4  # and those that were dropped at one of the machine's sockets


@dataclass(frozen=True, slots=True)
class Selector:
    """Whose drops are counted. Broadcast, multicast and link-local packets never are."""

    src: tuple[Network, ...] = ()  # empty: any
    dst: tuple[Network, ...] = ()
    ignore: str = ""  # in tcpdump's words
    control_port: int = 0  # pqm's own messages to this UDP port are left out
    not_to: tuple[Network, ...] = ()  # and so is traffic for these, such as the router's own
    lag: float = 1.0  # seconds; how long after a moment the drops up to it may be asked for
    behind_nat: bool = False  # `not_to` spares what a shaper drops before NAT has seen it
    wanted: Wanted = Wanted.COUNTS


def selects(selector: Selector, header: bytes) -> bool:
    """By the addresses alone, in the start of an IP header."""
    at, size = (8, 16) if header[:1] >= b"\x60" else (12, 4)
    if len(header) < at + 2 * size:
        return False
    src, dst = ip_address(header[at:][:size]), ip_address(header[at + size :][:size])
    return (
        not (dst.is_multicast or dst.is_link_local or src.is_link_local or src.is_unspecified)
        and (not selector.src or any(src in each for each in selector.src))
        and (not selector.dst or any(dst in each for each in selector.dst))
        and not any(dst in each for each in selector.not_to)
    )


class Stage(Enum):
    """Where a packet was dropped, as against the places where a capture sees it."""

    ARRIVAL = auto()  # before a capture of arriving packets
    ROUTER = auto()
    DEPARTURE = auto()  # after a capture of leaving packets


@dataclass(frozen=True, slots=True)
class Dropped:
    reason: str  # as in pqm.protocol.drops
    packets: int
    stage: Stage = Stage.ROUTER
    interface: str = ""  # where it happened, if that is known
    # The interfaces whose captures count these packets as arriving, and as leaving. None: unknown.
    arrived_on: frozenset[str] | None = None
    left_on: frozenset[str] = frozenset()
    all_traffic: bool = False  # the selector could not be applied
    just_before: int = 0  # of the packets, those in the last moment
    just_after: int = 0  # others, in the moment that followed
    arrived: str = ""  # the interface by which they came, as the kernel has it
    new: bool = False  # they were in no established connection
    corrected: bool = False  # a counter gave them this reason, and their packets bear another


class Taken(NamedTuple):
    drops: Sequence[Dropped] = ()
    complete: bool = False  # whether the kernel can have dropped none besides
    rules: RuleShares | None = None  # where the firewall's are sampled


class DropWatch(Protocol):
    def take(self, until: float) -> Taken:
        """The drops since the last call, up to a moment of the monotonic clock."""

    def prepare(self) -> None:
        """Called at about the moment that `take` will next be asked for."""

    def close(self) -> None: ...
