"""Each point's traffic against its own past: sharp shifts, and reroutes between paths.

A path can lose nothing and still carry quite different traffic from a minute ago, as after a
routing change. `ShiftWatch` takes the signatures and mixes in every report, and keeps a baseline
for each point (baseline.py). It says what left the path and what to search for among the departures
of other paths (reroutes.py), which the caller keeps. It turns what is found into events for the
operator, and never changes a verdict.

One change shows at several points and for several intervals, but gives one event: a shift for the
path, at the first point that saw it, or a reroute for the pair of paths. A path starts afresh when
its points change, its time goes backwards, or its reports stop for long.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Literal

from pqm.flows.changes.baseline import RECENT, Moment, Trend
from pqm.flows.changes.reroutes import Arrival, Departure, Search, departure_between
from pqm.flows.changes.sightings import Sighting, is_worth_keeping
from pqm.flows.changes.signature import Signature
from pqm.similarity.mix import FlowMix

_LONGEST_GAP = 6  # intervals without a report, after which the past is no longer recent
_ONE_REROUTE = 2 * RECENT + 2  # intervals over which one move keeps showing
# A move shows for several intervals, and its first sign is the best. So a departure is followed by
# another only after this many.
_DEPARTURE_GAP = 1.5
# The share that moved comes from a sample, so the text gives it roughly.
_NEARLY_ALL = 0.9
_SHARE_STEPS = 20  # to the nearest 5%


@dataclass(frozen=True, slots=True)
class MixEvent:
    kind: Literal["shift", "reroute"]
    path: str  # of a reroute: the path that the traffic left
    text: str
    point: str
    to_path: str = ""


@dataclass(frozen=True, slots=True)
class Observation:
    like_past: tuple[float | None, ...]  # "same flows" for each point; None without a past or a mix
    events: tuple[MixEvent, ...]  # shifts
    departure: Departure | None = None
    search: Search | None = None
    sighting: Sighting | None = None


@dataclass(slots=True)
class _Watched:
    points: tuple[str, ...]
    trends: list[Trend]
    ended: float
    step: float = 0.0  # the time between its last two reports
    intervals: int = 0
    shifted_at: int = -RECENT - 1
    departed_at: float = -_DEPARTURE_GAP
    sighted: Sighting | None = None
    told: dict[str, int] = field(default_factory=dict)  # when traffic last came from each path


class ShiftWatch:
    """One for all paths. Feed it each path's reports once and in order."""

    def __init__(self) -> None:
        self._paths: dict[str, _Watched] = {}

    def observe(
        self,
        path: str,
        points: Sequence[str],
        ended: float,
        mixes: Sequence[FlowMix | None],
        packets: Sequence[int],
        signatures: Sequence[Signature | None] = (),
    ) -> Observation:
        """A point that did not see the whole interval has None for its mix."""
        watched = self._advance(path, tuple(points), ended)
        seen: dict[int, Trend] = {}
        for hop, (trend, mix, count) in enumerate(zip(watched.trends, mixes, packets, strict=True)):
            if mix is not None:
                trend.add(Moment(ended, mix, count, signatures[hop] if signatures else None))
                seen[hop] = trend
        return Observation(
            tuple(seen[hop].like_past if hop in seen else None for hop in range(len(points))),
            tuple(_shifts(path, watched, seen)),
            _departure(path, watched, seen),
            _search(path, watched, seen),
            _sighting(path, watched, seen),
        )

    def reroutes(self, search: Search, candidates: Iterable[Departure]) -> list[MixEvent]:
        """The moves that these departures show, and that have not been told yet."""
        if (watched := self._paths.get(search.path)) is None:
            return []
        now, events = watched.intervals, []
        watched.told = {name: at for name, at in watched.told.items() if now - at < _ONE_REROUTE}
        for origin in candidates:
            if origin.path not in watched.told and (arrival := search.arrival(origin)):
                watched.told[origin.path] = now
                text = _reroute_text(arrival, search.path)
                events.append(MixEvent("reroute", origin.path, text, origin.point, search.path))
        return events

    def forget(self, path: str) -> None:
        self._paths.pop(path, None)

    def _advance(self, path: str, points: tuple[str, ...], ended: float) -> _Watched:
        watched = self._paths.get(path)
        if watched and watched.points == points:
            step = ended - watched.ended
            if 0 < step <= _LONGEST_GAP * (watched.step or step):
                watched.ended, watched.step = ended, step
                watched.intervals += 1
                return watched
        watched = self._paths[path] = _Watched(points, [Trend() for _ in points], ended)
        return watched


def _departure(path: str, watched: _Watched, seen: dict[int, Trend]) -> Departure | None:
    """At the first point that enough traffic has left."""
    if watched.intervals - watched.departed_at < _DEPARTURE_GAP:
        return None
    for hop, trend in seen.items():
        if trend.thinned:
            moments = trend.earlier, trend.past[-1]
            if found := departure_between(path, watched.points, hop, *moments, watched.step):
                watched.departed_at = watched.intervals
                return found
    return None


def _search(path: str, watched: _Watched, seen: dict[int, Trend]) -> Search | None:
    """Wherever traffic joins a path, its last point sees it."""
    past = list(seen[max(seen)].past) if seen else []
    if len(past) < 2 or past[-1].mix.empty:
        return None
    return Search(path, watched.points, tuple(past))


def _sighting(path: str, watched: _Watched, seen: dict[int, Trend]) -> Sighting | None:
    """At the source, which is trusted, and sees the flows before any translation on the path."""
    if (trend := seen.get(0)) is None or trend.like_past is None:
        return None
    if (signature := trend.past[-1].signature) is None:
        return None
    now = Sighting(path, signature, watched.ended, watched.step)
    if trend.shift is None and not is_worth_keeping(now, trend.like_past, watched.sighted):
        return None
    watched.sighted = now
    return now


def _shifts(path: str, watched: _Watched, seen: dict[int, Trend]) -> Iterator[MixEvent]:
    """One event for the path, though every point downstream of the change sees it."""
    shifted = [(watched.points[hop], t) for hop, t in seen.items() if t.shift is not None]
    if not shifted or watched.intervals - watched.shifted_at <= RECENT:
        return
    watched.shifted_at = watched.intervals
    point, trend = shifted[0]
    where = point + (" and beyond" if len(shifted) > 1 else "")
    if trend.past[-1].mix.empty:
        text = f"The traffic stopped at {where}."
    else:
        text = (
            f"The traffic mix shifted at {where}: its flows are {trend.like_past:.0%} "
            f"like those of the recent past, against {trend.shift:.0%} usually."
        )
    yield MixEvent("shift", path, text, point)


def _reroute_text(arrival: Arrival, to_path: str) -> str:
    origin = arrival.departure
    rounded = round(arrival.share * _SHARE_STEPS) / _SHARE_STEPS
    share = "Nearly all" if arrival.share >= _NEARLY_ALL else f"About {rounded:.0%}"
    return (
        f"{share} of the {arrival.measure} on {origin.path} left it at {origin.point} "
        f"and showed up on {to_path}."
    )
