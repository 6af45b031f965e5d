"""Reading the history. Every query is bounded by an index and a limit, or by the paths."""

from collections import defaultdict
from typing import Any

import sqlalchemy as sa

from controller.history.db.database import Database
from controller.history.db.schema import (
    IS_PATH,
    events,
    id_of,
    incident_paths,
    incidents,
    paths,
    summaries,
    verdicts,
)
from controller.history.model.grouping import IncidentWithFlows
from controller.history.model.incident import FLOWS, Incident, unpacked
from controller.history.model.path_state import STATES
from controller.history.model.path_status import PathStatus
from controller.history.model.rollups import FILLING, SUMMARIES, Summary
from controller.history.model.stored_verdict import VERDICTS, StoredVerdict
from controller.history.model.values import EVENTS, Event

Condition = sa.ColumnElement[bool]


class HistoryReader:
    def __init__(self, database: Database) -> None:
        self._database = database

    def paths(self, now: float) -> list[PathStatus]:
        """All configured paths, worst first."""
        rows = self._rows(sa.select(paths.c.state).where(paths.c.active, IS_PATH))
        open_ones = defaultdict(list)
        for incident in self._incidents(sa.select(incidents.c.id, incidents.c.body), None, True):
            for name in incident.paths:
                open_ones[name].append(incident)
        states = (STATES.unpack(row.state) for row in rows)
        statuses = [PathStatus.at(now, s, tuple(open_ones.get(s.name, ()))[::-1]) for s in states]
        return sorted(statuses, key=lambda status: status.rank)

    def path(self, name: str, now: float) -> PathStatus | None:
        query = sa.select(paths.c.state, paths.c.active).where(paths.c.name == name, IS_PATH)
        rows = self._rows(query)
        if not rows:
            return None
        open_ones = tuple(self.incidents(path=name, open=True))[::-1]
        return PathStatus.at(now, STATES.unpack(rows[0].state), open_ones, rows[0].active)

    def incidents(
        self,
        *,
        path: str | None = None,
        open: bool | None = None,
        limit: int = 100,
        offset: int = 0,
    ) -> list[Incident]:
        """Newest first."""
        query = sa.select(incidents.c.id, incidents.c.body).limit(limit).offset(offset)
        return self._incidents(query, path, open)

    def count_incidents(self, *, path: str | None = None, open: bool | None = None) -> int:
        query = sa.select(sa.func.count()).select_from(incidents).where(*_matching(path, open))
        return int(self._rows(query)[0][0])

    def incident(self, incident_id: int) -> IncidentWithFlows | None:
        if not 0 < incident_id < 2**63:
            return None
        rows = self._rows(sa.select(incidents).where(incidents.c.id == incident_id))
        if not rows:
            return None
        flows = FLOWS.unpack(rows[0].flows) if rows[0].flows else ()
        return IncidentWithFlows(unpacked(incident_id, rows[0].body), flows)

    def verdicts(
        self,
        path: str,
        *,
        since: float | None = None,
        until: float | None = None,
        limit: int = 100,
        offset: int = 0,
    ) -> list[StoredVerdict]:
        """Newest first."""
        query = sa.select(verdicts.c.body).where(verdicts.c.path_id == id_of(path))
        if since is not None:
            query = query.where(verdicts.c.time >= since)
        if until is not None:
            query = query.where(verdicts.c.time <= until)
        query = query.order_by(verdicts.c.time.desc(), verdicts.c.interval.desc())
        return [VERDICTS.unpack(row.body) for row in self._rows(query.limit(limit).offset(offset))]

    def summaries(self, path: str, period: int, since: float, until: float) -> list[Summary]:
        """Oldest first, the period that is still running included."""
        query = sa.select(summaries.c.body).where(
            summaries.c.path_id == id_of(path),
            summaries.c.period == period,
            summaries.c.start.between(int(since), int(until)),
        )
        running = self._rows(sa.select(paths.c.filling).where(paths.c.name == path))
        found = [FILLING.unpack(row.filling).get(period) for row in running]
        found += [SUMMARIES.unpack(row.body) for row in self._rows(query)]
        by_start = {s.start: s for s in found if s and int(since) <= s.start <= until}
        return [by_start[start] for start in sorted(by_start)]

    def events(
        self, *, path: str | None = None, since: float = 0.0, limit: int = 100, offset: int = 0
    ) -> list[tuple[float, Event]]:
        """Newest first, each with its time."""
        query = sa.select(events.c.time, events.c.body).where(events.c.time >= since)
        if path is not None:
            query = query.where(
                (events.c.path_id == id_of(path)) | (events.c.to_path_id == id_of(path))
            )
        query = query.order_by(events.c.time.desc(), events.c.id.desc()).limit(limit).offset(offset)
        return [(row.time, EVENTS.unpack(row.body)) for row in self._rows(query)]

    def ping(self) -> None:
        self._rows(sa.select(paths.c.id).limit(1))

    def _incidents(self, query: Any, path: str | None, open: bool | None) -> list[Incident]:
        rows = self._rows(query.where(*_matching(path, open)).order_by(incidents.c.id.desc()))
        return [unpacked(row.id, row.body) for row in rows]

    def _rows(self, query: sa.Executable) -> list[sa.Row[Any]]:
        with self._database.reading() as connection:
            return list(connection.execute(query))


def _matching(path: str | None, open: bool | None) -> list[Condition]:
    conditions: list[Condition] = []
    if path is not None:
        its = sa.select(incident_paths.c.incident_id).where(incident_paths.c.path_id == id_of(path))
        conditions.append(incidents.c.id.in_(its))
    if open is not None:
        conditions.append(incidents.c.closed.is_(None) if open else incidents.c.closed.is_not(None))
    return conditions
