"""Connections and transactions that behave alike on SQLite and PostgreSQL."""

import sqlite3
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite

from pqm.errors import InputError, PqmError

PATIENCE = 10  # seconds that a transaction waits for a lock, a connection or the network

_SETUP_LOCK = 0x70716D5F73657475  # "pqm_setu", among PostgreSQL's advisory locks
_INCIDENTS_LOCK = 0x70716D5F696E6369  # "pqm_inci"
_URL_HELP = (
    "the database must be a file's name, sqlite:///FILE or postgresql://USER:PASSWORD@HOST/NAME, "
    "with any @ or / in the password written as %40 or %2F"
)


class DatabaseUnavailable(PqmError):
    """The database is away, full or locked. Trying again is safe."""


class Database:
    def __init__(self, location: str) -> None:
        url = _parse(location)
        self.shared = url.get_backend_name() == "postgresql"
        # Built from parts, because a password may also stand in the URL's query.
        self.name = (
            f"postgresql://{url.host or ''}/{url.database or ''}"
            if self.shared
            else str(url.database)
        )
        self.engine = _postgresql(url) if self.shared else _sqlite(url)
        # SQLite's writers poll for its lock, so a busy thread could starve the others.
        self._turn: AbstractContextManager[object] = (
            nullcontext() if self.shared else threading.Lock()
        )

    @contextmanager
    def reading(self) -> Iterator[sa.Connection]:
        try:
            with self.engine.connect() as connection:
                yield connection
        except (sa.exc.DBAPIError, sa.exc.TimeoutError) as error:
            cause = str(getattr(error, "orig", error)).strip().partition("\n")[0]
            raise DatabaseUnavailable(f"{self.name}: {cause}") from None

    @contextmanager
    def writing(self, alone: bool = False) -> Iterator[sa.Connection]:
        """One transaction. Those that ask to be `alone` wait for each other."""
        with self._turn, self.reading() as connection, connection.begin():
            if not self.shared:
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            else:
                # A controller that freezes in a transaction must not keep its paths locked.
                connection.exec_driver_sql(
                    f"SET LOCAL lock_timeout = '{PATIENCE}s'; "
                    f"SET LOCAL idle_in_transaction_session_timeout = '{3 * PATIENCE}s'"
                )
                if alone:
                    connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_SETUP_LOCK)))
            yield connection

    def lock_incidents(self, connection: sa.Connection) -> None:
        """Until the transaction ends. SQLite has only one writer anyway."""
        if self.shared:
            connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_INCIDENTS_LOCK)))

    def insert_new(self, table: sa.Table) -> sa.Insert:
        """An insert that skips the rows whose key is taken."""
        if self.shared:
            return postgresql.insert(table).on_conflict_do_nothing()
        return sqlite.insert(table).on_conflict_do_nothing()

    def close(self) -> None:
        self.engine.dispose()


def _parse(location: str) -> sa.URL:
    if "://" not in location:
        url = sa.URL.create("sqlite", database=location)
    else:
        try:
            url = sa.make_url(location)
        except (sa.exc.ArgumentError, ValueError):
            raise InputError(_URL_HELP) from None
    backend = url.get_backend_name()
    if backend in ("postgres", "postgresql") and "@" not in f"{url.host}{url.database}":
        return url.set(drivername="postgresql+psycopg")
    if backend == "sqlite" and url.database not in (None, "", ":memory:"):
        return sa.URL.create("sqlite", database=url.database)
    raise InputError(_URL_HELP)


def _postgresql(url: sa.URL) -> sa.Engine:
    defaults = {"connect_timeout": str(PATIENCE), "tcp_user_timeout": str(PATIENCE * 1000)}
    url = url.update_query_dict({k: v for k, v in defaults.items() if k not in url.query})
    return sa.create_engine(url, pool_pre_ping=True, pool_timeout=PATIENCE)


def _sqlite(url: sa.URL) -> sa.Engine:
    # The driver's own BEGIN comes too late to lock out another process, and skips DDL.
    arguments = {"timeout": PATIENCE, "isolation_level": None}
    engine = sa.create_engine(url, connect_args=arguments, pool_timeout=PATIENCE)
    sa.event.listen(engine, "connect", _prepare_sqlite)
    return engine


def _prepare_sqlite(connection: sqlite3.Connection, _record: Any) -> None:
    # Switching to the write-ahead log fails at once, without waiting, if two processes try it.
    deadline = time.monotonic() + PATIENCE
    while True:
        try:
            connection.execute("PRAGMA journal_mode = WAL")
            break
        except sqlite3.OperationalError as error:
            if "locked" not in str(error) or time.monotonic() > deadline:
                raise
            time.sleep(0.02)
    connection.execute("PRAGMA synchronous = FULL")  # a receipt promises that it is on the disk
