"""The flows that synthetic traffic consists of, the same on both back ends."""

import random
from collections.abc import Iterator
from dataclasses import dataclass
from ipaddress import IPv4Network, IPv6Network
from itertools import cycle

DATA_PORT = 7000
CALL_PORT = 5060
CALL_SHARE = 0.03
RECEIVERS = 250
MAX_BACKLOG = 0.25  # seconds of traffic that a sender makes up for after a stall
_FIRST_PORT = 20_000
_SIZES = (64, 64, 160, 512, 1200)


@dataclass(frozen=True, slots=True)
class Addresses:
    """The ends of one traffic entry, from the ranges set aside for tests and private use."""

    number: int

    def senders(self, version: int = 4) -> IPv4Network | IPv6Network:
        return _network(128 + self.number, version)

    def receivers(self, version: int = 4) -> IPv4Network | IPv6Network:
        return _network(self.number, version)

    def sender(self, version: int = 4) -> str:
        return str(self.senders(version)[1])

    def receiver(self, version: int = 4, host: int = 1) -> str:
        return str(self.receivers(version)[host])


@dataclass(frozen=True, slots=True)
class SyntheticFlow:
    sport: int
    host: int
    dport: int
    size: int  # payload bytes


def flow_rounds(count: int, chance: random.Random) -> list[SyntheticFlow]:
    """The order in which flows send, to be repeated, so that the mix holds steady.

    The first flow is a call, with a few percent of the packets however many flows there are.
    """
    call = SyntheticFlow(_FIRST_PORT, 1, CALL_PORT, 160)
    others = [
        SyntheticFlow(
            _FIRST_PORT + n // RECEIVERS, 1 + n % RECEIVERS, DATA_PORT, chance.choice(_SIZES)
        )
        for n in range(count - 1)
    ]
    turns = others + [call] * max(1, round(len(others) * CALL_SHARE / (1 - CALL_SHARE)))
    chance.shuffle(turns)
    return turns


def numbered(turns: list[SyntheticFlow]) -> Iterator[tuple[bytes, SyntheticFlow]]:
    """Each packet's flow, with eight bytes that make the packet unlike any other."""
    return ((number.to_bytes(8), flow) for number, flow in enumerate(cycle(turns)))


class Pace:
    """How many packets are due, at a steady rate."""

    def __init__(self, rate: float) -> None:
        self._rate = rate
        self._last: float | None = None
        self._owed = 0.0

    def due(self, now: float) -> int:
        if self._last is not None:
            self._owed += min(now - self._last, MAX_BACKLOG) * self._rate
        self._last = now
        whole = int(self._owed)
        self._owed -= whole
        return whole


def _network(number: int, version: int) -> IPv4Network | IPv6Network:
    if version == 4:
        return IPv4Network(f"198.19.{number}.0/24")
    return IPv6Network(f"fd00:19:{number}::/64")
