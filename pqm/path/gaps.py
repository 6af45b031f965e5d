"""Counting the loss in intervals that no sketch measured, from the points' running totals.

For each point, a *gap* runs from the last interval in which it was sound to the next. Over a gap,
the source's total rises by what was sent and the point's by what arrived. What is short, less what
other verdicts have blamed already, was lost upstream of the point. The totals of the points between
then tell on which stretch. Packets that were only late are in a later total, and cancel.

Whether there was loss rests on the totals of the source and the point alone, so a liar between
them can only choose which of its own stretches is blamed. Two totals are never read at quite the
same packet: each reading has a *slack*, the most packets that may lie between, and a loss counts
only beyond the slack of both ends of its gap.
"""

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import msgspec
from msgspec.structs import replace

from pqm.judging.low_traffic import LowTrafficSum
from pqm.judging.measure import SIGMAS
from pqm.path.causes import ExpectedTotals
from pqm.path.sketches import Ends, Judged
from pqm.protocol.report import Report
from pqm.protocol.spec import PathSpec
from pqm.protocol.totals import Totals
from pqm.sketch.estimate import differing

# A gap is also tried from each of its last readings, or a long clean one would dilute a new loss.
_RECENT = 12


class Reading(msgspec.Struct, array_like=True, frozen=True):
    """Every point's totals at one cut. All tuples are by hop."""

    interval: int
    ended: float
    totals: tuple[Totals | None, ...]
    slack: tuple[float, ...]
    blamed: tuple[int, ...]  # lost packets that verdicts have put upstream of the point, so far
    overdue: dict[int, float]  # hops that got no marker, and how long after the cut they read
    expected: tuple[int, ...] = ()  # drops so far, by link; empty without `expected_drops`
    inside: tuple[int, ...] = ()  # how often the point has lain inside a blamed stretch

    def divides(self, start: "Reading", hop: int) -> bool:
        """Whether the point's totals tell how much of a loss lay before it.

        Not if it read them at some time after the cut. Nor if a stretch around it was blamed
        meanwhile, since nobody knows on which side of it those packets differed.
        """
        overdue = hop in self.overdue or hop in start.overdue
        return not overdue and self.inside[hop : hop + 1] == start.inside[hop : hop + 1]

    def time_of(self, hop: int) -> float:
        """When that point read its totals, by the source's clock."""
        return self.ended + self.overdue.get(hop, 0.0)

    def shortfall(self, start: "Reading", hop: int) -> int | None:
        """What has not been blamed of the packets that did not get there, or None if unknown.

        Expected drops are left out, up to what the stretch that they lie on is short of.
        """
        if (short := self._unblamed(start, hop)) is None or not (self.expected and start.expected):
            return short
        known = {h: s for h in range(hop + 1) if (s := self._unblamed(start, h)) is not None}
        for near, far in pairwise(known):
            expected = sum(self.expected[near:far]) - sum(start.expected[near:far])
            short -= min(expected, max(known[far] - known[near], 0))
        return short

    def _unblamed(self, start: "Reading", hop: int) -> int | None:
        sent, arrived = self.since(start, 0), self.since(start, hop)
        if sent is None or arrived is None:
            return None
        return sent - arrived - (self.blamed[hop] - start.blamed[hop])

    def since(self, start: "Reading", hop: int) -> int | None:
        old, new = start.totals[hop], self.totals[hop]
        return new.packets - old.packets if old and new and old.epoch == new.epoch else None


@dataclass(frozen=True, slots=True)
class GapLoss:
    ends: Ends
    sent: int
    missing: int
    threshold: float
    readings: Sequence[Reading]  # from the gap's start on; some between may be lacking


class _Memory(msgspec.Struct, array_like=True):
    readings: list[Reading]
    starts: list[int | None]  # places among the readings


