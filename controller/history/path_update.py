"""One path's rows, locked and changed within one transaction."""

from collections.abc import Collection
from typing import Any

import sqlalchemy as sa
from msgspec.structs import replace

from controller.history.db import schema
from controller.history.model import grouping
from controller.history.model.grouping import IncidentWithFlows
from controller.history.model.incident import FLOWS, INCIDENTS, Link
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
from controller.history.model.values import Change, Entry
from pqm.protocol.verdict import LinkVerdict, Status, Verdict

_SAVE = sa.update(schema.paths).where(schema.paths.c.id == sa.bindparam("path_id"))


class PathUpdate:
    def __init__(self, transaction: "Transaction", row: sa.Row[Any]) -> None:
        self._transaction = transaction
        self._filling = FILLING.unpack(row.filling)
        self._pruned_to: int = row.pruned_to
        self.id: int = row.id
        self.active: bool = row.active
        self.state = STATES.unpack(row.state)
        self.cases: dict[Link | None, IncidentWithFlows] = {}  # the open ones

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
        self.state = replace(self.state.after(sample, entry.received), memory=entry.memory)
        self._close(None, entry.received, "the source reports again")
        self._follow_links(entry.verdict, sample)
        self._summarise(sample)

    def add_late(self, entry: Entry, sample: StoredVerdict) -> None:
        """A verdict that newer ones overtook is not the present, but its loss still counts."""
        if tuple(point.name for point in sample.points) != self.state.points:
            return
        self.state = self.state.counting(sample)
        for link, judged in zip(sample.links, entry.verdict.links, strict=True):
            if link.status is not Status.FAULTY:
                continue
            reach = grouping.CLEAR_AFTER * self.state.interval
            case = self.cases.get(link.ends)
            if case is None or sample.time < case.incident.start - reach:
                case = self._transaction.closed_near(self.id, link.ends, sample.time, reach)
            if case is None and link is not sample.blamed:
                continue
            case = case or grouping.opened(self.state, link, sample)
            case = grouping.grown(case, _with_all_flows(link, judged), sample, self.state.interval)
            if case.incident.end is not None:
                case = grouping.closed(case, case.incident.last_fault, case.incident.ending)
                self._transaction.write_case(self.id, case, announce=False)
            elif case.incident.id:
                self._keep(case)
            else:
                case = grouping.closed(case, sample.time, "it was over when its reports came")
                self._transaction.write_case(self.id, case)

    def fall_silent(self) -> None:
        if None not in self.cases:
            self._keep(grouping.silenced(self.state))

    def start_afresh(self, state: PathState, now: float, why: str) -> None:
        for link in list(self.cases):
            self._close(link, now, why)
        for period in list(self._filling):
            self._finish(period)
        self.state = state

    def row(self) -> dict[str, object]:
        listening = self.active and None not in self.cases
        return {
            "path_id": self.id,
            "active": self.active,
            "silent_at": self.state.silent_at if listening else None,
            "state": STATES.pack(self.state),
            "filling": FILLING.pack(self._filling),
        }

    def _follow_links(self, verdict: Verdict, sample: StoredVerdict) -> None:
        before = {watch.link: watch for watch in self.state.watches}
        watches = []
        for link, judged in zip(sample.links, verdict.links, strict=True):
            case = self.cases.get(link.ends)
            if case is None and link.status is Status.FAULTY and link is not sample.blamed:
                continue  # only suspect: an upstream fault may explain it
            watch = grouping.watched(before.get(link.ends), link)
            if watch is None:
                continue
            watches.append(watch)
            if link.status is Status.FAULTY:
                case = case or grouping.opened(self.state, link, sample)
                self._keep(
                    grouping.grown(case, _with_all_flows(link, judged), sample, self.state.interval)
                )
            elif case and watch.quiet >= grouping.needed_to_clear(watch):
                ending = f"the link was ok for {watch.quiet} intervals"
                self._close(link.ends, case.incident.last_fault, ending)
        self.state = replace(self.state, watches=tuple(watches))

    def _keep(self, case: IncidentWithFlows) -> None:
        self.cases[case.incident.link] = self._transaction.write_case(self.id, case)

    def _close(self, link: Link | None, end: float, why: str) -> None:
        if case := self.cases.pop(link, None):
            self._transaction.write_case(self.id, grouping.closed(case, end, why))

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

    def __init__(self, connection: sa.Connection, names: Collection[str]) -> None:
        self._connection = connection
        self.changes: list[Change] = []
        self.finished: list[dict[str, object]] = []  # rows of summaries
        paths = schema.paths
        # Always in the same order, or two controllers could deadlock.
        query = sa.select(paths).where(paths.c.name.in_(names)).order_by(paths.c.id)
        rows = connection.execute(query.with_for_update()).all()
        self.updates: dict[str, PathUpdate] = {row.name: PathUpdate(self, row) for row in rows}
        self._read_open_cases()

    def write_case(
        self, path_id: int, case: IncidentWithFlows, announce: bool = True
    ) -> IncidentWithFlows:
        table, incident = schema.incidents, case.incident
        values = {
            "closed": incident.end,
            "body": INCIDENTS.pack(incident),
            "flows": FLOWS.pack(case.flows) if case.flows else None,
        }
        if incident.id:
            self._connection.execute(sa.update(table).where(table.c.id == incident.id), values)
        else:
            insert = sa.insert(table).values(path_id=path_id).returning(table.c.id)
            incident = replace(incident, id=self._connection.execute(insert, values).scalar_one())
            self.changes.append(Change("opened", incident))
        if incident.end is not None and announce:
            self.changes.append(Change("closed", incident))
        return IncidentWithFlows(incident, case.flows)

    def closed_near(
        self, path_id: int, link: Link, time: float, reach: float
    ) -> IncidentWithFlows | None:
        """The link's closed incident that came within `reach` seconds of that time."""
        table = schema.incidents
        query = sa.select(table).where(table.c.path_id == path_id, table.c.closed >= time - reach)
        cases = map(case_of, self._connection.execute(query.order_by(table.c.closed)))
        near = (c for c in cases if c.incident.link == link and c.incident.start - reach <= time)
        return next(near, None)

    def save(self) -> None:
        if self.updates:
            self._connection.execute(_SAVE, [update.row() for update in self.updates.values()])

    def _read_open_cases(self) -> None:
        table = schema.incidents
        by_id = {update.id: update for update in self.updates.values()}
        query = sa.select(table).where(table.c.closed.is_(None), table.c.path_id.in_(by_id))
        for row in self._connection.execute(query):
            case = case_of(row)
            by_id[row.path_id].cases[case.incident.link] = case


def case_of(row: sa.Row[Any]) -> IncidentWithFlows:
    incident = replace(INCIDENTS.unpack(row.body), id=row.id)
    return IncidentWithFlows(incident, FLOWS.unpack(row.flows) if row.flows else ())


def _summary_row(path_id: int, period: int, summary: Summary) -> dict[str, object]:
    body = SUMMARIES.pack(summary)
    return {"path_id": path_id, "period": period, "start": int(summary.start), "body": body}


def _with_all_flows(stored: LinkVerdict, judged: LinkVerdict) -> LinkVerdict:
    """A stored verdict lists only the worst flows, and the incident keeps the long list."""
    return replace(stored, flows=judged.flows, flows_complete=judged.flows_complete)
