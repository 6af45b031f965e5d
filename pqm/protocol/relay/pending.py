"""Pairs each of a hop's own intervals with the onion from behind it, or with its time-out."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from pqm.protocol.relay.endpoint import in_flight_limit, lifetime
from pqm.protocol.spec import PathSpec

Own = TypeVar("Own")


@dataclass(slots=True)
class _Wait(Generic[Own]):
    own: Own
    deadline: float
    extended: bool = False


class PendingOnions(Generic[Own]):
    """Either may come first. The source's pairs leave in order, as the judge needs them."""

    def __init__(self, spec: PathSpec, hop: int, discard: Callable[[str], None]) -> None:
        self._spec = spec
        self._hop = hop
        self._discard = discard
        self._waits: dict[tuple[int, int], _Wait[Own]] = {}
        self._onions: dict[tuple[int, int], tuple[bytes, float]] = {}

    def __len__(self) -> int:
        return len(self._waits)

    def expect(self, run: int, interval: int, own: Own, cut: float) -> None:
        if len(self._waits) >= in_flight_limit(self._spec):
            del self._waits[next(iter(self._waits))]
            self._discard("wait-queue-full")
        self._waits[run, interval] = _Wait(own, cut + self._spec.onion_timeout(self._hop))

    def offer(self, run: int, interval: int, onion: bytes, now: float) -> bool:
        """Whether `poll` has work now: the onion is awaited, or an older one never was."""
        self._onions.setdefault((run, interval), (onion, now + lifetime(self._spec)))
        unclaimed = [key for key in self._onions if key not in self._waits]
        if len(unclaimed) > in_flight_limit(self._spec):
            del self._onions[min(unclaimed, key=lambda key: key[1])]
            self._discard("unclaimed-onion")
        return (run, interval) in self._waits or len(unclaimed) > 1

    def poll(self, now: float) -> list[tuple[Own, bytes | None]]:
        """The settled intervals; None is a time-out. First offer all that the socket holds."""
        settled: list[tuple[Own, bytes | None]] = []
        for key, wait in list(self._waits.items()):
            if key in self._onions:
                settled.append((self._waits.pop(key).own, self._onions.pop(key)[0]))
            elif self._expired(wait, now):
                settled.append((self._waits.pop(key).own, None))
            elif self._hop == 0:
                break
        for key, (_, forget) in list(self._onions.items()):
            if now >= forget and key not in self._waits:
                del self._onions[key]
                self._discard("unclaimed-onion")
        return settled

    @property
    def deadline(self) -> float:
        deadlines = [wait.deadline for wait in self._waits.values()]
        return min(deadlines[:1] if self._hop == 0 else deadlines, default=math.inf)

    def _expired(self, wait: _Wait[Own], now: float) -> bool:
        """A caller that comes late was stalled, and so were the acks that its neighbour needed.

        The stall is made good once. Its cap nests like the time-outs, since a paused virtual
        machine or host stalls several hops together.
        """
        late = now - wait.deadline
        if late > self._spec.hop_timeout / 10 and not wait.extended:
            behind = len(self._spec.points) - 1 - self._hop
            wait.deadline = now + min(late, behind * self._spec.hop_timeout / 2)
            wait.extended = True
        return now >= wait.deadline
