"""The closed incidents most like a given one. The index is only a cache of the database."""

import threading

import sqlalchemy as sa

from controller.history.db.database import Database
from controller.history.db.schema import incidents
from controller.history.model.grouping import IncidentWithFlows
from controller.history.model.incident import FLOWS, Incident
from controller.history.reader import HistoryReader
from pqm.flows.similar_incidents import MAX_INCIDENTS, WORST_FLOWS, IncidentIndex

_AT_ONCE = 200  # incidents indexed in one step


class SimilarIncidents:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._lock = threading.Lock()
        self._index = IncidentIndex()
        self._indexed: set[int] = set()

    def like(self, case: IncidentWithFlows) -> list[tuple[Incident, float]]:
        """Best first, each with its likeness from 0 to 1."""
        if not case.flows:
            return []
        while self.catch_up():
            pass
        with self._lock:
            found = self._index.similar(case.flows[:WORST_FLOWS], exclude=case.incident.id)
        reader = HistoryReader(self._database)
        cases = [(reader.incident(alike.incident), alike.likeness) for alike in found]
        return [(past.incident, likeness) for past, likeness in cases if past]

    def catch_up(self) -> bool:
        """Take one step towards what the database holds, and say whether more are needed."""
        named = sa.select(incidents.c.id).where(
            incidents.c.closed.is_not(None), incidents.c.flows.is_not(None)
        )
        with self._lock, self._database.reading() as connection:
            latest = named.order_by(incidents.c.id.desc()).limit(MAX_INCIDENTS)
            wanted = set(connection.scalars(latest).all())
            for gone in self._indexed - wanted:
                self._index.remove(gone)
            self._indexed &= wanted
            if new := sorted(wanted - self._indexed):
                step = named.add_columns(incidents.c.flows).where(
                    incidents.c.id.in_(new[:_AT_ONCE])
                )
                for number, flows in connection.execute(step).all():
                    self._index.add(number, FLOWS.unpack(flows)[:WORST_FLOWS])
                    self._indexed.add(number)
        return len(new) > _AT_ONCE
