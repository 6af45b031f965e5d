"""The controllers' way from flows to shifts and reroutes, over a real database."""

import contextlib
import functools

import sqlalchemy as sa

from controller.history.db import schema
from controller.history.store import History
from controller.ingest.traffic import TrafficChanges
from pqm.flows.changes.shifts import ShiftWatch
from pqm.flows.changes.signature import Signature


@functools.lru_cache(maxsize=1024)
def signature_of(flows):
    return Signature.of(flows.ids, flows.packets, 1000 * flows.packets)


def observe(watch, path, points, ended, flows, signed=True):
    """Every point sees the same flows."""
    each = flows.mix, int(flows.packets.sum()), signature_of(flows) if signed else None
    return watch.observe(path, points, ended, *([value] * len(points) for value in each))


class Watchers:
    """Each path has a controller of its own, or with `apart` off all have the same one.

    The paths in `unsigned` have agents of the first release. It empties the index first.
    """

    def __init__(self, database, unsigned=(), apart=False):
        self._unsigned, self._apart = unsigned, apart
        self._controller = functools.cache(lambda _: TrafficChanges(database, ShiftWatch()))
        with database.writing() as connection:
            for name in "departures", "departure_bands", "sightings", "sighting_bands":
                connection.execute(sa.delete(schema.metadata.tables[name]))

    @staticmethod
    @contextlib.contextmanager
    def database(file):
        with contextlib.closing(History(str(file))) as history:
            sa.event.listen(history.database.engine, "checkout", _without_fsync)
            yield history.database

    def report(self, reports):
        """One batch of (path, points, ended, flows). Gives the events."""
        batches, now = {}, 0
        for path, points, ended, flows in reports:
            controller, now = self._controller(self._apart and path), ended
            seen = observe(controller.watch, path, points, ended, flows, path not in self._unsigned)
            batches.setdefault(controller, []).append(seen)
        return [event for each, batch in batches.items() for event in each.events(batch, now)]


def _without_fsync(connection, *_):
    connection.execute("PRAGMA synchronous = OFF")
