"""The network's part of the history. Each call is one transaction, as for paths.

The network is one row of `paths`, of another kind. Its verdicts are stored strictly in order, so
one that is not newer than the row's latest has been stored already, perhaps by another controller.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import sqlalchemy as sa
from msgspec.structs import replace

from controller.history import network_series
from controller.history.db import schema
from controller.history.incident_update import IncidentUpdate
from controller.history.model import grouping, network_state
from controller.history.model.incident import Incident
from controller.history.model.network_state import (
    NETWORK_STATES,
    NETWORK_VERDICTS,
    NetworkState,
    faults_only,
)
from controller.history.model.values import EVENTS, Change, Event, Stored
from controller.history.network_reader import NetworkReader
from controller.history.store import History
from pqm.config.network import NetworkConfig
from pqm.network.verdict import NetworkVerdict

_IS_NETWORK = schema.paths.c.name == schema.NETWORK_ROW


@dataclass(slots=True)
class _Update:
    connection: sa.Connection
    id: int
    active: bool
    state: NetworkState
    incidents: IncidentUpdate

    def release(self, incident: Incident, end: float, why: str) -> None:
        """A path may still hold an agent's incident open."""
        self.incidents.settle(grouping.without(incident, ""), end, why)


class NetworkHistory:
    """Every method blocks, and may raise `DatabaseUnavailable`."""

    def __init__(self, history: History) -> None:
        self._history, self._database = history, history.database

    def register(self, network: NetworkConfig | None, now: float) -> list[Change]:
        """With None, the network keeps its history and leaves the dashboard."""
        if network is None and not NetworkReader(self._database).is_configured():
            return []
        if network:
            state = network_state.configured(network.spec, network.topology, None, now)
            row = {"name": schema.NETWORK_ROW, "kind": "network", "active": True, "pruned_to": -1}
            with self._database.writing() as connection:
                insert = self._database.insert_new(schema.paths)
                connection.execute(
                    insert, row | {"state": NETWORK_STATES.pack(state), "filling": b""}
                )
        with self._update(now) as update:
            update.active = network is not None
            if network:
                spec, topology = network.spec, network.topology
                update.state = network_state.configured(spec, topology, update.state, now)
            else:
                for incident in update.incidents.open_on_network():
                    update.release(incident, now, "the network left the configuration")
        return update.incidents.changes

    def store(
        self, verdict: NetworkVerdict, events: list[Event], memory: bytes, received: float
    ) -> Stored:
        with self._update(received) as update:
            before = update.state
            # A verdict from the future was made while every clock was wrong.
            if before.latest and verdict.ended <= before.latest.ended <= received:
                return Stored((), ())
            state = update.state = before.after(verdict, received, memory)
            assert state.latest
            update.incidents.add(network_state.in_network(verdict, state.time, state.interval))
            for incident in update.incidents.open_on_network():
                if why := state.why_over(incident):
                    back = state.time - state.interval if incident.about_an_agent else 0
                    update.release(incident, max(incident.last_fault, back), why)
            network_series.add(update.connection, update.id, verdict, state.time, state.interval)
            where = {"path_id": update.id, "time": state.time}
            body = NETWORK_VERDICTS.pack(faults_only(state.latest))
            row = where | {"interval": verdict.interval, "run": 0, "body": body}
            update.connection.execute(self._database.insert_new(schema.verdicts), row)
            if rows := [where | {"body": EVENTS.pack(event)} for event in events]:
                update.connection.execute(sa.insert(schema.events), rows)
        return Stored((), tuple(update.incidents.changes), state.latest)

    def notice_silence(self, listening_since: float, now: float) -> list[Change]:
        """Opens an incident once no agent at all has been heard for long."""
        overdue = sa.select(schema.paths.c.id).where(_IS_NETWORK, schema.paths.c.silent_at < now)
        with self._database.reading() as connection:
            if connection.scalar(overdue) is None:
                return []
        with self._update(now) as update:
            state = update.state
            if max(listening_since, state.received or now) + state.patience < now:
                update.incidents.add([network_state.silence_of(state, now)])
                update.state = replace(state, silenced=True)
        return update.incidents.changes

    @contextmanager
    def _update(self, now: float) -> Iterator[_Update]:
        with self._database.writing() as connection:
            query = sa.select(schema.paths).where(_IS_NETWORK).with_for_update()
            row = connection.execute(query).one()
            incidents = IncidentUpdate(self._database, connection, {row.id: ""})
            state = NETWORK_STATES.unpack(row.state)
            yield (update := _Update(connection, row.id, row.active, state, incidents))
            listening = update.active and not update.state.silenced
            values = {
                "active": update.active,
                "silent_at": update.state.silent_at if listening else None,
                "state": NETWORK_STATES.pack(update.state),
            }
            connection.execute(sa.update(schema.paths).where(_IS_NETWORK), values)
            incidents.save()
            self._history.notify(connection, incidents.changes, now)
