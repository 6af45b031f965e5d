"""The source's watch list: who has been losing everything, and for how long.

The problem: a black hole shows only over several intervals, each try may be a new flow, and only
the source knows which flows belong to a port, host or prefix, and how many packets they sent.

The method: every group (groups.py) of a flow that lost all its packets on a link goes on that
link's list, and leaves it as soon as one packet of any of its flows crosses. Groups that tried in
two intervals are reported, and detector.py decides. Flows that go on sending packets larger than
any that crossed are followed likewise. Where the table does not tell each flow's loss, a group
gathers odds (odds.py), and is reported once they are high enough.

What always holds: a link's list rests on the tables of the source and of the link's own two ends.
A packet that only slipped into the interval before or after has crossed.
"""

import heapq
import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from pqm.findings.flow_losses import NO_GROUP, FlowLosses, Flows, at_most_reached, group_of
from pqm.findings.odds import Odds, of_known, weigh
from pqm.findings.suspects import (
    LONGEST_WAIT,
    MOST_GROUPS,
    MOST_PACKETS,
    MOST_TRIES,
    DeadGroup,
    Oversize,
    Suspects,
)
from pqm.flows.sizes import LargestPackets, Sizes
from pqm.flows.summary import FlowTable

_MOST_WATCHED = 4096  # groups, and oversize flows, for each link
_MOST_NEW = 1024  # groups in one interval; those that lost most come first
_PROBE_TTL = 30  # as far as traceroute goes. Its packets are meant to expire
# With fewer tries, a group is forgotten if its fate in some interval is unknown. Otherwise a router
# could withhold all intervals but those in which chance took the group's packets.
_SETTLED_TRIES = 6
_HANDSHAKE = 2  # intervals by which a flow's small packets may come before its first large one
_FILTER = 1 << 16  # cells of the table that spares most labels a search


@dataclass(slots=True)
class _Watched:
    kind: int
    example: NDArray[np.void]  # one of its flows
    labels: list[int]  # of that flow
    since: int
    tries: list[tuple[int, int]]
    packets: int = 0
    odds: Odds = field(default_factory=Odds)
    weight: float = 0.0  # its log odds, unbounded: in proportion to `packets` where those are known

    @property
    def rank(self) -> tuple[float, int]:
        """Where losses are uncertain, a wider group must outweigh a narrower by more than noise."""
        return self.kind * bool(self.odds.variance) - self.weight, self.kind


