"""Incident changes that wait for the webhook or another destination, each in a row of its own."""

from collections.abc import Sequence

import msgspec
import sqlalchemy as sa

from controller.history.db.database import Database
from controller.history.db.schema import outbox
from controller.history.documents import incident_document
from controller.history.model.values import Change, QueuedNotice
from controller.names import NO_NAMES, Names
from pqm.config.controller import WEBHOOK

LIMIT = 100_000  # notices; past it the oldest go


class NoticeQueue:
    def __init__(self, database: Database, destinations: tuple[str, ...] = ()) -> None:
        self._database = database
        self.destinations = destinations  # for which changes are queued
        self.names = NO_NAMES

    def add(self, connection: sa.Connection, changes: Sequence[Change], now: float) -> None:
        """Within the changes' own transaction. Updates and silenced incidents are not told."""
        rows = [
            {
                "incident_id": change.incident.id,
                "destination": name,
                "body": notice_body(change, self.names),
            }
            for change in changes
            if change.event != "updated" and not change.incident.silenced
            for name in self.destinations
        ]
        if not rows:
            return
        connection.execute(sa.insert(outbox).values(created=now, due=now, attempts=0), rows)
        newest = sa.select(sa.func.max(outbox.c.id)).scalar_subquery()
        connection.execute(sa.delete(outbox).where(outbox.c.id <= newest - LIMIT))

    def claim(
        self, now: float, lease: float = 30.0, limit: int = 20, destination: str = WEBHOOK
    ) -> list[QueuedNotice]:
        """Notices that are due. No one else gets them until the lease ends.

        An incident's closing is held back until its opening is done.
        """
        earlier = outbox.alias()
        blocked = sa.exists().where(
            earlier.c.incident_id == outbox.c.incident_id,
            earlier.c.destination == destination,
            earlier.c.id < outbox.c.id,
        )
        due = sa.select(outbox).where(
            outbox.c.destination == destination, outbox.c.due <= now, ~blocked
        )
        due = due.order_by(outbox.c.id).limit(limit).with_for_update(of=outbox, skip_locked=True)
        with self._database.writing() as connection:
            rows = connection.execute(due).all()
            if rows:
                taken = sa.update(outbox).where(outbox.c.id.in_([row.id for row in rows]))
                connection.execute(taken.values(due=now + lease, attempts=outbox.c.attempts + 1))
        return [QueuedNotice(row.id, row.body, row.attempts + 1, row.created) for row in rows]

    def done(self, notice_id: int) -> None:
        with self._database.writing() as connection:
            connection.execute(sa.delete(outbox).where(outbox.c.id == notice_id))

    def retry(self, notice_id: int, at: float) -> None:
        with self._database.writing() as connection:
            connection.execute(sa.update(outbox).where(outbox.c.id == notice_id).values(due=at))

    def drop_orphans(self, before: float) -> None:
        """Old notices for destinations that have left the config."""
        orphans = outbox.c.destination.not_in(self.destinations) & (outbox.c.created < before)
        with self._database.writing() as connection:
            connection.execute(sa.delete(outbox).where(orphans))

    def pending(self) -> int:
        return sum(self.pending_by_destination().values())

    def pending_by_destination(self) -> dict[str, int]:
        counts = sa.select(outbox.c.destination, sa.func.count()).group_by(outbox.c.destination)
        with self._database.reading() as connection:
            return {row[0]: row[1] for row in connection.execute(counts)}


def notice_body(change: Change, names: Names = NO_NAMES) -> bytes:
    """Services show its sentences to people as they are, so the names go into those too."""
    incident = change.incident
    document = names.in_json(incident_document(incident))
    document |= {key: names.in_text(document[key]) for key in ("summary", "flows_summary")}
    return msgspec.json.encode(
        {
            "version": 1,
            "id": f"{incident.id}-{change.event}",
            "event": change.event,
            "text": f"Incident {incident.id} {change.event} on {incident.where}: "
            f"{document['summary']}",
            "incident": document,
        }
    )
