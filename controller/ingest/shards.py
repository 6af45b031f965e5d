"""Which paths this controller judges, where several use one PostgreSQL.

Paths fall into shards, and whoever holds a shard's advisory lock judges them. The database frees
the locks of a controller that dies. They only spread the work: what keeps a verdict from being
stored twice is its unique key.
"""

import functools
import hashlib
import math
from collections.abc import Iterable

import sqlalchemy as sa

from controller.history.db.database import Database, DatabaseUnavailable
from pqm.protocol.spec import PathSpec

FROZEN_SECONDS = 10  # without a word from a controller, after which the database frees its locks

_MEMBERS, _SHARDS = 0x70716D00, 0x70716D01  # "pqm" and a digit: the first key of each lock
_LOCKS = sa.text(
    "SELECT classid::bigint, objid::bigint FROM pg_locks WHERE locktype = 'advisory' AND granted "
    "AND objsubid = 2 AND classid IN (:members, :shards) "
    "AND database = (SELECT oid FROM pg_database WHERE datname = current_database())"
).bindparams(members=_MEMBERS, shards=_SHARDS)
_TAKE = sa.text(
    "SELECT shard FROM unnest(CAST(:shards AS int[])) shard WHERE pg_try_advisory_lock(:key, shard)"
).bindparams(key=_SHARDS)
_RELEASE = sa.text(
    "SELECT pg_advisory_unlock(:key, shard) FROM unnest(CAST(:shards AS int[])) shard"
).bindparams(key=_SHARDS)
# It is known from PostgreSQL 14 on. Before, only a connection that breaks frees the locks.
_TIME_OUT = sa.text(
    "SELECT set_config(name, :limit, false) FROM pg_settings WHERE name = 'idle_session_timeout'"
).bindparams(limit=f"{FROZEN_SECONDS}s")


def shard_of(spec: PathSpec) -> int:
    """One of 256: a lock for each path would overflow PostgreSQL's lock table.

    A path shares its shard with its reverse, since a round trip is measured from both.
    """
    return _shard_of_name(spec.name)


@functools.lru_cache(maxsize=1 << 16)  # every path is asked about twice a second
def _shard_of_name(name: str) -> int:
    return hashlib.sha256(name.removesuffix("-reverse").encode()).digest()[0]


class ShardLocks:
    """Its methods block. One thread at a time may call them."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._session: sa.Connection | None = None
        self._held: set[int] = set()

    def balance(self, specs: Iterable[PathSpec]) -> set[str]:
        """Takes free shards up to a fair share, and gives up the rest. Returns the paths held."""
        shards = {spec.name: shard_of(spec) for spec in specs}
        if not self._database.shared:
            return set(shards)
        try:
            self._balance(set(shards.values()))
        except (sa.exc.DBAPIError, sa.exc.TimeoutError):
            self.leave()
            raise DatabaseUnavailable(f"{self._database.name}: the connection is lost") from None
        return {name for name, shard in shards.items() if shard in self._held}

    def leave(self) -> None:
        if self._session is not None:
            self._session.invalidate()  # really closes it, where the pool would keep its locks
            self._session.close()
        self._session, self._held = None, set()

    def _balance(self, wanted: set[int]) -> None:
        session = self._session or self._join()
        locks = session.execute(_LOCKS).all()
        members = sum(key == _MEMBERS for key, _ in locks)
        share = math.ceil(len(wanted) / members)
        if surplus := self._held - set(sorted(self._held & wanted)[:share]):
            session.execute(_RELEASE, {"shards": sorted(surplus)})
            self._held -= surplus
        free = wanted - {shard for key, shard in locks if key == _SHARDS}
        if claims := sorted(free)[: share - len(self._held)]:
            self._held.update(session.scalars(_TAKE, {"shards": claims}))

    def _join(self) -> sa.Connection:
        self._session = self._database.engine.connect()
        self._session.execution_options(isolation_level="AUTOCOMMIT")
        self._session.execute(_TIME_OUT)
        self._session.execute(sa.text(f"SELECT pg_advisory_lock_shared({_MEMBERS}, 0)"))
        return self._session
