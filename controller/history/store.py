"""Writing the history. Each call is one transaction, so a takeover loses and doubles nothing."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager

import sqlalchemy as sa

from controller.history import retention
from controller.history.db import schema
from controller.history.db.database import Database
from controller.history.db.migrate import migrate
from controller.history.model.path_state import STATES, configured
from controller.history.model.rollups import FILLING
from controller.history.model.stored_verdict import VERDICTS, stored_verdict
from controller.history.model.values import EVENTS, Change, Entry, Event, Key, Stored
from controller.history.path_update import PathUpdate, Transaction
from controller.history.webhook_queue import WebhookQueue
from pqm.protocol.spec import PathSpec


class History:
    """Every method blocks, may be called from any thread, and may raise `Unavailable`."""

    def __init__(self, location: str, *, outbox: bool = False) -> None:
        self.database = Database(location)
        self.outbox = WebhookQueue(self.database)
        self.notifying = outbox  # whether changes go into the outbox
        try:
            migrate(self.database)
        except BaseException:
            self.close()
            raise

    def register(self, specs: Iterable[PathSpec], now: float) -> list[Change]:
        """Make these the configured paths. Others keep their history, and leave the overview."""
        by_name = {spec.name: spec for spec in specs}
        with self.database.writing(alone=True) as connection:
            names = set(connection.scalars(sa.select(schema.paths.c.name)))
            if new := [_new_row(s, now) for name, s in by_name.items() if name not in names]:
                connection.execute(sa.insert(schema.paths), new)
            with self._books(connection, names | set(by_name), now) as books:
                for name, ledger in books.ledgers.items():
                    _configure(ledger, by_name.get(name), now)
        return books.changes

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
        with self.database.writing() as connection, self._books(connection, names, now) as books:
            seen = _known(connection, {entry.key for entry in entries})
            fresh = []
            for entry in entries:
                ledger = books.ledgers[entry.verdict.path]
                if entry.key not in seen and not ledger.has_deleted(entry.verdict):
                    seen.add(entry.key)
                    fresh.append(entry)
            _enter(connection, books, fresh)
        return Stored(tuple(fresh), tuple(books.changes))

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
            overdue = sa.select(paths.c.name, paths.c.state).where(paths.c.silent_at < now)
            names = [
                name
                for name, state in connection.execute(overdue)
                if name in listening and listening[name] + STATES.unpack(state).patience < now
            ]
        if not names:
            return []
        with self.database.writing() as connection, self._books(connection, names, now) as books:
            for ledger in books.ledgers.values():
                if (ledger.state.silent_at or now) < now:  # a report may have come meanwhile
                    ledger.fall_silent()
        return books.changes

    def prune(self, before: float) -> int:
        """Delete what is older, and give the number of rows."""
        return retention.prune(self.database, before)

    def close(self) -> None:
        self.database.close()

    @contextmanager
    def _books(
        self, connection: sa.Connection, names: Iterable[str], now: float
    ) -> Iterator[Transaction]:
        books = Transaction(connection, list(names))
        yield books
        books.save()
        if books.finished:
            connection.execute(self.database.insert_new(schema.summaries), books.finished)
        if self.notifying and books.changes:
            self.outbox.add(connection, books.changes, now)


def _new_row(spec: PathSpec, now: float) -> dict[str, object]:
    return {
        "name": spec.name,
        "active": True,
        "pruned_to": -1,
        "state": STATES.pack(configured(spec, None, now)),
        "filling": FILLING.pack({}),
    }


def _configure(ledger: PathUpdate, spec: PathSpec | None, now: float) -> None:
    ledger.active = spec is not None
    if spec is None:
        ledger.start_afresh(ledger.state, now, "the path left the configuration")
    elif spec.points != ledger.state.points:
        ledger.start_afresh(configured(spec, None, now), now, "the path's points were changed")
    else:
        ledger.state = configured(spec, ledger.state, now)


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


def _enter(connection: sa.Connection, books: Transaction, entries: Sequence[Entry]) -> None:
    rows = []
    for entry in entries:
        verdict = entry.verdict
        ledger = books.ledgers[verdict.path]
        sample = stored_verdict(
            verdict, ledger.state.place(verdict, entry.received), entry.like_past
        )
        if ledger.state.is_behind(verdict):  # a straggler is kept, but is not the present
            ledger.advance(entry, sample)
        key = {"path_id": ledger.id, "interval": sample.interval, "run": sample.run}
        rows.append({**key, "time": sample.time, "body": VERDICTS.pack(sample)})
    if rows:
        connection.execute(sa.insert(schema.verdicts), rows)
