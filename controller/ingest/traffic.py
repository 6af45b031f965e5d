"""Carries what reports say of their traffic to the shared index, and brings back the events."""

from collections.abc import Sequence

from controller.history.db.database import Database
from controller.history.model.values import Event
from controller.history.traffic.departures import DepartureIndex
from controller.history.traffic.sightings import PATH, SightingIndex
from pqm.flows.changes.shifts import MixEvent, Observation, ShiftWatch


class TrafficChanges:
    def __init__(self, database: Database, watch: ShiftWatch) -> None:
        self.watch = watch
        self._departures, self._sightings = DepartureIndex(database), SightingIndex(database)

    def events(self, observed: Sequence[Observation], now: float) -> list[Event]:
        """It blocks. After `DatabaseUnavailable`, calling it again loses and doubles no event."""
        self._sightings.add(PATH, [each.sighting for each in observed if each.sighting])
        self._departures.add([each.departure for each in observed if each.departure], now)
        searches = [each.search for each in observed if each.search]
        found: list[MixEvent] = [shift for each in observed for shift in each.events]
        for search, candidates in zip(
            searches, self._departures.candidates(searches, now), strict=True
        ):
            found += self.watch.reroutes(search, candidates) if candidates else ()
        return [Event(each.kind, each.path, each.text, each.point, each.to_path) for each in found]
