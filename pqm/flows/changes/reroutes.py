"""Matches traffic that left one path with traffic that is new on another.

When routing changes, flows vanish from one monitored path and appear on another, and the operator
should hear of one move. When a point's traffic thins, its mixes from before and after are kept as a
`Departure`, filed under the bands of its signature that it lost. Each later report of another path
makes a `Search` for the bands that it gained. The caller keeps the index, so that the two paths may
belong to different controllers, and a search costs the same however many paths have changed.

A shared band only makes a candidate. The mixes sample flows alike on every path, so the samples
that left one can be looked for in another. An `Arrival` needs enough traffic to have left, enough
of that to be new here, and so many samples that chance is ruled out. A path is never matched with
itself, and traffic that was on both paths all along is no arrival.

Agents of the first release send no signature. So departures are also filed in *groups*, by their
paths' ends, and a search takes the latest few of each group where either side lacks a signature.
"""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, TypeAlias

from pqm.flows.changes.baseline import Moment
from pqm.similarity.mix import FlowMix, movement

Measure: TypeAlias = Literal["flows", "bytes"]
_MEASURES: tuple[Measure, ...] = ("flows", "bytes")

GROUP_SIZE = 16  # departures taken from each group, which bounds the work for one report
SEARCH_INTERVALS = 4  # for which one is looked for: routing must settle, and the other path report
_LEAST_LEFT = 0.15  # of a point's traffic; less is hard to tell from flows that simply end
_BY_CHANCE = 0.05  # that one sample seems to have arrived; `Movement.arrived` gives up to 0.04
_LEAST_ARRIVED = 0.2  # of what left: four times chance, yet a move split over paths still shows
_SURPRISE = math.log(1e9)  # odds against chance; long, as every report tries many departures
_EARLY = 0.25  # intervals by which a report may end before a departure, as paths are not in step


@dataclass(frozen=True, slots=True)
class Departure:
    path: str
    point: str
    before: FlowMix
    after: FlowMix
    since: float  # when the interval of `before` ended
    ended: float
    interval: float
    keys: Sequence[int] = ()  # to file it under: its bands and its groups


@dataclass(frozen=True, slots=True)
class Arrival:
    departure: Departure
    measure: Measure
    share: float  # of the traffic that the first path had


def departure_between(
    path: str, points: tuple[str, ...], hop: int, before: Moment, after: Moment, interval: float
) -> Departure | None:
    """What left this point, if enough did."""
    mixes = (before.mix, after.mix)
    if all(movement(mixes, mixes, by).left < _LEAST_LEFT for by in _MEASURES):
        return None
    keys = list(_groups(points, "all"))
    if before.signature and after.signature:
        keys += before.signature.narrow_bands([after.signature]).tolist()
    else:
        keys += _groups(points, "unsigned")
    return Departure(path, points[hop], *mixes, before.ended, after.ended, interval, keys)


@dataclass(frozen=True, slots=True)
class Search:
    """For the departures that could explain what is new at a point."""

    path: str
    points: tuple[str, ...]
    past: tuple[Moment, ...]  # the present one is the last

    def bands(self) -> list[int]:
        *earlier, now = self.past
        if now.signature is None:
            return []
        signatures = [then.signature for then in earlier if then.signature]
        bands: list[int] = now.signature.narrow_bands(signatures).tolist()
        return bands

    def groups(self) -> tuple[int, ...]:
        """Paths with the same two ends are the likeliest partners, so those are always tried."""
        every = _groups(self.points, "all")
        if self.past[-1].signature is None:
            return every
        return every[0], *_groups(self.points, "unsigned")[1:]

    def is_timely(self, ended: float, interval: float) -> bool:
        """Whether a departure of that time is worth testing."""
        return -_EARLY <= (self.past[-1].ended - ended) / interval <= SEARCH_INTERVALS

    def arrival(self, departure: Departure) -> Arrival | None:
        # Traffic that crosses both paths starts and ends on both together, so the times must
        # show that it was absent here while there, and present here once gone from there.
        if departure.path == self.path or not self.is_timely(departure.ended, departure.interval):
            return None
        latest = departure.since + departure.interval / 2
        before = next((then for then in reversed(self.past) if then.ended <= latest), None)
        return _arrival(departure, before.mix, self.past[-1].mix) if before else None


@lru_cache(maxsize=1 << 15)
def _groups(points: tuple[str, ...], of: Literal["all", "unsigned"]) -> tuple[int, ...]:
    """The keys for both ends, for each end, and for any path. Unlike bands, they are negative."""
    first, last = points[0], points[-1]
    names = (repr((of, *ends)) for ends in ((first, last), (first, 0), (0, last), (0, 0)))
    return tuple(~int.from_bytes(hashlib.sha256(name.encode()).digest()[:7]) for name in names)


def _arrival(departure: Departure, before: FlowMix, after: FlowMix) -> Arrival | None:
    for measure in _MEASURES:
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
