"""Reading the network's part of the history, and its JSON."""

from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from controller.history.db import schema
from controller.history.db.database import Database
from controller.history.model.incident import Incident
from controller.history.model.network_state import (
    NETWORK_STATES,
    NETWORK_VERDICTS,
    NetworkState,
)
from controller.history.model.path_status import STALE, WAITING
from controller.history.model.place_state import progress
from controller.history.reader import HistoryReader
from pqm.network.verdict import NetworkVerdict, NodeVerdict, WireVerdict
from pqm.protocol.verdict import Status

_MOST_OPEN = 10_000  # incidents


@dataclass(frozen=True)
class NetworkStatus:
    state: NetworkState
    status: str  # a verdict's, or stale, or waiting
    reason: str
    incidents: tuple[Incident, ...]  # the open ones: faults before agents, oldest first
    active: bool

    @property
    def current(self) -> NetworkVerdict | None:
        """An old measurement must not pass for a present one."""
        return None if self.status == STALE else self.state.latest

    @property
    def wires(self) -> dict[str, WireVerdict]:
        return {link.wire.name: link for link in self.current.links} if self.current else {}

    @property
    def nodes(self) -> dict[str, NodeVerdict]:
        return {node.name: node for node in self.current.nodes} if self.current else {}

    def clearing(self, incident: Incident) -> tuple[int, int] | None:
        """The ok intervals that its place has had, and those that will close it."""
        lulls = self.state.lulls(incident.place)
        quiet, needed = progress(lulls)
        return (quiet, needed) if lulls and quiet and self.current else None

    def document(self) -> dict[str, Any]:
        state, wires, nodes = self.state, self.wires, self.nodes
        unknown = {"status": Status.INCONCLUSIVE}
        return {
            "status": self.status,
            "reason": self.reason,
            "since": state.since,
            "last_report": state.received,
            "interval": state.latest.interval if state.latest else None,
            "interval_seconds": state.interval,
            "payload": state.payload,
            "incidents": [incident.id for incident in self.incidents],
            "nodes": [
                {"name": node.name, "edges": node.edges, "nat": node.nat}
                | (nodes[node.name].document() if node.name in nodes else unknown)
                for node in state.nodes
            ],
            "links": [
                {"name": wire.name, "from": wire.nodes[0], "to": wire.nodes[-1]}
                | (wires[wire.name].document() if wire.name in wires else unknown)
                for wire in state.wires
            ],
        }


class NetworkReader:
    def __init__(self, database: Database) -> None:
        self.database = database

    def is_configured(self) -> bool:
        query = sa.select(schema.paths.c.active).where(schema.paths.c.name == schema.NETWORK_ROW)
        with self.database.reading() as connection:
            return bool(connection.scalar(query))

    def status(self, now: float, former: bool = False) -> NetworkStatus | None:
        """With `former`, also of a network that is no longer configured."""
        paths = schema.paths
        query = sa.select(paths.c.state, paths.c.active).where(paths.c.name == schema.NETWORK_ROW)
        with self.database.reading() as connection:
            row = connection.execute(query).first()
        if row is None or not (row.active or former):
            return None
        state, reader = NETWORK_STATES.unpack(row.state), HistoryReader(self.database)
        found = reader.incidents(path=schema.NETWORK_ROW, open=True, limit=_MOST_OPEN)
        incidents = tuple(sorted(found, key=lambda each: (each.about_an_agent, each.id)))
        if state.latest is None:
            status, reason = WAITING, "no node has reported yet"
        elif now > (state.silent_at or now):
            status, reason = STALE, "no node's reports come in"
        else:
            status, reason = state.latest.status.value, state.latest.reason
        return NetworkStatus(state, status, reason, incidents, row.active)

    def verdicts(
        self, since: float | None, until: float | None, limit: int, offset: int
    ) -> list[tuple[float, NetworkVerdict]]:
        """Newest first, each with its time, and with only its faulty links and nodes."""
        table = schema.verdicts
        query = sa.select(table.c.time, table.c.body).where(
            table.c.path_id == schema.id_of(schema.NETWORK_ROW),
            table.c.time.between(since or 0, until or 1e11),
        )
        query = query.order_by(table.c.time.desc(), table.c.interval.desc())
        with self.database.reading() as connection:
            rows = connection.execute(query.limit(limit).offset(offset))
            return [(time, NETWORK_VERDICTS.unpack(body)) for time, body in rows]
