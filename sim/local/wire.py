"""One path's links: packets pass each point's capture, and then that link's faults."""

import heapq
import random
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from itertools import count

from sim.outages import Outages
from sim.scenarios.faults import Action, Fault
from sim.scenarios.scenario import Link
from sim.tamper import PICKS, forwarded, tamper


class SimulatedWire:
    def __init__(
        self,
        points: Sequence[str],
        interval: float,
        chance: random.Random,
        outages: Outages | None = None,
    ) -> None:
        self._outages = outages or Outages(interval)
        self._points, self._interval, self._chance = points, interval, chance
        self._held: list[list[tuple[float, int, bytes]]] = [[] for _ in points]
        self._order = count()
        self.faults: Mapping[Link, Sequence[Fault]] = {}
        # By the hop whose firewall dropped them, and then by its rule's comment.
        self.filtered: dict[int, Counter[str]] = defaultdict(Counter)

    def carry(self, packets: list[bytes], now: float) -> list[list[bytes]]:
        """Send packets from the source. Gives what each point sees, late arrivals included."""
        seen = [packets]
        for hop in range(1, len(self._points)):
            if hop > 1:
                packets = [sent for packet in packets if (sent := forwarded(packet))]
            if faults := self.faults.get((self._points[hop - 1], self._points[hop])):
                packets = [out for each in packets for out in self._cross(hop, faults, each, now)]
            packets = self._release(hop, now) + packets
            seen.append(packets)
        return seen

    def _cross(self, hop: int, faults: Sequence[Fault], packet: bytes, now: float) -> list[bytes]:
        out = []
        for fault in faults:
            if (action := fault.kind.action) and self._hits(fault, packet, now):
                match tamper(fault, packet, self._interval, self._chance):
                    case (0, tampered):
                        out.append(tampered)
                    case (delay, tampered):
                        heapq.heappush(self._held[hop], (now + delay, next(self._order), tampered))
                if fault.kind.in_router:
                    self.filtered[hop - 1][fault.rule] += 1
                if not action.adds:
                    return out
        return [packet, *out]

    def _hits(self, fault: Fault, packet: bytes, now: float) -> bool:
        if fault.kind.action is Action.DROP_IF_DOWN:
            return self._outages.loses(fault, packet, now)
        if fault.kind.action is Action.DROP_IF_LARGE:
            return len(packet) > fault.amount
        return self._chance.random() < fault.rate and PICKS[fault.kind.target](packet)

    def _release(self, hop: int, now: float) -> list[bytes]:
        held, due = self._held[hop], []
        while held and held[0][0] <= now:
            due.append(heapq.heappop(held)[2])
        return due
