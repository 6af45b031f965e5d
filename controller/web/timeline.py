"""Some time of a path's history as a bounded number of columns, whatever its length."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import groupby

from controller.history.model.incident import Incident
from controller.history.model.path_state import PathState
from controller.history.model.rollups import HOUR, MINUTE, Summary, merged, summary_of
from controller.history.model.stored_verdict import StoredVerdict
from controller.history.reader import HistoryReader

COLUMNS = 120
LIVE_INTERVALS = 60
_READ_BUDGET = 6000  # rows times links that one page may read from the finer tables
_SHORTEST = 10  # columns on a young path's axis, and on each side of a short incident


@dataclass(frozen=True, slots=True)
class Timeline:
    since: float
    until: float
    step: float  # seconds in a column
    points: tuple[str, ...]
    columns: list[Summary]

    def worst_link(self) -> int:
        """The link that was faulty last, or else the one that came nearest."""
        for column in reversed(self.columns):
            for index, link in enumerate(column.links):
                if link.faulty:
                    return index
        peaks = [
            max((column.links[index].severity for column in self.columns), default=0)
            for index in range(len(self.points) - 1)
        ]
        return peaks.index(max(peaks))


def live(reader: HistoryReader, state: PathState, now: float) -> Timeline:
    """The latest verdicts, even where they stopped long ago."""
    span = LIVE_INTERVALS * state.interval
    until = min(_present(state, now), state.latest.time + span / 3) if state.latest else now
    return trimmed(between(reader, state, state.points, until - span, until))


def around(reader: HistoryReader, state: PathState, incident: Incident, now: float) -> Timeline:
    times = times_around(incident, state.interval, _present(state, now))
    return trimmed(between(reader, state, incident.points, *times))


def times_around(incident: Incident, interval: float, now: float) -> tuple[float, float]:
    end = now if incident.end is None else incident.end
    margin = max((end - incident.start) / 4, _SHORTEST * interval)
    return incident.start - margin, max(min(end + margin, now), incident.last_fault)


def between(
    reader: HistoryReader, state: PathState, points: tuple[str, ...], since: float, until: float
) -> Timeline:
    span, rows = until - since, _READ_BUDGET // max(len(points) - 1, 4)
    if span <= rows * state.interval:
        unit = state.interval
        verdicts = reader.verdicts(state.name, since=since, until=until, limit=2 * rows)
        parts = list(_spans(reversed(verdicts), unit))
    else:
        unit = MINUTE if span <= 1500 * MINUTE else HOUR
        parts = reader.summaries(state.name, unit, since - unit, until)
    parts = [part for part in parts if part.points == points and part.end > since]
    return in_columns(parts, points, unit, since, until)


def in_columns(
    parts: list[Summary], points: tuple[str, ...], unit: float, since: float, until: float
) -> Timeline:
    """Each of the parts covers `unit` seconds."""
    step = max(math.ceil((until - since) / COLUMNS / unit), 1) * unit
    if step > unit:
        groups = groupby(parts, lambda part: part.start // step * step)
        parts = [merged(list(group), start, start + step) for start, group in groups]
    return Timeline(since, until, step, points, parts)


def _present(state: PathState, now: float) -> float:
    """Where an axis ends: at the latest verdict, or once the next is overdue, after a gap."""
    overdue = now > (state.silent_at or 0)
    return state.latest.time if state.latest and not overdue else now


def _spans(verdicts: Iterable[StoredVerdict], interval: float) -> Iterator[Summary]:
    """Intervals vary in length, so each begins where the last ended, unless one is missing."""
    previous = -math.inf
    for verdict in verdicts:
        start = previous if verdict.time - previous < 1.75 * interval else verdict.time - interval
        yield summary_of(verdict, start, verdict.time)
        previous = verdict.time


def trimmed(whole: Timeline) -> Timeline:
    """Without the time before the first verdict."""
    first = whole.columns[0].start if whole.columns else whole.since
    return replace(whole, since=max(whole.since, min(first, whole.until - _SHORTEST * whole.step)))
