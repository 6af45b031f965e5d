"""One path's rows, locked and changed within one transaction."""

import dataclasses
from collections.abc import Collection
from typing import Any

import sqlalchemy as sa
from msgspec.structs import replace

from controller.history.db import schema
from controller.history.db.database import Database
from controller.history.incident_update import IncidentUpdate
from controller.history.model import gaps, grouping
from controller.history.model.fault import ObservedFault, on_path, silence_of
from controller.history.model.path_state import STATES, PathState
from controller.history.model.rollups import (
    FILLING,
    PERIODS,
    SUMMARIES,
    Summary,
    merged,
    summary_of,
)
from controller.history.model.stored_verdict import StoredVerdict
from controller.history.model.values import Entry
from pqm.path.verdict import Verdict

_SAVE = sa.update(schema.paths).where(schema.paths.c.id == sa.bindparam("path_id"))


class PathUpdate:
    def __init__(self, transaction: "Transaction", row: sa.Row[Any]) -> None:
        self._transaction = transaction
        self._incidents = transaction.incidents
        self._filling = FILLING.unpack(row.filling)
        self._pruned_to: int = row.pruned_to
        self.id: int = row.id
        self.active: bool = row.active
        self.state = STATES.unpack(row.state)

    def has_deleted(self, verdict: Verdict) -> bool:
        """Whether it replays a pruned one. A source that lost its state may count from as low."""
        if verdict.interval > self._pruned_to:
            return False
        if (latest := self.state.latest) is None:
            return True
        if verdict.run == latest.run:
            return verdict.interval <= latest.interval
        return verdict.ended <= latest.time

    def advance(self, entry: Entry, sample: StoredVerdict) -> None:
        self.active = True  # some controller has it configured
        state = self.state = replace(self.state.after(sample, entry.received), memory=entry.memory)
        self._incidents.add(on_path(self.state, sample, entry.verdict))
        for incident in self._incidents.open_on(state.name):
            incident, why = grouping.recovered(incident, self.state)
            if why:
                self._incidents.settle(incident, incident.last_fault, why)
        self._summarise(sample)

    def add_late(self, entry: Entry, sample: StoredVerdict) -> None:
        """A verdict that newer ones overtook is not the present, but its loss still counts."""
        if tuple(point.name for point in sample.points) != self.state.points:
            return
        faults = on_path(replace(self.state, last_ok=()), sample, entry.verdict)
        if gap := self.state.gap_of(sample):
            faults = [_from_gap(fault, gap) for fault in faults]
        self._incidents.add(faults, late=True)
        self.state = self.state.after_late(sample)

    def fall_silent(self, now: float) -> None:
        if not self.state.silenced:
            self._incidents.add([silence_of(self.state, now)])
            self.state = replace(self.state, silenced=True)

    def start_afresh(self, state: PathState, now: float, why: str) -> None:
        for incident in self._incidents.open_on(state.name):
            self._incidents.settle(grouping.without(incident, state.name), now, why)
        for period in list(self._filling):
            self._finish(period)
        self.state = replace(state, silenced=False)

    def row(self) -> dict[str, object]:
        listening = self.active and not self.state.silenced
        return {
            "path_id": self.id,
            "active": self.active,
            "silent_at": self.state.silent_at if listening else None,
            "state": STATES.pack(self.state),
            "filling": FILLING.pack(self._filling),
        }

    def _summarise(self, sample: StoredVerdict) -> None:
        one = summary_of(sample, sample.time, sample.time)
        for period in PERIODS:
            start = sample.time // period * period
            if period in self._filling and self._filling[period].start != start:
                self._finish(period)
            parts = [self._filling[period], one] if period in self._filling else [one]
            self._filling[period] = merged(parts, start, start + period)

    def _finish(self, period: int) -> None:
        self._transaction.finished.append(_summary_row(self.id, period, self._filling.pop(period)))


class Transaction:
    """The updates of one transaction. Whoever holds a path's row may change all that is its."""

    def __init__(
        self, database: Database, connection: sa.Connection, names: Collection[str]
    ) -> None:
        self._connection = connection
        self.finished: list[dict[str, object]] = []  # rows of summaries
        paths = schema.paths
        # Always in the same order, or two controllers could deadlock.
        query = sa.select(paths).where(paths.c.name.in_(names)).order_by(paths.c.id)
        rows = connection.execute(query.with_for_update()).all()
        self.incidents = IncidentUpdate(database, connection, {row.id: row.name for row in rows})
        self.changes = self.incidents.changes
        self.updates: dict[str, PathUpdate] = {row.name: PathUpdate(self, row) for row in rows}

    def save(self) -> None:
        if self.updates:
            self._connection.execute(_SAVE, [update.row() for update in self.updates.values()])
        self.incidents.save()


def _summary_row(path_id: int, period: int, summary: Summary) -> dict[str, object]:
    body = SUMMARIES.pack(summary)
    return {"path_id": path_id, "period": period, "start": int(summary.start), "body": body}


def _from_gap(fault: ObservedFault, gap: gaps.Gap) -> ObservedFault:
    """Loss that the verdict after the gap has counted joins that verdict's incident, uncounted."""
    if fault.link is None or not gaps.touches(fault.span, gap.blamed):
        return fault
    return dataclasses.replace(fault, link=gaps.uncounted(fault.link), counted_at=gap.noticed)