class GapCounter:
    def __init__(self, spec: PathSpec) -> None:
        self._spec = spec
        hops = range(len(spec.points))
        self._sums = [LowTrafficSum(spec.guarantee, True, max(links, 1)) for links in hops]
        self._starts: list[Reading | None] = [None for _ in hops]
        self._recent: deque[Reading] = deque(maxlen=_RECENT)
        self._blamed = [0 for _ in hops]
        self._inside = [0 for _ in hops]
        self._expected = ExpectedTotals(spec)

    def remember(self) -> bytes:
        """What another counter needs, to carry on from here."""
        kept = list({id(r): r for r in (*self._starts, *list(self._recent)[-1:]) if r}.values())
        kept.sort(key=lambda reading: reading.interval)
        starts = [start and kept.index(start) for start in self._starts]
        return msgspec.msgpack.encode((kept, starts))

    def recall(self, memory: bytes) -> None:
        try:
            found = msgspec.msgpack.decode(memory, type=_Memory)
        except msgspec.DecodeError:
            return
        if found.readings and len(found.starts) == len(self._starts):
            never = tuple(self._inside)
            found.readings = [replace(r, inside=r.inside or never) for r in found.readings]
            self._starts = [None if at is None else found.readings[at] for at in found.starts]
            self._recent.append(found.readings[-1])
            self._blamed = list(found.readings[-1].blamed)
            self._inside = list(found.readings[-1].inside)
            self._expected.recall(found.readings[-1].totals, found.readings[-1].expected)

    def after_the_cut(self, report: Report, hop: int, offered: Sequence[Totals]) -> Totals | None:
        """The first of a point's totals that it surely read after the source's cut."""
        if (cut := self._cut_at(report, hop)) is None:
            return None
        later = (totals for totals in offered if totals.time >= cut + self._spec.margin * 1e9)
        return min(later, key=lambda totals: totals.time, default=None)

    def _cut_at(self, report: Report, hop: int) -> float | None:
        """When the source cut, by the point's clock."""
        start, source = self._starts[hop], report.layers[0].totals
        own, first = (start.totals[hop], start.totals[0]) if start else (None, None)
        if not (start and own and first and source):
            return None
        return own.time - start.overdue.get(hop, 0.0) * 1e9 + source.time - first.time

    def count(
        self,
        report: Report,
        judged: Judged,
        overdue: dict[int, Totals],
        is_outage: Callable[[GapLoss], bool],
    ) -> list[GapLoss]:
        """The losses over their threshold, and those under it that are outages."""
        for ends in judged.faulty():
            self._blame(ends, judged.verdicts[ends].missing - judged.verdicts[ends].unexpected)
        if not (report.layers[0].sketches and report.layers[0].totals):
            return []
        found: list[GapLoss] = []
        now, restarts = self._read(report, judged, overdue), {}
        for hop in range(1, len(self._starts)):
            start = self._starts[hop]
            if start is None or now.shortfall(start, hop) is None:
                if now.totals[hop] and hop not in overdue:
                    restarts[hop] = now.slack[hop]
                continue
            if loss := self._loss(hop, start, now, hop in judged.sound, found, is_outage):
                self._blame(loss.ends, loss.missing)
                now = replace(now, blamed=tuple(self._blamed), inside=tuple(self._inside))
                found.append(loss)
            if hop in judged.sound:
                restarts[hop] = now.slack[hop]
            elif loss and now.shortfall(start, hop) == 0:
                restarts[hop] = start.slack[hop]  # all is accounted for, so no error is added
        self._recent.append(now)
        if any(slack != now.slack[hop] for hop, slack in restarts.items()):
            now = replace(now, slack=tuple(restarts.get(h, s) for h, s in enumerate(now.slack)))
        for hop in restarts:
            self._starts[hop] = now
        return found

    def _blame(self, ends: Ends, lost: int) -> None:
        """Points inside a stretch may have been short of them, and must not count them again."""
        for hop in range(ends[0] + 1, len(self._blamed)):
            self._blamed[hop] += lost if hop >= ends[1] else max(lost, 0)
            self._inside[hop] += hop < ends[1]

    def _read(self, report: Report, judged: Judged, overdue: dict[int, Totals]) -> Reading:
        slack = []
        for point in judged.points:
            if point is None:  # then any packet in the source's margins may have slipped
                slack.append(differing(report.layers[0].sketches[0].margin))
            else:
                distance = point.distance
                noise = SIGMAS * math.sqrt(distance.cut_variance)
                slack.append(distance.slipped + max(noise, distance.masked))
        for hop, packets in judged.in_flight.items():
            slack[hop] += packets
        for hop, (point, layer) in enumerate(zip(judged.points, report.layers, strict=True)):
            if point and (layer.no_leading_margin or report.layers[0].no_leading_margin):
                # Slips at its first cut look like loss.
                slack[hop] += max(point.distance.packets - point.excused.packets, 0.0)
        totals = tuple(overdue.get(hop, layer.totals) for hop, layer in enumerate(report.layers))
        late = {
            hop: (read.time - (self._cut_at(report, hop) or 0)) / 1e9
            for hop, read in overdue.items()
        }
        figures = tuple(slack), tuple(self._blamed), late, self._expected.read(totals)
        return Reading(report.interval, report.ended, totals, *figures, tuple(self._inside))

    def _loss(
        self,
        hop: int,
        start: Reading,
        now: Reading,
        sound: bool,
        found: list[GapLoss],
        is_outage: Callable[[GapLoss], bool],
    ) -> GapLoss | None:
        between = [reading for reading in self._recent if reading.interval > start.interval]
        end, slack = now, now.slack[hop]
        if sound and start.interval == now.interval - 1 and hop not in start.overdue:
            return None  # no gap
        last = between[-1] if between else None
        if sound and last and last.interval == now.interval - 1 and _is_exact(last, hop):
            # This interval is judged already, and its sketch tells the slack of the cut before it.
            counted = tuple(
                blamed + sum(loss.missing for loss in found if loss.ends[0] < h)
                for h, blamed in enumerate(last.blamed)
            )
            end = replace(between.pop(), blamed=counted)
        for at, first in enumerate([start, *between]):
            short, sent = end.shortfall(first, hop), end.since(first, 0)
            if short is None or sent is None or (at and not _is_exact(first, hop)):
                continue
            sure = short - slack - first.slack[hop]
            if sure > 0:
                loss = self._place(hop, [first, *between[at:], end])
                if sure >= self._sums[hop].threshold(sent) or is_outage(loss):
                    return loss
        return None

    def _place(self, hop: int, readings: list[Reading]) -> GapLoss:
        """On the stretch that is furthest over its own threshold."""
        first, end = readings[0], readings[-1]
        hops = (h for h in range(hop + 1) if h == hop or end.divides(first, h))
        short = {h: s for h in hops if (s := end.shortfall(first, h)) is not None}
        packets = end.since(first, 0) or 0
        losses = [
            GapLoss(
                (near, far),
                max(end.since(first, near) or 0, 0),
                min(short[far] - short[near], short[hop]),
                self._sums[far - near].threshold(packets),
                readings,
            )
            for near, far in pairwise(short)
        ]
        return max(losses, key=lambda loss: loss.missing - loss.threshold)


def _is_exact(reading: Reading, hop: int) -> bool:
    return reading.totals[hop] is not None and hop not in reading.overdue
