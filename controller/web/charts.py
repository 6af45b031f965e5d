"""The geometry of the heat map and the line charts, in percent of the plot, for the templates."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import count

from controller.history.model.path_state import RECENT
from controller.history.model.rollups import LinkSummary, Summary
from controller.history.model.values import Event
from controller.web.timeline import Timeline
from pqm.delay import Delay
from pqm.formatting import percent
from pqm.protocol.verdict import Status

_TOPS = (2, 4, 6, 10)  # of the delay axis, times a power of ten; their halves are round too
_TICK_STEPS = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 14400, 21600, 43200)
_DAY = 86400
_MOST_TICKS = 6
_NARROWEST = 0.4
_BARS = {"waiting": "8v2", "ok": "6v6", "inconclusive": "2v14", "faulty": "0v18"}

Values = Sequence[float | None]


@dataclass(frozen=True, slots=True)
class Slot:
    """A column's place, and what pointing at it says."""

    x: float
    width: float
    time: float
    tip: str
    shade: str = ""


@dataclass(frozen=True, slots=True)
class Line:
    role: str  # its CSS class
    path: str  # SVG path data


@dataclass(frozen=True, slots=True)
class Chart:
    levels: list[tuple[float, str]]  # grid lines, from the top
    lines: list[Line]
    slots: list[Slot]
    marks: list[Slot]

    @property
    def empty(self) -> bool:
        return not any(line.path for line in self.lines)


class Plots:
    """All the pictures of one timeline. One link is in focus, and the others are its context."""

    def __init__(self, timeline: Timeline, focus: int) -> None:
        self.timeline = timeline
        self.focus = focus
        self.ends = timeline.points[focus : focus + 2]
        self._edges = list(map(self._edges_of, timeline.columns))

    def ticks(self) -> list[tuple[float, float, str]]:
        """The place, time and clock style of each label on the time axis."""
        since, until = self.timeline.since, self.timeline.until
        least = (until - since) / _MOST_TICKS
        step = next((s for s in _TICK_STEPS if s >= least), math.ceil(least / _DAY) * _DAY)
        style = "second" if step < 60 else "minute" if step < _DAY else "day"
        times = range(math.ceil(since / step) * step, int(until) + 1, step)
        return [(self._x(time), time, style) for time in times if 4 < self._x(time) < 96]

    def heat(self, index: int) -> list[Slot]:
        return self._slots(
            lambda column: _verdict_tip(column.links[index]),
            lambda column: _shade(column.links[index]),
        )

    def loss(self) -> Chart:
        links = range(len(self.timeline.points) - 1)
        shares = [[link.differing for link in self._link(index)] for index in links]
        limits = [link.threshold for link in self._link(self.focus)]
        scale, levels = _log_scale(limits, [v for values in shares for v in values])
        others = (self._steps(shares[i], scale) for i in links if i != self.focus)
        lines = [
            Line("other", "".join(others)),
            Line("area", self._steps(shares[self.focus], scale, filled=True)),
            Line("limit", self._steps(limits, scale)),
            Line("main", self._steps(shares[self.focus], scale)),
        ]
        return Chart(levels, lines, self._slots(lambda c: _verdict_tip(c.links[self.focus])), [])

    def delay(self) -> Chart:
        """The median as a line, in a cloud that fades towards the 95th percentile."""
        delays = [link.delay for link in self._link(self.focus)]
        highest = max((delay.p95_rise_ms for delay in delays if delay), default=0.0)
        top = next(t for power in count() for m in _TOPS if (t := m * 10**power) >= highest)

        def steps(value: Callable[[Delay], float], filled: bool) -> str:
            values = [value(delay) if delay else None for delay in delays]
            return self._steps(values, lambda ms: 100 - 100 * min(ms, highest) / top, filled)

        lines = [
            Line("smoke", steps(lambda delay: delay.p95_rise_ms, True)),
            Line("smoke", steps(lambda delay: delay.rise_ms + delay.jitter_ms, True)),
            Line("clear", steps(lambda delay: max(delay.rise_ms - delay.jitter_ms, 0), True)),
            Line("main", steps(lambda delay: delay.rise_ms, False)),
        ]
        levels = [(0.0, f"{top:,} ms"), (50.0, f"{top // 2:,} ms"), (100.0, "0")]
        return Chart(
            levels, lines, self._slots(lambda c: _delay_tip(c.links[self.focus].delay)), []
        )

    def sameness(self) -> Chart:
        links = self._link(self.focus)
        flows, volumes = [link.same_flows for link in links], [link.same_bytes for link in links]
        scale, levels = _similarity_scale([*flows, *volumes], (0.9, 0.8, 0.5))
        lines = [Line("main", self._steps(flows, scale)), Line("twin", self._steps(volumes, scale))]

        def tip(column: Summary) -> str:
            link = column.links[self.focus]
            return f"same flows {_figure(link.same_flows)}, same bytes {_figure(link.same_bytes)}"

        return Chart(levels, lines, self._slots(tip), [])

    def steadiness(self, events: Iterable[tuple[float, Event]]) -> Chart:
        timeline, chosen = self.timeline, self.focus + 1
        series = [[c.like_past[i] for c in timeline.columns] for i in range(len(timeline.points))]
        scale, levels = _similarity_scale([], ())
        others = (self._steps(values, scale) for i, values in enumerate(series) if i != chosen)
        lines = [Line("other", "".join(others)), Line("main", self._steps(series[chosen], scale))]
        marks = [
            Slot(self._x(time), 0, time, event.text)
            for time, event in events
            if timeline.since <= time <= timeline.until
        ]
        slots = self._slots(lambda c: f"{self.ends[1]}: {_figure(c.like_past[chosen])}")
        return Chart(levels, lines, slots, marks)

    def _link(self, index: int) -> list[LinkSummary]:
        return [column.links[index] for column in self.timeline.columns]

    def _x(self, time: float) -> float:
        share = (time - self.timeline.since) / (self.timeline.until - self.timeline.since)
        return round(100 * min(max(share, 0.0), 1.0), 2)

    def _edges_of(self, column: Summary) -> tuple[float, float]:
        """A column that has only just begun must still be wide enough to see."""
        right = max(self._x(column.end), _NARROWEST)
        return min(self._x(column.start), round(right - _NARROWEST, 2)), right

    def _slots(
        self, tip: Callable[[Summary], str], shade: Callable[[Summary], str] = lambda _: ""
    ) -> list[Slot]:
        return [
            Slot(left, round(right - left, 2), column.start, tip(column), shade(column))
            for (left, right), column in zip(self._edges, self.timeline.columns, strict=True)
        ]

    def _steps(self, values: Values, scale: Callable[[float], float], filled: bool = False) -> str:
        """A level for each column. Where nothing was measured the line breaks; it never guesses."""
        runs: list[list[tuple[float, float, float]]] = []
        for (left, right), value in zip(self._edges, values, strict=True):
            if value is None:
                continue
            if not runs or left - runs[-1][-1][1] > (right - left) / 2 + 0.02:
                runs.append([])
            runs[-1].append((left, right, round(scale(value), 1)))
        return "".join(_run(run, filled) for run in runs)


