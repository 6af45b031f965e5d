"""The plan for one link, and the classifier that applies it to each packet.

The other modules decide for whole host pairs, from samples. The second pass must decide for every
packet, at the speed of reading. So the plan becomes one rule for each counted interface pair, which
native/classify.h looks up: its direction, whether it is judged, how many copies of each packet to
expect, and the least TTL that can cross. A packet is judged in at most one direction. Each rule
counts its packets as inside the overlap, outside it or expiring; the rest were copies.
"""

from dataclasses import dataclass
from enum import IntFlag

import numpy as np
from numpy.typing import NDArray

from pqm.compare import _passes
from pqm.compare.align.direction import router_hops
from pqm.compare.align.duplicates import repeats
from pqm.compare.align.matching import SIDES, Matching, match_scans
from pqm.compare.align.mirrors import mirror_copies
from pqm.compare.align.overlap import Overlap, find_overlap
from pqm.compare.align.selection import Selection, Treatment, select_host_pairs
from pqm.compare.arrays import Mask, Numbers, Rows
from pqm.compare.options import Options
from pqm.compare.read.scan import FileScan
from pqm.packets.identity import Batch
from pqm.sketch.hashing import PacketHasher

_MAX_TTL = 255

# As in native/classify.h.
RULE = np.dtype(
    [
        ("key", "<u8"),
        ("reverse", "?"),
        ("judged", "?"),
        ("min_ttl", "u1"),
        ("copies", "u1"),
        ("label", "u1"),
        ("unused", "V3"),
        *((name, "<u8") for name in ("inside", "payload", "outside", "expiring")),
        ("silence", "<i8"),
    ]
)


class Label(IntFlag):
    """What the classifier tells of a packet. A copy, or one whose TTL cannot cross, has none."""

    INSIDE = 1  # the overlap
    OUTSIDE = 2
    REVERSE = 4
    JUDGED = 8  # its host pair is
    UNANSWERED = 16  # its host pair is not judged: one end saw it, and neither saw a reply
    BOUND_ACROSS = 32  # and it is for a host or subnet that the link leads to
    GROUP = 64  # multicast that routers forward
    SUSPECT = 128  # its host pair is


@dataclass(frozen=True, slots=True)
class Plan:
    matching: Matching
    selection: Selection
    overlaps: tuple[Overlap, ...]  # by side
    copies: tuple[Numbers, ...]  # by side and interface pair: how often it holds each packet
    mirrored: tuple[int, ...]  # by side: the copies that a mirror port or the like made, or 0

    def place_samples(self, side: int) -> tuple[Numbers, Numbers]:
        """For each sample: its direction, or 0 unless judged; and whether it lies before (-1),
        within (0) or after (+1) the overlap.
        """
        host_pairs, times = (
            self.matching.sample_host_pairs(side),
            self.matching.sampled[side].rows["first"],
        )
        ways = self.selection.directions[host_pairs]
        start, end = np.array(self.overlaps[side].windows)[(ways < 0).astype(np.int64)].T
        judged = self.selection.treatments[host_pairs] == Treatment.JUDGED
        return ways * judged, (times > end).astype(np.int64) - (times < start)


def plan_link(
    first: FileScan,
    second: FileScan,
    options: Options,
    timed: bool,
    mirror: tuple[bool, bool] = (False, False),
) -> Plan:
    """`mirror` tells the ends that their other link shows to hold copies."""
    matching = match_scans(first, second, options.nat)
    selection = select_host_pairs(matching, options, timed)
    overlaps = tuple(find_overlap(matching, selection.directions, side) for side in SIDES)
    copies, mirrored = mirror_copies(matching, selection.directions, _copies(matching), mirror)
    return Plan(matching, selection, overlaps, copies, mirrored)


def _copies(matching: Matching) -> tuple[Numbers, ...]:
    """Repeats are the capture's doing unless the other end has as many, and no such cause."""
    found = [repeats(scan) for scan in matching.scans]
    real = [
        matching.highest(side, times * (~artefact & matching.counted[side]))
        for side, (times, artefact) in enumerate(found)
    ]
    return tuple(
        np.where(artefact & (times != real[1 - side][matching.host_pairs[side]]), times, 1)
        for side, (times, artefact) in enumerate(found)
    )


class Classifier:
    """One end of one link. It has a rule for each counted interface pair, in order."""

    def __init__(self, plan: Plan, side: int) -> None:
        matching, selection, overlap = plan.matching, plan.selection, plan.overlaps[side]
        iface_pairs, counted = matching.scans[side].iface_pairs, matching.counted[side]
        host_pairs = matching.host_pairs[side][counted]
        rules = np.zeros(len(host_pairs), RULE)
        rules["key"] = iface_pairs["key"][counted]
        rules["reverse"] = selection.directions[host_pairs] < 0
        rules["judged"] = (selection.treatments[host_pairs] == Treatment.JUDGED) & ~iface_pairs[
            "incomplete"
        ][counted]
        rules["copies"] = plan.copies[side][counted]
        one_end = np.isin(selection.treatments, (Treatment.ELSEWHERE, Treatment.SUSPECT))
        rules["label"] = (
            rules["reverse"] * Label.REVERSE
            + rules["judged"] * Label.JUDGED
            + (one_end & selection.unanswered)[host_pairs] * Label.UNANSWERED
            + (one_end & selection.bound_across)[host_pairs] * Label.BOUND_ACROSS
            + selection.groups[host_pairs] * Label.GROUP
            + (selection.treatments[host_pairs] == Treatment.SUSPECT) * Label.SUSPECT
        )
        # Traceroute's probes die on the way by design.
        hops = router_hops(matching, selection.directions)[host_pairs]
        may_expire = (rules["reverse"] == side) & (hops > 0) & rules["judged"]
        rules["min_ttl"] = np.minimum(hops + 1, _MAX_TTL) * may_expire
        self._state = _passes.open_classifier(rules, overlap.edge_packets, *overlap.windows)

    def classify(self, batch: Batch, hasher: PacketHasher) -> Mask:
        """Which packets are judged forward, and which in reverse."""
        return self._run(batch, hasher)[:2].view(bool)

    def labels(self, batch: Batch, hasher: PacketHasher) -> NDArray[np.uint8]:
        labels: NDArray[np.uint8] = self._run(batch, hasher)[2]
        return labels

    def _run(self, batch: Batch, hasher: PacketHasher) -> NDArray[np.uint8]:
        masks = np.zeros((3, len(batch)), np.uint8)
        done = _passes.classify(self._state, batch.records, 0, None, masks)
        if done < len(batch):
            _passes.classify(self._state, batch.records, done, hasher.tokens(batch), masks)
        return masks

    def counts(self) -> Rows:
        return np.frombuffer(_passes.rule_counts(self._state), RULE)
