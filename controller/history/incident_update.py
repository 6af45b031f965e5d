"""The incidents that one transaction changes.

An incident is shared by paths that different controllers may own. So whoever changes any incident
holds one lock on them all, until its transaction ends. That lock is taken after the rows of the
transaction's paths, and its holder asks for no other path's row, so no two can wait for each
other. Open incidents are read only under it, so no cause is opened twice. A transaction whose
paths have neither a fault nor an open incident never takes it.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property

import sqlalchemy as sa
from msgspec.structs import replace

from controller.history.db.database import Database
from controller.history.db.schema import NETWORK_ROW, id_of, incident_paths, incidents
from controller.history.model import causes, grouping
from controller.history.model.fault import ObservedFault
from controller.history.model.incident import FLOWS, SOURCE_SILENT, Incident, packed, unpacked
from controller.history.model.place_state import CLEAR_AFTER
from controller.history.model.values import Change
from pqm.flows.evidence import FlowLoss
from pqm.judging.place import PlaceKind
from pqm.protocol.verdict import Kind

_MEASURED = (Kind.DROP, Kind.INJECT, Kind.MODIFY, Kind.MIXED)
_BODIES = sa.select(incidents.c.id, incidents.c.body)


class IncidentUpdate:
    def __init__(
        self, database: Database, connection: sa.Connection, paths: Mapping[int, str]
    ) -> None:
        self.changes: list[Change] = []
        self._database, self._connection = database, connection
        self._changed: dict[int, Incident] = {}
        self._flows: dict[int, tuple[FlowLoss, ...]] = {}
        self._joined: set[tuple[int, str]] = set()
        still_open = sa.select(incidents.c.id).where(incidents.c.closed.is_(None))
        members = sa.select(incident_paths.c.path_id).where(
            incident_paths.c.incident_id.in_(still_open), incident_paths.c.path_id.in_(paths)
        )
        self._involved = {paths[path_id] for path_id in connection.scalars(members)}

    def open_on(self, path: str) -> list[Incident]:
        if path not in self._involved:
            return []
        return [incident for incident in self._open.values() if path in incident.paths]

    def open_on_network(self) -> list[Incident]:
        if "" not in self._involved:
            return []
        return [i for i in self._open.values() if any(not (p.path or p.clear) for p in i.parts)]

    def add(self, faults: Sequence[ObservedFault], late: bool = False) -> None:
        """The faults of one verdict. Those of a late one say nothing of the present."""
        counted = set()
        for fault in faults:
            known = self._cause_of(fault, late)
            incident = causes.refocused(known or grouping.opened(fault), fault)
            if (incident.id, len(fault.span) > 1) not in counted:  # a link, and a stretch around it
                incident = self._grown(incident, fault, late)
            if known is None:
                incident = self._inserted(incident)
            counted.add((incident.id, len(fault.span) > 1))
            incident = self._with_flows(incident, fault)
            self._joined.add((incident.id, fault.path))
            self._involved.add(fault.path)
            if known is None:
                self.changes.append(Change("opened", incident))
            elif _gist(known) != _gist(incident):
                self.changes.append(Change("updated", incident))
            if known is None and late:
                self.close(incident, incident.last_fault, "it was over when its reports came")
            else:
                self.keep(self._with_silent_links(incident))

    def keep(self, incident: Incident) -> None:
        self._changed[incident.id] = incident
        if incident.end is None:
            self._open[incident.id] = incident

    def settle(self, incident: Incident, end: float, why: str) -> None:
        """Closes it, unless a path or the network still holds it open."""
        if all(part.clear for part in incident.parts):
            self.close(incident, end, why)
        else:
            self.keep(incident)

    def close(self, incident: Incident, end: float, why: str) -> None:
        incident = replace(incident, end=end, ending=why)
        self._open.pop(incident.id, None)
        self.keep(incident)
        self.changes.append(Change("closed", incident))

    def save(self) -> None:
        for number, incident in self._changed.items():
            values = _row(incident)
            if flows := self._flows.get(number):
                values["flows"] = FLOWS.pack(flows)
            self._connection.execute(sa.update(incidents).where(incidents.c.id == number), values)
        if rows := [{"incident_id": n, "path": path or NETWORK_ROW} for n, path in self._joined]:
            insert = self._database.insert_new(incident_paths)
            self._connection.execute(insert.values(path_id=id_of(sa.bindparam("path"))), rows)

    @cached_property
    def _open(self) -> dict[int, Incident]:
        self._database.lock_incidents(self._connection)
        query = _BODIES.where(incidents.c.closed.is_(None)).order_by(incidents.c.id)
        return {row.id: unpacked(*row) for row in self._connection.execute(query)}

    def _cause_of(self, fault: ObservedFault, late: bool) -> Incident | None:
        reach = CLEAR_AFTER * fault.interval
        present = causes.cause_of(fault, self._open.values())
        times = [fault.time, fault.counted_at] if fault.counted_at else [fault.time]
        if present and max(times) >= present.start - reach:
            return present
        if late:
            return causes.cause_of(fault, (i for t in times for i in self._closed_near(t, reach)))
        if fault.kind == SOURCE_SILENT:
            return present
        # A path whose reports were held up may tell of what the other paths have seen end.
        near = self._closed_near(fault.time, fault.interval / 2)
        past = (incident for incident in near if incident.paths != [fault.path] and fault.path)
        return causes.cause_of(fault, past) or present

    def _closed_near(self, time: float, reach: float) -> list[Incident]:
        near = _BODIES.where(incidents.c.closed >= time - reach, incidents.c.began <= time + reach)
        found = {row.id: unpacked(*row) for row in self._connection.execute(near)} | self._changed
        return [
            incident
            for incident in found.values()
            if incident.end is not None and incident.start - reach <= time <= incident.end + reach
        ]

    def _grown(self, incident: Incident, fault: ObservedFault, late: bool) -> Incident:
        end = incident.end
        incident = grouping.grown(incident, fault, present=not late and end is None)
        if end is None or not late:
            return incident
        # A node's incident ends when the node is back, which is after its last silence.
        return replace(
            incident, end=max(incident.last_fault, end if incident.about_an_agent else 0)
        )

    def _inserted(self, incident: Incident) -> Incident:
        insert = sa.insert(incidents).returning(incidents.c.id)
        return replace(incident, id=self._connection.execute(insert, _row(incident)).scalar_one())

    def _with_flows(self, incident: Incident, fault: ObservedFault) -> Incident:
        if fault.link is None or not fault.link.flows_summary:
            return incident
        if (flows := self._flows.get(incident.id)) is None:
            query = sa.select(incidents.c.flows).where(incidents.c.id == incident.id)
            body = self._connection.scalar(query)
            flows = FLOWS.unpack(body) if body else ()
        case = grouping.with_flows(grouping.IncidentWithFlows(incident, flows), fault.link)
        self._flows[incident.id] = case.flows
        return case.incident

    def _with_silent_links(self, incident: Incident) -> Incident:
        """A node's incident takes over those of the links that fell silent before it was known."""
        if incident.place.kind is not PlaceKind.AGENT or incident.end is not None:
            return incident
        for other in list(self._open.values()):
            if other.id != incident.id and causes.silent_into(incident.place.label, other):
                incident = grouping.absorbing(incident, other)
                self._joined |= {(incident.id, path) for path in other.paths}
                self.close(other, other.last_fault, f"it is part of incident {incident.id}")
        return incident


def _gist(incident: Incident) -> tuple[object, ...]:
    """What a reader of the log should hear of at once. Kinds of loss may take turns for long."""
    return incident.span, incident.kind if incident.kind not in _MEASURED else ""


def _row(incident: Incident) -> dict[str, object]:
    return {"began": incident.start, "closed": incident.end, "body": packed(incident)}
