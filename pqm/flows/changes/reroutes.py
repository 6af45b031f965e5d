"""Matches traffic that left one path with traffic that is new on another.

When routing changes, flows vanish from one monitored path and appear on another, and the operator
should hear of one move. When a point's traffic thins, its mixes from before and after are kept as a
`Departure`. Each later report of another path is tested against recent departures. Mixes sample
flows alike on every path, so the samples that left one mix can be looked for in another. An
`Arrival` needs enough traffic to have left, enough of that to be new here, and so many samples that
chance is ruled out.

A path is never matched with itself, and traffic that was on both paths all along is no arrival. One
report is tested against at most 4 * GROUP_SIZE departures, however many paths there are.
"""

import math
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

from pqm.flows.changes.baseline import Trend
from pqm.similarity.mix import FlowMix, movement

Measure: TypeAlias = Literal["flows", "bytes"]
Ends: TypeAlias = tuple[str | None, str | None]  # a path's first and last points; None is any

GROUP_SIZE = 16  # departures kept in each group, which bounds the work for one report
_LEAST_LEFT = 0.15  # of a point's traffic; less is hard to tell from flows that simply end
_BY_CHANCE = 0.05  # that one sample seems to have arrived; `Movement.arrived` gives up to 0.04
_LEAST_ARRIVED = 0.2  # of what left: four times chance, yet a move split over paths still shows
_SURPRISE = math.log(1e9)  # odds against chance; long, as every report tries many departures
# How long a departure is looked for: time for routing to settle and the other path to report.
_SEARCH_INTERVALS = 4
_EARLY = 0.25  # intervals by which a report may end before a departure, as paths are not in step
# A move shows for several intervals. Its first sign is kept for this many, until every path that
# ends its intervals at another moment has had a report to compare with it.
_KEEP_FIRST = 1.5


@dataclass(frozen=True, slots=True)
class Departure:
    path: str
    point: str
    before: FlowMix
    after: FlowMix
    since: float  # when the interval of `before` ended
    ended: float
    interval: float


@dataclass(frozen=True, slots=True)
class Arrival:
    departure: Departure
    measure: Measure
    share: float  # of the traffic that the first path had


class Departures:
    """The latest departures, grouped by their paths' two ends, by each end, and all together.

    A path is compared only with its own four groups. So the work for one report is bounded however
    many paths change at once, and the likeliest partners are not crowded out by unrelated paths.
    """

    def __init__(self) -> None:
        self._groups: dict[Ends, OrderedDict[str, Departure]] = {}

    def note(self, path: str, points: Sequence[str], hop: int, trend: Trend, step: float) -> bool:
        """Record what left this point, if enough did."""
        before, after = trend.earlier, trend.past[-1]
        mixes = (before.mix, after.mix)
        if all(movement(mixes, mixes, by).left < _LEAST_LEFT for by in ("flows", "bytes")):
            return False
        departure = Departure(path, points[hop], *mixes, before.ended, after.ended, step)
        for name in _groups_of(points):
            group = self._groups.setdefault(name, OrderedDict())
            if path not in group or group[path].ended < departure.ended - _KEEP_FIRST * step:
                group[path] = departure
            group.move_to_end(path)
            if len(group) > GROUP_SIZE:
                group.popitem(last=False)
        return True

    def arrivals(self, path: str, points: Sequence[str], trend: Trend) -> Iterator[Arrival]:
        """What has left other paths and is new in this trend."""
        now = trend.past[-1]
        groups = (self._groups.get(name) for name in _groups_of(points))
        others = {d.path: d for group in groups if group for d in group.values() if d.path != path}
        for departure in others.values():
            # Traffic that crosses both paths starts and ends on both together, so the times must
            # show that it was absent here while there, and present here once gone from there.
            late = (now.ended - departure.ended) / departure.interval
            if not -_EARLY <= late <= _SEARCH_INTERVALS or now.mix.empty:
                continue
            before = trend.at(departure.since + departure.interval / 2)
            if before is not None and (arrival := _arrival(departure, before, now.mix)):
                yield arrival

    def forget(self, path: str, points: Sequence[str]) -> None:
        for name in _groups_of(points):
            if (group := self._groups.get(name)) and group.pop(path, None) and not group:
                del self._groups[name]


def _groups_of(points: Sequence[str]) -> tuple[Ends, ...]:
    first, last = points[0], points[-1]
    return (first, last), (first, None), (None, last), (None, None)


def _arrival(departure: Departure, before: FlowMix, after: FlowMix) -> Arrival | None:
    measures: tuple[Measure, ...] = ("flows", "bytes")
    for measure in measures:
        moved = movement((departure.before, departure.after), (before, after), measure)
        if (
            moved.left >= _LEAST_LEFT
            and moved.arrived >= _LEAST_ARRIVED
            and moved.samples * _divergence(moved.arrived) >= _SURPRISE
        ):
            return Arrival(departure, measure, moved.left * moved.arrived)
    return None


def _divergence(share: float) -> float:
    """Chernoff's exponent, for each sample, against so many arriving by chance."""
    rest = (1 - share) * math.log((1 - share) / (1 - _BY_CHANCE)) if share < 1 else 0.0
    return share * math.log(share / _BY_CHANCE) + rest
