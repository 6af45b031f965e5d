"""Each point's traffic against its own past: sharp shifts, and reroutes between paths.

A path can lose nothing and still carry quite different traffic from a minute ago, as after a
routing change. `ShiftWatch` takes the traffic mixes in every report, keeps a baseline for each
point (baseline.py), and matches what left one path with what is new on another (reroutes.py). It
turns their findings into events for the operator, and never changes a verdict.

One change shows at several points and for several intervals, but gives one event: a shift for the
path, at the first point that saw it, or a reroute for the pair of paths. A path starts afresh when
its points change, its time goes backwards, or its reports stop for long.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Literal

from pqm.flows.changes.baseline import RECENT, Moment, Trend
from pqm.flows.changes.reroutes import Arrival, Departures
from pqm.similarity.mix import FlowMix

_LONGEST_GAP = 6  # intervals without a report, after which the past is no longer recent
_ONE_REROUTE = 2 * RECENT + 2  # intervals over which one move keeps showing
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
    events: tuple[MixEvent, ...]


@dataclass(slots=True)
class _Watched:
    points: tuple[str, ...]
    trends: list[Trend]
    ended: float
    step: float = 0.0  # the time between its last two reports
    intervals: int = 0
    shifted_at: int = -RECENT - 1
    told: dict[str, int] = field(default_factory=dict)  # when traffic last came from each path


class ShiftWatch:
    """One for all paths. Feed it each path's reports once and in order."""

    def __init__(self) -> None:
        self._paths: dict[str, _Watched] = {}
        self._departures = Departures()

    def observe(
        self,
        path: str,
        points: Sequence[str],
        ended: float,
        mixes: Sequence[FlowMix | None],
        packets: Sequence[int],
    ) -> Observation:
        """A point that did not see the whole interval has None for its mix."""
        watched = self._advance(path, tuple(points), ended)
        seen: dict[int, Trend] = {}
        for hop, (trend, mix, count) in enumerate(zip(watched.trends, mixes, packets, strict=True)):
            if mix is not None:
                trend.add(Moment(ended, mix, count))
                seen[hop] = trend
        for hop, trend in seen.items():
            if trend.thinned and self._departures.note(path, points, hop, trend, watched.step):
                break
        return Observation(
            tuple(seen[hop].like_past if hop in seen else None for hop in range(len(points))),
            (*_shifts(path, watched, seen), *self._reroutes(path, watched, seen)),
        )

    def forget(self, path: str) -> None:
        if watched := self._paths.pop(path, None):
            self._departures.forget(path, watched.points)

    def _advance(self, path: str, points: tuple[str, ...], ended: float) -> _Watched:
        watched = self._paths.get(path)
        if watched and watched.points == points:
            step = ended - watched.ended
            if 0 < step <= _LONGEST_GAP * (watched.step or step):
                watched.ended, watched.step = ended, step
                watched.intervals += 1
                return watched
        self.forget(path)
        watched = self._paths[path] = _Watched(points, [Trend() for _ in points], ended)
        return watched

    def _reroutes(self, path: str, watched: _Watched, seen: dict[int, Trend]) -> Iterator[MixEvent]:
        if not seen:
            return
        now = watched.intervals
        watched.told = {name: at for name, at in watched.told.items() if now - at < _ONE_REROUTE}
        # Wherever traffic joins a path, its last point sees it.
        for arrival in self._departures.arrivals(path, watched.points, seen[max(seen)]):
            origin = arrival.departure
            if origin.path not in watched.told:
                watched.told[origin.path] = now
                text = _reroute_text(arrival, path)
                yield MixEvent("reroute", origin.path, text, origin.point, path)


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
