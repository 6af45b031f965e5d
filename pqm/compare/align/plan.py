"""The plan for one link, and the classifier that applies it to each packet.

The other modules decide for whole host pairs, from samples. The second pass must decide for every
packet, at the speed of reading. So the plan becomes one rule for each counted interface pair, which
native/classify.h looks up: its direction, whether it is judged, how many copies of each packet to
expect, and the least TTL that can cross. A packet is judged in at most one direction. Each rule
counts its packets as inside the overlap, outside it or expiring; the rest were copies.
"""

from dataclasses import dataclass

import numpy as np

from pqm.compare import _passes
from pqm.compare.align.direction import router_hops
from pqm.compare.align.duplicates import repeats
from pqm.compare.align.matching import SIDES, Pairing, pair
from pqm.compare.align.overlap import Overlap, find_overlap
from pqm.compare.align.selection import Selection, Treatment, cross
from pqm.compare.arrays import Mask, Numbers, Rows
from pqm.compare.options import Options
from pqm.compare.read.scan import FileScan
from pqm.packets.identity import Batch
from pqm.sketch.hashing import PacketHasher

_MAX_TTL = 255

# As in native/classify.h.
ROUTE = np.dtype(
    [
        ("key", "<u8"),
        ("reverse", "?"),
        ("judged", "?"),
        ("min_ttl", "u1"),
        ("copies", "u1"),
        ("unused", "V4"),
        *((name, "<u8") for name in ("inside", "payload", "outside", "expiring")),
    ]
)


@dataclass(frozen=True, slots=True)
class Plan:
    pairing: Pairing
    crossing: Selection
    spans: tuple[Overlap, ...]  # by side
    copies: tuple[Numbers, ...]  # by side and view: how often the capture holds each packet

    def place_samples(self, side: int) -> tuple[Numbers, Numbers]:
        """For each sample: its direction, or 0 unless judged; and whether it lies before (-1),
        within (0) or after (+1) the span.
        """
        lanes, times = self.pairing.sample_lanes(side), self.pairing.sampled[side].rows["first"]
        ways = self.crossing.directions[lanes]
        start, end = np.array(self.spans[side].windows)[(ways < 0).astype(np.int64)].T
        judged = self.crossing.fates[lanes] == Treatment.JUDGED
        return ways * judged, (times > end).astype(np.int64) - (times < start)


def plan_link(first: FileScan, second: FileScan, options: Options, timed: bool) -> Plan:
    pairing = pair(first, second, options.nat)
    crossing = cross(pairing, options, timed)
    spans = tuple(find_overlap(pairing, crossing.directions, side) for side in SIDES)
    return Plan(pairing, crossing, spans, _copies(pairing))


def _copies(pairing: Pairing) -> tuple[Numbers, ...]:
    """Repeats are the capture's doing unless the other end has as many, and no such cause."""
    found = [repeats(survey) for survey in pairing.surveys]
    real = [
        pairing.highest(side, times * (~artefact & pairing.counted[side]))
        for side, (times, artefact) in enumerate(found)
    ]
    return tuple(
        np.where(artefact & (times != real[1 - side][pairing.lanes[side]]), times, 1)
        for side, (times, artefact) in enumerate(found)
    )


class Classifier:
    """One end of one link. It has a rule for each counted view, in order."""

    def __init__(self, plan: Plan, side: int) -> None:
        pairing, crossing, span = plan.pairing, plan.crossing, plan.spans[side]
        views, counted = pairing.surveys[side].views, pairing.counted[side]
        lanes = pairing.lanes[side][counted]
        routes = np.zeros(len(lanes), ROUTE)
        routes["key"] = views["key"][counted]
        routes["reverse"] = crossing.directions[lanes] < 0
        routes["judged"] = (crossing.fates[lanes] == Treatment.JUDGED) & ~views["incomplete"][
            counted
        ]
        routes["copies"] = plan.copies[side][counted]
        # Traceroute's probes die on the way by design.
        hops = router_hops(pairing, crossing.directions)[lanes]
        doomed = (routes["reverse"] == side) & (hops > 0) & routes["judged"]
        routes["min_ttl"] = np.minimum(hops + 1, _MAX_TTL) * doomed
        self._state = _passes.open_router(routes, span.witnesses, *span.windows)

    def sort(self, batch: Batch, hasher: PacketHasher) -> Mask:
        """Which packets are judged forward, and which in reverse."""
        masks = np.zeros((2, len(batch)), bool)
        done = _passes.route(self._state, batch.records, 0, None, masks)
        if done < len(batch):
            _passes.route(self._state, batch.records, done, hasher.tokens(batch), masks)
        return masks

    def counts(self) -> Rows:
        return np.frombuffer(_passes.routed(self._state), ROUTE)
