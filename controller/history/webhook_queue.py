"""Incident changes that wait for the webhook. They are written with the verdicts behind them."""

from collections.abc import Sequence

import msgspec
import sqlalchemy as sa

from controller.history.db.database import Database
from controller.history.db.schema import outbox
from controller.history.documents import incident_document
from controller.history.model.values import Change, Notice

LIMIT = 100_000  # notices; past it the oldest go


class WebhookQueue:
    def __init__(self, database: Database) -> None:
        self._database = database

    def add(self, connection: sa.Connection, changes: Sequence[Change], now: float) -> None:
        rows = [{"incident_id": c.incident.id, "body": _body(c)} for c in changes]
        connection.execute(sa.insert(outbox).values(created=now, due=now, attempts=0), rows)
        newest = sa.select(sa.func.max(outbox.c.id)).scalar_subquery()
        connection.execute(sa.delete(outbox).where(outbox.c.id <= newest - LIMIT))

    def claim(self, now: float, lease: float = 30.0, limit: int = 20) -> list[Notice]:
        """Notices that are due. No one else gets them until the lease ends.

        An incident's closing is held back until its opening is done.
        """
        earlier = outbox.alias()
        blocked = sa.exists().where(
            earlier.c.incident_id == outbox.c.incident_id, earlier.c.id < outbox.c.id
        )
        due = sa.select(outbox).where(outbox.c.due <= now, ~blocked)
        due = due.order_by(outbox.c.id).limit(limit).with_for_update(of=outbox, skip_locked=True)
        with self._database.writing() as connection:
            rows = connection.execute(due).all()
            if rows:
                taken = sa.update(outbox).where(outbox.c.id.in_([row.id for row in rows]))
                connection.execute(taken.values(due=now + lease, attempts=outbox.c.attempts + 1))
        return [Notice(row.id, row.body, row.attempts + 1, row.created) for row in rows]

    def done(self, notice_id: int) -> None:
        with self._database.writing() as connection:
            connection.execute(sa.delete(outbox).where(outbox.c.id == notice_id))

    def retry(self, notice_id: int, at: float) -> None:
        with self._database.writing() as connection:
            connection.execute(sa.update(outbox).where(outbox.c.id == notice_id).values(due=at))

    def pending(self) -> int:
        with self._database.reading() as connection:
            return connection.execute(sa.select(sa.func.count()).select_from(outbox)).scalar_one()


def _body(change: Change) -> bytes:
    incident = change.incident
    return msgspec.json.encode(
        {
            "version": 1,
            "id": f"{incident.id}-{change.event}",
            "event": change.event,
            "text": f"Incident {incident.id} {change.event} on {incident.where}: "
            f"{incident.sentence}",
            "incident": incident_document(incident),
        }
    )
