"""Where else, and when before, the traffic of a path or wire was seen.

A row holds one signature, and the time over which the place's traffic stayed like it. So steady
traffic takes one row however long it lasts. Rows are found by their bands, and then compared.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import sqlalchemy as sa

from controller.history.db.database import Database
from controller.history.db.schema import sighting_bands, sightings
from controller.history.traffic.bands import BandIndex
from pqm.flows.changes.sightings import BEAT_SECONDS, STEADY, Sighting
from pqm.flows.changes.signature import Signature

PATH, WIRE = "path", "wire"
LEAST_ALIKE = 0.25  # the index finds nearly all that are so alike
_CANDIDATES = 400  # rows compared for one answer
_UNBROKEN = 2 * BEAT_SECONDS  # a place that was not heard for longer starts a new row
_PRUNED_AT_ONCE = 200


@dataclass(frozen=True, slots=True)
class SameTraffic:
    kind: str  # PATH or WIRE
    name: str
    same_flows: float
    start: float
    end: float  # when it was last known to be there
    current: bool  # as far as is known, it is there now


class SightingIndex:
    """Its methods block, and may raise `DatabaseUnavailable`."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._bands = BandIndex(sighting_bands, database.shared)

    def add(self, kind: str, new: Sequence[Sighting]) -> None:
        """Give each place's in order. Only the controller that judges a place writes its rows."""
        if not new:
            return
        with self._database.writing() as connection:
            for sighting in new:
                self._add(connection, kind, sighting)

    def like(self, kind: str, name: str, now: float) -> list[SameTraffic]:
        """For the place's latest traffic: where it is now, and then where it was, latest first."""
        with self._database.reading() as connection:
            if (own := _latest(connection, kind, name)) is None:
                return []
            signature = Signature(own.signature)
            ids = self._bands.best(connection, set(signature.wide_bands().tolist()), _CANDIDATES)
            query = sa.select(sightings).where(sightings.c.id.in_([own.id, *ids]))
            rows = connection.execute(query.order_by(sightings.c.id)).all()
        spells: dict[tuple[str, str], list[SameTraffic]] = {}
        for row in rows:
            if (alike := signature.same_flows(Signature(row.signature))) >= LEAST_ALIKE:
                current = row.open and now - row.until <= _UNBROKEN
                found = SameTraffic(row.kind, row.name, alike, row.since, row.until, current)
                _join(spells.setdefault((row.kind, row.name), []), found)
        spells[kind, name].pop()  # the latest here is what was asked about
        listed = (each for place in spells.values() for each in place)
        return sorted(listed, key=lambda e: (not e.current, -e.same_flows if e.current else -e.end))

    def prune(self, before: float) -> int:
        deleted = 0
        old = sa.select(sightings.c.id).where(sightings.c.until < before).limit(_PRUNED_AT_ONCE)
        while True:
            with self._database.writing() as connection:
                ids = connection.scalars(old.with_for_update(skip_locked=True)).all()
                if not ids:
                    return deleted
                for table in sighting_bands, sightings:
                    connection.execute(sa.delete(table).where(table.c.id.in_(ids)))
            deleted += len(ids)

    def _add(self, connection: sa.Connection, kind: str, sighting: Sighting) -> None:
        signature, ended = sighting.signature, sighting.ended
        start = ended - sighting.interval
        if (last := _latest(connection, kind, sighting.place)) and last.open:
            unbroken = 0 <= ended - last.until <= _UNBROKEN + sighting.interval
            same = unbroken and signature.same_flows(Signature(last.signature)) >= STEADY
            until = ended if same else max(start, last.until) if unbroken else last.until
            connection.execute(_EXTEND, {"row": last.id, "until": until, "open": same})
            if same:
                return
        if not signature.empty:
            row = {"kind": kind, "name": sighting.place, "signature": signature.to_bytes()}
            added = connection.scalar(
                _INSERT, {**row, "since": start, "until": ended, "open": True}
            )
            self._bands.add(connection, [(added, signature.wide_bands().tolist())])


_INSERT = sa.insert(sightings).returning(sightings.c.id)
_EXTEND = sa.update(sightings).where(sightings.c.id == sa.bindparam("row"))
_LATEST = (
    sa.select(sightings)
    .where(sightings.c.kind == sa.bindparam("kind"), sightings.c.name == sa.bindparam("name"))
    .order_by(sightings.c.id.desc())
    .limit(1)
)


def _latest(connection: sa.Connection, kind: str, name: str) -> sa.Row[Any] | None:
    return connection.execute(_LATEST, {"kind": kind, "name": name}).first()


def _join(spells: list[SameTraffic], found: SameTraffic) -> None:
    """Rows of one place that follow each other are one spell."""
    if spells and found.start <= spells[-1].end:
        earlier = spells.pop()
        alike = found.same_flows if found.current else max(found.same_flows, earlier.same_flows)
        found = replace(found, start=earlier.start, same_flows=alike)
    spells.append(found)
