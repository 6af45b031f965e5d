"""Deleting old history, in transactions short enough not to hold up new reports."""

import sqlalchemy as sa

from controller.history.db.database import Database
from controller.history.db.schema import (
    events,
    incident_paths,
    incidents,
    outbox,
    paths,
    silences,
    summaries,
    verdicts,
)
from controller.history.model.path_state import STATES
from controller.history.model.rollups import PERIODS
from controller.history.traffic.sightings import SightingIndex

_PATHS_AT_ONCE = 20
_ROWS_AT_ONCE = 500  # of each path


def prune(database: Database, before: float) -> int:
    deleted = 0
    while expired := _paths_with_old_rows(database, before):
        for first in range(0, len(expired), _PATHS_AT_ONCE):
            with database.writing() as connection:
                for path_id in expired[first : first + _PATHS_AT_ONCE]:
                    deleted += _prune_path(connection, path_id, before)
    with database.writing() as connection:
        database.lock_incidents(connection)
        old = incidents.c.closed < before
        theirs = incident_paths.c.incident_id.in_(sa.select(incidents.c.id).where(old))
        connection.execute(sa.delete(incident_paths).where(theirs))
        deleted += connection.execute(sa.delete(incidents).where(old)).rowcount
    for column in events.c.time, outbox.c.created, silences.c.until:
        with database.writing() as connection:
            deleted += connection.execute(sa.delete(column.table).where(column < before)).rowcount
    return deleted + SightingIndex(database).prune(before)


def _paths_with_old_rows(database: Database, before: float) -> list[int]:
    # Written as a minimum, it is one probe of the index for each path on both databases.
    oldest = sa.select(sa.func.min(verdicts.c.time)).where(verdicts.c.path_id == paths.c.id)
    query = sa.select(paths.c.id).where(oldest.scalar_subquery() < before).order_by(paths.c.id)
    with database.reading() as connection:
        return list(connection.scalars(query))


def _prune_path(connection: sa.Connection, path_id: int, before: float) -> int:
    lock = sa.select(paths.c.state, paths.c.kind).where(paths.c.id == path_id).with_for_update()
    state, kind = connection.execute(lock).one()
    latest = STATES.unpack(state).latest if kind == "path" else None
    old = (verdicts.c.path_id == path_id, verdicts.c.time < before)
    oldest = sa.select(verdicts.c.time, verdicts.c.interval).where(*old).order_by(verdicts.c.time)
    rows = connection.execute(oldest.limit(_ROWS_AT_ONCE)).all()
    if not rows:
        return 0
    # The path remembers how far it was pruned, or a replay of a deleted report would look new.
    newest = max(row.interval for row in rows)
    newest = min(newest, latest.interval) if latest else newest
    behind = sa.update(paths).where(paths.c.id == path_id, paths.c.pruned_to < newest)
    connection.execute(behind.values(pruned_to=newest))
    chunk = sa.delete(verdicts).where(
        *old,
        verdicts.c.interval.in_({row.interval for row in rows}),
    )
    stale = sa.delete(summaries).where(
        summaries.c.path_id == path_id,
        summaries.c.period.in_(PERIODS),
        summaries.c.start <= int(rows[-1].time),
    )
    return connection.execute(chunk).rowcount + connection.execute(stale).rowcount
