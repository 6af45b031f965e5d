"""Writing the history. Each call is one transaction, so a takeover loses and doubles nothing."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace

import sqlalchemy as sa

from controller.history import retention, silences
from controller.history.db import schema
from controller.history.db.database import Database
from controller.history.db.migrate import migrate
from controller.history.model.gaps import gap_between
from controller.history.model.path_state import STATES, configured
from controller.history.model.rollups import FILLING
from controller.history.model.stored_verdict import VERDICTS, stored_verdict
from controller.history.model.values import EVENTS, Change, Entry, Event, Key, Stored
from controller.history.notice_queue import NoticeQueue
from controller.history.path_update import PathUpdate, Transaction
from pqm.config.controller import WEBHOOK
from pqm.protocol.spec import PathSpec


class History:
    """Every method blocks, may be called from any thread, and may raise `DatabaseUnavailable`."""

    def __init__(self, location: str, *, webhooks: bool = False) -> None:
        self.database = Database(location)
        self.notices = NoticeQueue(self.database, (WEBHOOK,) if webhooks else ())
        try:
            migrate(self.database)
        except BaseException:
            self.close()
            raise

    def register(self, specs: Iterable[PathSpec], now: float) -> list[Change]:
        """Make these the configured paths. Others keep their history, and leave the overview."""
        by_name = {spec.name: spec for spec in specs}
        with self.database.writing(alone=True) as connection:
            names = set(connection.scalars(sa.select(schema.paths.c.name).where(schema.IS_PATH)))
            if new := [_new_row(s, now) for name, s in by_name.items() if name not in names]:
                connection.execute(sa.insert(schema.paths), new)
            with self._transaction(connection, names | set(by_name), now) as transaction:
                for name, update in transaction.updates.items():
                    _configure(update, by_name.get(name), now)
        return transaction.changes

    def known(self, keys: Iterable[Key]) -> set[Key]:
        """Those of the keys that are stored. `store` also skips what was stored and deleted."""
        with self.database.reading() as connection:
            return _known(connection, set(keys))

    def store(self, entries: Sequence[Entry]) -> Stored:
        """Keep each verdict that is new. Their paths must have been registered."""
        if not entries:
            return Stored((), ())
        names = {entry.verdict.path for entry in entries}
        now = max(entry.received for entry in entries)
        with (
            self.database.writing() as connection,
            self._transaction(connection, names, now) as transaction,
        ):
            seen = _known(connection, {entry.key for entry in entries})
            fresh = []
            for entry in entries:
                update = transaction.updates[entry.verdict.path]
                if entry.key not in seen and not update.has_deleted(entry.verdict):
                    seen.add(entry.key)
                    fresh.append(entry)
            fresh = _enter(connection, transaction, fresh)
        return Stored(tuple(fresh), tuple(transaction.changes))

    def note(self, events: Sequence[Event], now: float) -> None:
        """File each event under its own path, and a reroute also under the one it leads to."""
        if not events:
            return
        insert = sa.insert(schema.events).values(
            path_id=schema.id_of(sa.bindparam("path")),
            to_path_id=schema.id_of(sa.bindparam("to_path")),
            time=now,
        )
        rows = [{"path": e.path, "to_path": e.to_path, "body": EVENTS.pack(e)} for e in events]
        with self.database.writing() as connection:
            connection.execute(insert, rows)

    def notice_silence(self, listening: Mapping[str, float], now: float) -> list[Change]:
        """Open an incident for each overdue source. Time that we did not listen does not count."""
        paths = schema.paths
        with self.database.reading() as connection:
            overdue = sa.select(paths.c.name, paths.c.state).where(
                paths.c.silent_at < now, schema.IS_PATH
            )
            names = [
                name
                for name, state in connection.execute(overdue)
                if name in listening and listening[name] + STATES.unpack(state).patience < now
            ]
        if not names:
            return []
        with (
            self.database.writing() as connection,
            self._transaction(connection, names, now) as transaction,
        ):
            for update in transaction.updates.values():
                if (update.state.silent_at or now) < now:  # a report may have come meanwhile
                    update.fall_silent(now)
        return transaction.changes

    def prune(self, before: float) -> int:
        """Delete what is older, and give the number of rows."""
        return retention.prune(self.database, before)

    def notify(self, connection: sa.Connection, changes: list[Change], now: float) -> None:
        """Marks those of a transaction's saved changes that are silenced, and queues the rest."""
        changes[:] = silences.hold(connection, changes, now)
        self.notices.add(connection, changes, now)

    def close(self) -> None:
        self.database.close()

    @contextmanager
    def _transaction(
        self, connection: sa.Connection, names: Iterable[str], now: float
    ) -> Iterator[Transaction]:
        transaction = Transaction(self.database, connection, list(names))
        yield transaction
        transaction.save()
        if transaction.finished:
            connection.execute(self.database.insert_new(schema.summaries), transaction.finished)
        self.notify(connection, transaction.changes, now)


def _new_row(spec: PathSpec, now: float) -> dict[str, object]:
    return {
        "name": spec.name,
        "active": True,
        "pruned_to": -1,
        "state": STATES.pack(configured(spec, None, now)),
        "filling": FILLING.pack({}),
    }


def _configure(update: PathUpdate, spec: PathSpec | None, now: float) -> None:
    update.active = spec is not None
    if spec is None:
        update.start_afresh(update.state, now, "the path left the configuration")
    elif spec.points != update.state.points:
        update.start_afresh(configured(spec, None, now), now, "the path's points were changed")
    else:
        update.state = configured(spec, update.state, now)


def _known(connection: sa.Connection, keys: set[Key]) -> set[Key]:
    paths, verdicts = schema.paths, schema.verdicts
    names = {name for name, _, _ in keys}
    # Most reports are newer than all of their path's, which one probe of the index shows.
    newest = sa.select(sa.func.max(verdicts.c.interval)).where(verdicts.c.path_id == paths.c.id)
    probe = sa.select(paths.c.name, newest.scalar_subquery()).where(paths.c.name.in_(names))
    top = {name: interval for name, interval in connection.execute(probe) if interval is not None}
    doubtful: dict[str, set[int]] = {}
    for name, _, interval in keys:
        if interval <= top.get(name, -1):
            doubtful.setdefault(name, set()).add(interval)
    known: set[Key] = set()
    for name, intervals in doubtful.items():
        stored = sa.select(verdicts.c.run, verdicts.c.interval).where(
            verdicts.c.path_id == schema.id_of(name), verdicts.c.interval.in_(intervals)
        )
        known |= {(name, run, interval) for run, interval in connection.execute(stored)} & keys
    return known


def _enter(
    connection: sa.Connection, transaction: Transaction, entries: Sequence[Entry]
) -> list[Entry]:
    """Gives the entries back, each with the gap that it has shown."""
    rows, entered = [], []
    for entry in entries:
        verdict = entry.verdict
        update = transaction.updates[verdict.path]
        time = update.state.place(verdict, entry.received)
        sample = stored_verdict(verdict, time, entry.like_past, shift=time - verdict.ended)
        if update.state.precedes(verdict):
            entry = replace(entry, gap=gap_between(update.state.latest, sample))
            update.advance(entry, sample)
        else:
            update.add_late(entry, sample)
        entered.append(entry)
        key = {"path_id": update.id, "interval": sample.interval, "run": sample.run}
        rows.append({**key, "time": sample.time, "body": VERDICTS.pack(sample)})
    if rows:
        connection.execute(sa.insert(schema.verdicts), rows)
    return entered
