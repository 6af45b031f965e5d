"""Matches traffic that left one path with traffic that is new on another."""

import math
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

from pqm.flows.changes.baseline import Trend
from pqm.similarity.mix import FlowMix, movement

Measure: TypeAlias = Literal["flows", "bytes"]
Shelf: TypeAlias = tuple[str | None, str | None]

SHELF_LENGTH = 16
_LEAST_LEFT = 0.15
_LEAST_ARRIVED = 0.2
_BY_CHANCE = 0.05  # that one sample of a mix seems to have arrived
_SURPRISE = math.log(1e9)
_PATIENCE = 4  # intervals for which a departure is looked for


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
    """The latest departures, shelved by their paths' two ends, by each end, and all together.

    A path is compared only with its own four shelves. So the work for one report is bounded however
    many paths change at once, and the likeliest partners are not crowded out by strangers.
    """

    def __init__(self) -> None:
        self._shelves: dict[Shelf, OrderedDict[str, Departure]] = {}

    def note(self, path: str, points: Sequence[str], hop: int, trend: Trend, step: float) -> bool:
        """Shelve what left this point, if enough did."""
        before, after = trend.earlier, trend.past[-1]
        mixes = (before.mix, after.mix)
        if all(movement(mixes, mixes, by).left < _LEAST_LEFT for by in ("flows", "bytes")):
            return False
        departure = Departure(path, points[hop], *mixes, before.ended, after.ended, step)
        for name in _shelves_of(points):
            shelf = self._shelves.setdefault(name, OrderedDict())
            # A move shows for several intervals. Keep its first sign until every path that ends
            # its intervals at another moment has had a report to compare with it.
            if path not in shelf or shelf[path].ended < departure.ended - 1.5 * step:
                shelf[path] = departure
            shelf.move_to_end(path)
            if len(shelf) > SHELF_LENGTH:
                shelf.popitem(last=False)
        return True

    def arrivals(self, path: str, points: Sequence[str], trend: Trend) -> Iterator[Arrival]:
        """What has left other paths and is new in this trend."""
        now = trend.past[-1]
        shelves = (self._shelves.get(name) for name in _shelves_of(points))
        others = {d.path: d for shelf in shelves if shelf for d in shelf.values() if d.path != path}
        for departure in others.values():
            # Traffic that crosses both paths starts and ends on both together, so the times must
            # show that it was absent here while there, and present here once gone from there.
            late = (now.ended - departure.ended) / departure.interval
            if not -0.25 <= late <= _PATIENCE or now.mix.empty:
                continue
            before = trend.at(departure.since + departure.interval / 2)
            if before is not None and (arrival := _arrival(departure, before, now.mix)):
                yield arrival

    def forget(self, path: str, points: Sequence[str]) -> None:
        for name in _shelves_of(points):
            if (shelf := self._shelves.get(name)) and shelf.pop(path, None) and not shelf:
                del self._shelves[name]


def _shelves_of(points: Sequence[str]) -> tuple[Shelf, ...]:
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
