"""Silences for planned work, and the incidents that they keep from being told.

An incident is silenced or not when it opens. A silenced one is recorded as any other, and neither
its opening nor its closing is queued. If its fault goes on after the silence, or turns out to lie
elsewhere, it stops being silenced and its opening is queued then. So a closing is sent exactly when
its opening was. Both steps hold the lock on the incidents, so controllers agree.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from itertools import pairwise

import sqlalchemy as sa
from msgspec.structs import replace

from controller.history.db.database import Database
from controller.history.db.schema import incidents, silences
from controller.history.model.incident import Incident, packed, unpacked
from controller.history.model.values import Change
from controller.history.notice_queue import NoticeQueue
from pqm.judging.place import PlaceKind

# A mended link's incident stays open for three more intervals, and should page no one. One that
# is open this long after its silence is told, even if no fault was measured since.
CLOSING_SECONDS = 120.0

_HELD = incidents.c.closed.is_(None) & incidents.c.silenced


@dataclass(frozen=True, slots=True)
class Silence:
    node: str
    peer: str | None  # the other end, where only the link between the two is meant
    start: float
    until: float
    reason: str = ""
    id: int = 0  # given by the database

    def covers(self, incident: Incident, moment: float) -> bool:
        if not self.start <= moment <= self.until:
            return False
        if self.peer is None:
            return self.node in incident.span
        if incident.place.kind is PlaceKind.WIRE:  # which may have more than two ends
            return {self.node, self.peer} <= {*incident.span}
        return any({*link} == {self.node, self.peer} for link in pairwise(incident.span))


def add(database: Database, silence: Silence) -> int:
    row = {column: value for column, value in asdict(silence).items() if column != "id"}
    with database.writing() as connection:
        return int(connection.execute(silences.insert().returning(silences.c.id), row).scalar_one())


def end(database: Database, number: int, now: float) -> bool:
    """False if there is no such silence, or it is over."""
    if not 0 < number < 2**31:
        return False
    running = sa.update(silences).where(silences.c.id == number, silences.c.until > now)
    with database.writing() as connection:
        return connection.execute(running.values(until=now)).rowcount > 0


def current(database: Database, now: float) -> list[Silence]:
    """Those that run or are yet to start."""
    with database.reading() as connection:
        return _lasting_to(connection, now)


def held_incidents(database: Database) -> list[int]:
    """The numbers of the open incidents that are silenced."""
    with database.reading() as connection:
        return list(connection.scalars(sa.select(incidents.c.id).where(_HELD)))


def hold(connection: sa.Connection, changes: Sequence[Change], now: float) -> list[Change]:
    """Marks the saved incidents that opened under a silence, and gives the changes so marked."""
    opened = [change.incident for change in changes if change.event == "opened"]
    if not opened:
        return list(changes)
    known = _lasting_to(connection, min(now, *(incident.last_fault for incident in opened)))
    held = {each.id for each in opened if _covered(each, known, now, each.last_fault)}
    for incident in _read(connection, incidents.c.id.in_(held)):
        _write(connection, replace(incident, silenced=True))
    return [
        Change(each.event, replace(each.incident, silenced=True))
        if each.incident.id in held
        else each
        for each in changes
    ]


def release(database: Database, queue: NoticeQueue, now: float) -> list[Incident]:
    """Queues the opening of each open incident that its silence no longer covers."""
    with database.reading() as connection:
        if not _uncovered(connection, now):
            return []
    with database.writing() as connection:
        database.lock_incidents(connection)
        released = [replace(each, silenced=False) for each in _uncovered(connection, now)]
        for incident in released:
            _write(connection, incident)
        queue.add(connection, [Change("opened", incident) for incident in released], now)
    return released


def _uncovered(connection: sa.Connection, now: float) -> list[Incident]:
    held = _read(connection, _HELD)
    known = _lasting_to(connection, now - CLOSING_SECONDS) if held else []
    return [each for each in held if not _covered(each, known, now, _still_faulty_at(each, now))]


def _still_faulty_at(incident: Incident, now: float) -> float:
    """A source that does not report has no later faults to show for it."""
    return max(incident.last_fault, now - CLOSING_SECONDS) if incident.intervals else now


def _covered(incident: Incident, known: Sequence[Silence], *moments: float) -> bool:
    return any(silence.covers(incident, moment) for silence in known for moment in moments)


def _lasting_to(connection: sa.Connection, moment: float) -> list[Silence]:
    query = sa.select(silences).where(silences.c.until >= moment).order_by(silences.c.id)
    return [Silence(**row) for row in connection.execute(query).mappings()]


def _read(connection: sa.Connection, condition: sa.ColumnElement[bool]) -> list[Incident]:
    query = sa.select(incidents.c.id, incidents.c.body).where(condition).order_by(incidents.c.id)
    return [unpacked(*row) for row in connection.execute(query)]


def _write(connection: sa.Connection, incident: Incident) -> None:
    row = {"body": packed(incident), "silenced": incident.silenced}
    connection.execute(sa.update(incidents).where(incidents.c.id == incident.id), row)
