"""How far each node's clock is from the others', by the packets that cross its links both ways.

The least lag one way is the link's delay plus the offset, and the other way the delay less the
offset. That assumes a delay that is the same both ways, as NTP does.
"""

from collections import defaultdict
from collections.abc import Mapping
from statistics import median

from pqm.network.checks.check import Outcome
from pqm.network.topology import Wire


class Clocks:
    """One interval's. `wrong` are those that are so far off that their statuses show it."""

    def __init__(self, wires: Mapping[Wire, Outcome], wrong: Mapping[str, float]) -> None:
        least = {
            wire.nodes: float(lags.min())
            for wire, outcome in wires.items()
            if outcome.sum and not wire.shared and len(lags := outcome.sum.lags)
        }
        self._wrong = wrong
        self._ahead: dict[str, dict[str, float]] = defaultdict(dict)  # of each neighbour
        for (near, far), lag in least.items():
            if (far, near) in least:
                self._ahead[far][near] = (lag - least[far, near]) / 2
        self.offsets: dict[str, float] = {}  # seconds ahead of the median clock, where known
        for start in sorted(self._ahead, key=lambda node: -len(self._ahead[node])):
            if start not in self.offsets:
                self.offsets |= _spread(start, self._ahead)
        self.offsets |= wrong

    def witnesses(self, node: str, limit: float) -> list[str]:
        """The nodes by whose word its clock is off by more than `limit`; none if it is not."""
        if node in self._wrong:
            return [node]
        if abs(self.offsets.get(node, 0.0)) <= limit:
            return []
        return [other for other, by in self._ahead[node].items() if abs(by) > limit]


def _spread(start: str, ahead: Mapping[str, Mapping[str, float]]) -> dict[str, float]:
    placed, queue = {start: 0.0}, [start]
    for node in queue:
        for other in ahead[node]:
            if other not in placed:
                placed[other] = median(
                    placed[n] + by for n, by in ahead[other].items() if n in placed
                )
                queue.append(other)
    middle = median(placed.values())
    return {node: offset - middle for node, offset in placed.items()}