def strip(recent: str) -> list[tuple[str, str]]:
    """The overview's row of recent statuses: SVG path data for each, with the newest at right."""
    letters = recent.rjust(RECENT, "w")
    return [
        (shade, "".join(f"M{5 * x + 2.5} {bar}" for x, c in enumerate(letters) if c == shade[0]))
        for shade, bar in _BARS.items()
        if shade[0] in letters
    ]


def _run(run: list[tuple[float, float, float]], filled: bool) -> str:
    steps = "".join(f"V{y:g}H{right:g}" for _, right, y in run)
    left, _, y = run[0]
    return f"M{left:g} 100{steps}V100Z" if filled else f"M{left:g} {y:g}{steps}"


def _log_scale(
    limits: Values, shares: Values
) -> tuple[Callable[[float], float], list[tuple[float, str]]]:
    """Decades, so that a threshold of 0.1% and a loss of 100% both show. The floor stands for 0."""
    known = [limit for limit in limits if limit] or [0.001]
    low = max(math.floor(math.log10(min(known) / 2)), -6)
    high = math.ceil(math.log10(max(*known, *(share or 0 for share in shares)) * 1.01))
    high = max(min(high, 0), low + 1)

    def scale(share: float) -> float:
        above = math.log10(share) - low if share else -1
        height = 1 + above if above >= 0 else share / 10**low
        return max(0.0, 100 - 100 * height / (high - low + 1))

    levels = [(scale(10**power), percent(10**power)) for power in range(high, low - 1, -1)]
    return scale, [*levels, (100, "0")]


def _similarity_scale(
    values: Values, floors: Sequence[float]
) -> tuple[Callable[[float], float], list[tuple[float, str]]]:
    least = min((value for value in values if value is not None), default=1.0)
    floor = next((floor for floor in floors if floor <= least), 0.0)
    levels = [(0.0, "1"), (50.0, f"{(1 + floor) / 2:g}"), (100.0, f"{floor:g}")]
    return lambda value: 100 * (1 - value) / (1 - floor), levels


def _shade(link: LinkSummary) -> str:
    return "ok near" if link.status is Status.OK and link.severity >= 0.5 else link.status.value


def _verdict_tip(link: LinkSummary) -> str:
    counts = {"faulty": link.faulty, "inconclusive": link.inconclusive, "ok": link.ok}
    several = sum(counts.values()) > 1
    status = ", ".join(f"{n} {word}" if several else word for word, n in counts.items() if n)
    if link.differing is None or link.threshold is None:
        return f"{status}: not measured"
    figures = f"{percent(link.differing)} differ, threshold {percent(link.threshold)}"
    return f"{status}: at worst {figures}" if several else f"{status}: {figures}"


def _figure(similarity: float | None) -> str:
    return "unknown" if similarity is None else f"{similarity:.2f}"


def _delay_tip(delay: Delay | None) -> str:
    if delay is None:
        return "not measured"
    trip = "" if delay.round_trip_ms is None else f", round trip {delay.round_trip_ms:,.1f} ms"
    spread = f"95th percentile {delay.p95_rise_ms:,.1f} ms, jitter {delay.jitter_ms:,.1f} ms"
    return f"rise {delay.rise_ms:,.1f} ms, {spread}{trip}"
