"""How far each node's clock is from the others', by the packets that cross its links both ways.

The least lag one way is the link's delay plus the offset, and the other way the delay less the
offset. That assumes a delay that is the same both ways, as NTP does.
"""

import contextlib
from collections import defaultdict
from collections.abc import Mapping
from statistics import median

from pqm.errors import InputError
from pqm.network.checks.check import Outcome
from pqm.network.topology import Wire


def clock_offsets(wires: Mapping[Wire, Outcome]) -> dict[str, float]:
    """Seconds ahead of the median clock, for the nodes of which that can be told."""
    least: dict[tuple[str, ...], float] = {}
    for wire, outcome in wires.items():
        with contextlib.suppress(InputError):
            if outcome.sum and not wire.shared and len(lags := outcome.sum.lags):
                least[wire.nodes] = float(lags.min())
    ahead: dict[str, dict[str, float]] = defaultdict(dict)  # of each neighbour
    for (near, far), lag in least.items():
        if (far, near) in least:
            ahead[far][near] = (lag - least[far, near]) / 2
    offsets: dict[str, float] = {}
    for start in sorted(ahead, key=lambda node: -len(ahead[node])):
        if start not in offsets:
            offsets |= _spread(start, ahead)
    return offsets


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
