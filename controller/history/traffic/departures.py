"""What has lately left any path, where every controller can look for it.

The controller of a path files its departures here, and searches for what is new on it. So a
reroute between two controllers' paths is found by the one that has the new path, and by no other.
Departures matter for a few intervals, and are then deleted.
"""

from collections.abc import Iterable, Sequence

import sqlalchemy as sa

from controller.history.db.database import Database
from controller.history.db.schema import departure_bands, departures
from controller.history.model.codec import Codec, Record
from controller.history.traffic.bands import BandIndex
from pqm.flows.changes.reroutes import GROUP_SIZE, SEARCH_INTERVALS, Departure, Search
from pqm.similarity.mix import FlowMix

_SPARE_SECONDS = 15.0  # for which one is kept beyond its time, as a report may be sent twice
_SWEEP_SECONDS = 60.0  # between two deletions, each of which reads all the bands
_AT_ONCE = 5000  # ids in one query; SQLite takes at most 32,766 parameters


class _Stored(Record, frozen=True):
    path: str
    point: str
    before: bytes
    after: bytes
    since: float
    ended: float
    interval: float


_BODIES = Codec(_Stored, deflate=False)
_NEWEST = sa.select(sa.func.max(departures.c.expires))
_BY_ID = sa.select(departures.c.id, departures.c.body).where(
    departures.c.id.in_(sa.bindparam("ids", expanding=True))
)


class DepartureIndex:
    """One thread at a time may call it. Its methods block, and may raise `DatabaseUnavailable`."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._bands = BandIndex(departure_bands, database.shared)
        self._swept = 0.0

    def add(self, new: Sequence[Departure], now: float) -> None:
        if not new:
            return
        rows = [{"expires": _expiry(each, now), "body": _packed(each)} for each in new]
        insert = sa.insert(departures).returning(departures.c.id, sort_by_parameter_order=True)
        with self._database.writing() as connection:
            if abs(now - self._swept) > _SWEEP_SECONDS:
                self._swept = now
                self._sweep(connection, now)
            ids = connection.scalars(insert, rows).all()
            self._bands.add(connection, zip(ids, (each.keys for each in new), strict=True))

    def candidates(self, searches: Sequence[Search], now: float) -> list[list[Departure]]:
        """For each search, oldest first. While nothing has left any path, this is one query."""
        with self._database.reading() as connection:
            if not searches or (connection.scalar(_NEWEST) or 0) < now:
                return [[] for _ in searches]
            keys = [(set(search.bands()), search.groups()) for search in searches]
            wanted = set[int]().union(*(part for pair in keys for part in pair))
            filed = self._bands.find(connection, wanted)
            ids = [_chosen(filed, bands, groups) for bands, groups in keys]
            found = _load(connection, sorted(set[int]().union(*ids)), now)
        return [[found[number] for number in sorted(each & found.keys())] for each in ids]

    def _sweep(self, connection: sa.Connection, now: float) -> None:
        # Rows that another controller is deleting are skipped, so that the two cannot deadlock.
        old = sa.select(departures.c.id).where(departures.c.expires < now)
        ids = connection.scalars(old.with_for_update(skip_locked=True)).all()
        for first in range(0, len(ids), _AT_ONCE):
            for table in departure_bands, departures:
                chunk = table.c.id.in_(ids[first : first + _AT_ONCE])
                connection.execute(sa.delete(table).where(chunk))


def _chosen(filed: dict[int, list[int]], bands: set[int], groups: Iterable[int]) -> set[int]:
    """All that share a band, and the latest of each group."""
    sharing = (filed[band] for band in bands & filed.keys())
    latest = (sorted(filed.get(group, ()))[-GROUP_SIZE:] for group in groups)
    return set[int]().union(*sharing, *latest)


def _load(connection: sa.Connection, ids: list[int], now: float) -> dict[int, Departure]:
    query = _BY_ID.where(departures.c.expires >= now)
    return {
        number: _unpacked(body)
        for first in range(0, len(ids), _AT_ONCE)
        for number, body in connection.execute(query, {"ids": ids[first : first + _AT_ONCE]})
    }


def _expiry(departure: Departure, now: float) -> float:
    return now + SEARCH_INTERVALS * departure.interval + _SPARE_SECONDS


def _packed(each: Departure) -> bytes:
    mixes = each.before.to_bytes(), each.after.to_bytes()
    return _BODIES.pack(
        _Stored(each.path, each.point, *mixes, each.since, each.ended, each.interval)
    )


def _unpacked(body: bytes) -> Departure:
    each = _BODIES.unpack(body)
    mixes = FlowMix(each.before), FlowMix(each.after)
    return Departure(each.path, each.point, *mixes, each.since, each.ended, each.interval)