class LinkWatch:
    """For one link or stretch. `interval` is in seconds."""

    def __init__(self, interval: float, nat: bool = False) -> None:
        self._patience, self._nat = math.ceil(LONGEST_WAIT / interval) + 1, nat
        self._groups: dict[int, _Watched] = {}  # by label
        self._oversize: dict[tuple[int, int], tuple[int, int, Oversize]] = {}  # by flow and size
        self._number = -1
        # Of the interval before: the ids that gained, and the dead flows' ids and labels.
        self._early: tuple[FlowTable, NDArray[np.uint64]] | None = None
        self._dead: tuple[NDArray[np.uint64], NDArray[np.uint64]] | None = None
        self._all_lost = np.empty(0, np.bool)
        # For the last intervals: the largest packet that crossed, and the flows that did.
        self._crossed: deque[tuple[int, NDArray[np.uint64]]] = deque(maxlen=_HANDSHAKE)

    @property
    def is_empty(self) -> bool:
        return not (self._groups or self._oversize)

    def dead_groups(
        self, number: int, flows: Flows, reached: NDArray[np.int64], difference: FlowTable
    ) -> tuple[DeadGroup, ...]:
        """`reached` is each flow's packets at the near end, and `number` the interval's."""
        self._forget(number)
        losses = FlowLosses.of(flows, difference)
        crossed = reached > losses.lost
        if self._early and len(self._early[1]):
            crossed |= np.isin(self._early[0].short_ids(flows.rows["id"]), self._early[1])
        if self._dead:
            late = np.isin(difference.short_ids(self._dead[0]), losses.gained)
            self._strike(self._dead[1][:, late])
        self._all_lost = (reached > 0) & ~crossed
        dead = np.flatnonzero(self._all_lost & (flows.rows["ttl"] > _PROBE_TTL))
        self._early = difference, losses.gained
        self._dead = (flows.rows["id"][dead], flows.labels[:, dead]) if len(dead) else None
        weights = of_known(reached[dead])
        if not (losses.complete or self._nat):  # translated flows fill cells as lost ones do
            unknown = np.flatnonzero(crossed & (losses.lost == 0))
            more = weigh(difference, flows.rows["id"][unknown], reached[unknown])
            possible = np.isfinite(more[0])
            crossed[unknown[possible]] = False
            possible &= flows.rows["ttl"][unknown] > _PROBE_TTL
            dead, weights = np.r_[dead, unknown[possible]], np.c_[weights, more[:, possible]]
            order = np.argsort(-weights[0], kind="stable")  # a group's example is its likeliest
            dead, weights = dead[order], weights[:, order]
        if len(dead) or self._groups:
            alive = flows.labels[:, crossed].ravel()
            self._strike(alive)
            translated = losses.strangers if self._nat else 0
            self._note(flows, dead, np.vstack([reached[dead], weights]), alive, translated)
        return self._report()

    def oversize(
        self, flows: Flows, largest: LargestPackets, near: Sizes, far: Sizes
    ) -> Oversize | None:
        """Call it after `dead_groups`. Gives the flow that has tried for longest."""
        watched = self._oversize = {
            key: entry
            for key, entry in self._oversize.items()
            if key[1] > far.largest and self._number - entry[0] <= self._patience
        }
        fragments = sum(far.fragmented.values()) > sum(near.fragmented.values())
        too_large = (
            largest.over(far.largest, flows.rows["id"]) if near.largest > far.largest else []
        )
        for at, size, first, last in too_large:
            row = flows.rows[at]
            may_be_fragmented = fragments and row["version"] == 4 and not row["ip_flags"]
            if size > near.largest or may_be_fragmented or row["ttl"] <= _PROBE_TTL:
                continue
            key = int(row["id"]), size
            _, start, before = watched.get(key, (0, first, Oversize(size, 0.0, False)))
            passed = row["bytes"] < size * flows.sent[at] and (self._nat or not self._all_lost[at])
            if key not in watched and not passed:
                passed = any(most < size and row["id"] in ids for most, ids in self._crossed)
            now = Oversize(size, (last - start) / 1e9, bool(passed or before.smaller_passed))
            watched[key] = self._number, start, now
        self._crossed.append((far.largest, flows.rows["id"][~self._all_lost]))
        if len(watched) > _MOST_WATCHED:
            kept = heapq.nlargest(
                _MOST_WATCHED, watched.items(), lambda e: (e[1][2].seconds, e[1][0])
            )
            self._oversize = dict(kept)
        trying = [entry[2] for entry in watched.values() if entry[2].seconds > 0]
        if not trying:
            return None
        longest = max(trying, key=lambda each: each.seconds)
        return replace(longest, smaller_passed=any(each.smaller_passed for each in trying))

    def _forget(self, number: int) -> None:
        missed = number != self._number + 1
        self._groups = {
            label: group
            for label, group in self._groups.items()
            if 0 < number - group.tries[-1][0] <= self._patience
            and not (missed and len(group.tries) < _SETTLED_TRIES)
        }
        if missed:
            self._early = self._dead = None
        self._number = number

    def _strike(self, alive: NDArray[np.uint64]) -> None:
        watched = np.fromiter(self._groups, np.uint64)
        for label in watched[_among(watched, alive.ravel())].tolist():
            del self._groups[label]

    def _note(
        self,
        flows: Flows,
        dead: NDArray[np.intp],
        figures: NDArray[np.float64],
        alive: NDArray[np.uint64],
        translated: int,
    ) -> None:
        """`figures` has the packets of the flows that may be `dead`, and then their odds' fields.

        A group that lost no more than `translated` may just have got other addresses.
        """
        number, every = self._number, flows.labels[:, dead]
        labels, first, places = np.unique(every.ravel(), return_index=True, return_inverse=True)
        sums = np.array([np.bincount(places, np.tile(row, len(every))) for row in figures])
        lost = sums[0].clip(max=MOST_PACKETS).astype(np.int64)
        wanted = np.flatnonzero((labels != NO_GROUP) & (lost > translated) & ~_among(labels, alive))
        known = np.isin(labels[wanted], np.fromiter(self._groups, np.uint64))
        new = wanted[~known & (sums[1, wanted] > 0)]
        new = new[np.argsort(-lost[new], kind="stable")[:_MOST_NEW]]
        for at in (*wanted[known].tolist(), *new.tolist()):
            kind, flow = divmod(int(first[at]), len(dead))
            if (group := self._groups.get(int(labels[at]))) is None:
                example = flows.rows[dead[flow] : dead[flow] + 1].copy()
                group = _Watched(kind, example, every[:, flow].tolist(), number, [])
                self._groups[int(labels[at])] = group
            group.tries = [*group.tries[1 - MOST_TRIES :], (number, int(lost[at]))]
            group.packets = min(group.packets + int(lost[at]), MOST_PACKETS)
            group.odds = group.odds.then(Odds(*sums[1:, at].tolist()))
            group.weight += float(sums[1, at])
            if group.odds.is_refuted:
                del self._groups[int(labels[at])]
        if len(self._groups) > _MOST_WATCHED:
            ranked = sorted(self._groups.items(), key=lambda e: (len(e[1].tries), e[1].tries[-1]))
            self._groups = dict(ranked[-_MOST_WATCHED:])

    def _report(self) -> tuple[DeadGroup, ...]:
        """The largest first, among equals the narrowest, and none that another one tells of."""
        trying = [e for e in self._groups.items() if len(e[1].tries) > 1 and e[1].odds.is_sure]
        trying.sort(key=lambda entry: entry[1].rank)
        told: dict[int, DeadGroup] = {}
        for label, each in trying:
            if len(told) < MOST_GROUPS and told.keys().isdisjoint(each.labels):
                size = int(each.example["bytes"][0] // each.example["packets"][0])
                group = group_of(each.example, each.kind)
                told[label] = DeadGroup(group, each.since, each.packets, tuple(each.tries), size)
        return tuple(told.values())


class PathWatch:
    """Watches between each two points that told of their flows, and between the path's ends.

    The last is for a router that hides a black hole by claiming that half of the packets came.
    """

    def __init__(self, interval: float, nat: bool = False) -> None:
        self._interval, self._nat = interval, nat
        self._links: dict[tuple[int, int], LinkWatch] = {}

    @property
    def is_empty(self) -> bool:
        """Whether nobody is watched, so that an interval without packets can be skipped."""
        return all(link.is_empty for link in self._links.values())

    def skip(self) -> tuple[Suspects, ...]:
        return tuple(Suspects(ends, 0, (), None) for ends in sorted(self._links))

    def observe(
        self,
        number: int,
        rows: NDArray[np.void],
        largest: LargestPackets,
        tables: Sequence[FlowTable | None],
        sizes: Sequence[Sizes | None],
    ) -> tuple[Suspects, ...]:
        """`rows` are the source's flows. `tables` and `sizes` go by hop, the source's first."""
        flows, known = Flows(rows), {hop: table for hop, table in enumerate(tables) if table}
        stretches = set(pairwise(known)) | set(pairwise(hop for hop in known if sizes[hop]))
        if (last := len(tables) - 1) in known:
            stretches.add((0, last))
        found = []
        for near, far in sorted(stretches):
            watch = self._links.setdefault((near, far), LinkWatch(self._interval, self._nat))
            reached = at_most_reached(flows, known[0] - known[near])
            dead = watch.dead_groups(number, flows, reached, known[near] - known[far])
            before, after = sizes[near], sizes[far]
            oversize = watch.oversize(flows, largest, before, after) if before and after else None
            found.append(Suspects((near, far), len(rows), dead, oversize))
        return tuple(found)


def _among(few: NDArray[np.uint64], many: NDArray[np.uint64]) -> NDArray[np.bool]:
    marked = np.zeros(_FILTER, np.bool)
    marked[few.astype(np.uint16)] = True
    return np.isin(few, many[marked[many.astype(np.uint16)]])
