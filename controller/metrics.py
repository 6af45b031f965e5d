"""Prometheus metrics. Those of paths come from the database, so every controller gives them all."""

import time
from collections.abc import Iterable, Iterator, Sequence
from itertools import product

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    ProcessCollector,
    disable_created_metrics,
    generate_latest,
)

from controller.exposition import Family
from controller.history import silences
from controller.history.db.database import Database, DatabaseUnavailable
from controller.history.model.drop_counts import DropCounts
from controller.history.model.incident import AGENT_SILENT, SOURCE_SILENT, Incident
from controller.history.model.path_status import STALE, STATUSES, PathStatus
from controller.history.model.values import Event, Stored
from controller.history.network_reader import NetworkReader, NetworkStatus
from controller.history.notice_queue import NoticeQueue
from controller.history.reader import HistoryReader
from controller.incident_metrics import of_open_incidents
from controller.place_metrics import LABELS, of_places
from pqm import __version__
from pqm.config.controller import WEBHOOK
from pqm.judging.place import Place, PlaceKind
from pqm.protocol.verdict import PointState, Status

_POINT = ("path", "point")


class ControllerMetrics:
    """What this controller has done since it started, and the state of all paths."""

    def __init__(self, database: Database) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self.registry = CollectorRegistry()
        self._history = _HistoryCollector(database)
        ProcessCollector(namespace="pqm", registry=self.registry)
        self._gauge("build_info", "The controller's version", "version").labels(__version__).set(1)
        self.broker_connected = self._gauge("broker_connected", "1 while the broker is reached")
        self.config_ok = self._gauge("config_ok", "0 after a reload that was refused")
        self.config_ok.set(1)
        self.paths_owned = self._gauge("paths_owned", "Paths that this controller judges")
        self._verdicts = self._counter("verdicts", "Verdicts of paths stored", "status")
        self._network = self._counter("network_verdicts", "Network verdicts stored", "status")
        self._events = self._counter("traffic_events", "Shifts of the mix, and reroutes", "kind")
        self._refused = self._counter("reports_refused", "Reports discarded", "reason")
        self._duplicates = self._counter("reports_duplicate", "Reports that were stored already")
        self._webhooks = self._counter("webhook_attempts", "Calls of the webhook", "result")
        self._notices = self._counter("notice_attempts", "Notices sent", "destination", "result")
        self._seconds = Histogram(
            "pqm_store_seconds", "Time to store one batch of verdicts", registry=self.registry
        )
        # A series that first appears at 1 hides that first event from rate() and increase().
        for counter, labels in (
            (self._verdicts, tuple(Status)),
            (self._network, tuple(Status)),
            (self._events, ("shift", "reroute")),
            (self._webhooks, ("ok", "failed")),
        ):
            for label in labels:
                counter.labels(label)

    def exposition(self) -> bytes:
        """It reads the history, and so blocks."""
        of_history = "".join(family.text() for family in self._history.collect())
        return of_history.encode() + generate_latest(self.registry)

    def stored(self, stored: Stored, seconds: float) -> None:
        self._seconds.observe(seconds)
        for entry in stored.fresh:
            self._verdicts.labels(entry.verdict.status).inc()
        if stored.network:
            self._network.labels(stored.network.status).inc()

    def noted(self, events: Sequence[Event]) -> None:
        for event in events:
            self._events.labels(event.kind).inc()

    def refused(self, reason: str) -> None:
        self._refused.labels(reason).inc()

    def duplicate(self, count: int = 1) -> None:
        self._duplicates.inc(count)

    def expect_notices(self, destinations: Iterable[str]) -> None:
        for destination, result in product(destinations, ("ok", "failed", "refused")):
            self._notices.labels(destination, result)

    def notice(self, destination: str, result: str) -> None:
        self._notices.labels(destination, result).inc()
        if destination == WEBHOOK:
            self._webhooks.labels("ok" if result == "ok" else "failed").inc()

    def _gauge(self, name: str, meaning: str, *labels: str) -> Gauge:
        return Gauge(f"pqm_{name}", meaning, labels, registry=self.registry)

    def _counter(self, name: str, meaning: str, *labels: str) -> Counter:
        return Counter(f"pqm_{name}", meaning, labels, registry=self.registry)


class _HistoryCollector:
    def __init__(self, database: Database) -> None:
        self._database, self._reader = database, HistoryReader(database)
        self._queue = NoticeQueue(database)

    def collect(self) -> Iterator[Family]:
        up = ("pqm_database_up", "1 while the history can be read")
        try:
            statuses = self._reader.paths(time.time())
            network = NetworkReader(self._database).status(time.time())
            pending = self._queue.pending_by_destination()
            held = silences.held_incidents(self._database)
        except DatabaseUnavailable:
            yield Family("gauge", *up, value=0)
            return
        yield Family("gauge", *up, value=1)
        meaning = "Notices not yet accepted"
        yield Family("gauge", "pqm_webhook_pending", meaning, value=pending.get(WEBHOOK, 0))
        waiting = _gauge("notices_pending", meaning, ["destination"])
        for destination, count in pending.items():
            waiting.add_metric([destination], count)
        yield waiting
        silenced = _gauge("incident_silenced", "1 for each open one that is silenced", ["incident"])
        for number in held:
            silenced.add_metric([str(number)], 1)
        yield silenced
        yield from _of_paths(statuses)
        yield from _of_incidents(statuses, network.incidents if network else ())
        yield from _of_network(network) if network else ()
        yield from _of_gaps(statuses)
        yield _drop_totals(statuses, network.state.dropped if network else ())
        # An old measurement must not pass for a present one.
        current = [path for path in statuses if path.status != STALE]
        yield from _of_links(statuses, current)
        yield from _of_points(current)


def _gauge(name: str, meaning: str, labels: Sequence[str]) -> Family:
    return Family("gauge", f"pqm_{name}", meaning, labels=labels)


def _of_paths(statuses: Sequence[PathStatus]) -> Iterator[Family]:
    count = _gauge("paths", "Configured paths", ["status"])
    status = _gauge("path_status", "1, for the status that the path has", ["path", "status"])
    heard = _gauge("path_last_report_timestamp_seconds", "When its last report came", ["path"])
    for word in STATUSES:
        count.add_metric([word], sum(path.status == word for path in statuses))
    for path in statuses:
        status.add_metric([path.name, path.status], 1)
        if path.state.received is not None:
            heard.add_metric([path.name], path.state.received)
    yield from (count, status, heard)


def _of_incidents(statuses: Sequence[PathStatus], others: Sequence[Incident]) -> Iterator[Family]:
    meaning = "1 for each open incident, on each path that is not yet clear of it"
    each = _gauge("incident_open", meaning, [*LABELS["link"], "incident", "kind"])
    for path in statuses:
        for incident in path.incidents:
            place = incident.place
            far, kind = place.nodes[-1], incident.kind
            if place.kind is PlaceKind.AGENT:
                heard = any(part.kinds for part in path.parts(incident))
                far, kind = "", AGENT_SILENT if heard else SOURCE_SILENT
            each.add_metric([path.name, place.nodes[0], far, str(incident.id), kind], 1)
    yield each
    distinct = {i.id: i for i in (*others, *(i for path in statuses for i in path.incidents))}
    yield Family("gauge", "pqm_incidents_open", "Open incidents", value=len(distinct))
    yield from of_open_incidents(distinct.values())


def _of_gaps(statuses: Sequence[PathStatus]) -> Iterator[Family]:
    missing = _gauge("path_missing_reports", "Reports in its open gaps", ["path"])
    newest = _gauge("path_last_gap_timestamp_seconds", "When its newest open gap ended", ["path"])
    meaning = "Reports that a later one overtook, whether or not they have come since"
    skipped = Family("counter", "pqm_path_skipped_reports", meaning, labels=["path"])
    for path in statuses:
        missing.add_metric([path.name], path.state.missing_reports)
        skipped.add_metric([path.name], path.state.skipped)
        if path.state.gaps:
            newest.add_metric([path.name], path.state.gaps[-1].end)
    yield from (missing, newest, skipped)


def _drop_totals(statuses: Sequence[PathStatus], of_the_network: DropCounts) -> Family:
    meaning = "Lost packets that a router says it dropped, in measured intervals"
    labels = ["path", "node", "cause", "expected"]
    family = Family("counter", "pqm_node_dropped_packets", meaning, labels=labels)
    for path, counts in [*((p.name, p.state.dropped) for p in statuses), ("", of_the_network)]:
        for (node, cause, expected), packets in counts:
            family.add_metric([path, node, cause, str(expected).lower()], packets)
    return family


def _of_links(statuses: Sequence[PathStatus], current: Sequence[PathStatus]) -> Iterator[Family]:
    latest = [
        ((path.name, *link.ends), link)
        for path in current
        if (verdict := path.state.latest)
        for link in verdict.links + verdict.stretches
    ]
    totals = [
        ((path.name, *link), counts)
        for path in statuses
        for link, counts in zip(path.state.links, path.state.totals, strict=True)
    ]
    return of_places("link", latest, totals)


def _of_points(statuses: Sequence[PathStatus]) -> Iterator[Family]:
    trouble = _gauge("point_trouble", "1 for each point that is not ok", [*_POINT, "state"])
    likeness = _gauge("point_like_past_ratio", "Similarity of its mix to its recent past", _POINT)
    for path in statuses:
        for point in path.state.latest.points if path.state.latest else ():
            if point.state is not PointState.OK:
                trouble.add_metric([path.name, point.name, point.state.value], 1)
            if point.like_past is not None:
                likeness.add_metric([path.name, point.name], point.like_past)
    yield from (trouble, likeness)


def _of_network(network: NetworkStatus) -> Iterator[Family]:
    status = _gauge("network_status", "1, for the status that the network has", ["status"])
    status.add_metric([network.status], 1)
    meaning = "1 for each open incident of the network"
    incidents = _gauge("network_incident_open", meaning, ["incident", "place", "kind"])
    for each in network.incidents:
        place = each.place.label if each.about_an_agent else each.place.key
        incidents.add_metric([str(each.id), place, each.kind], 1)
    down = _gauge("wire_down", "1 for each wire whose cable is down", LABELS["wire"])
    for name, link in network.wires.items():
        if link.down:
            down.add_metric([name, *link.figures.ends], 1)
    yield from (status, incidents, down, *_of_wires_and_routers(network), *_of_nodes(network))


def _of_wires_and_routers(network: NetworkStatus) -> Iterator[Family]:
    state, judged = network.state, dict(network.current.places() if network.current else ())
    wires = {w.place: (w.name, w.nodes[0], w.nodes[-1]) for w in state.wires}
    routers = {Place.router(node.name): (node.name,) for node in state.nodes}
    for sort, places in ("wire", wires.items()), ("router", routers.items()):
        latest = [(labels, judged[place]) for place, labels in places if place in judged]
        totals = [(labels, state.totals.get(place.key, (0, 0, 0))) for place, labels in places]
        yield from of_places(sort, latest, totals)


def _of_nodes(network: NetworkStatus) -> Iterator[Family]:
    trouble = _gauge("node_trouble", "1 for each agent that is not ok", ["node", "state"])
    offset = _gauge("node_clock_offset_seconds", "How far its clock is ahead", ["node"])
    meaning = "1 for each interface that forwards traffic and is not described"
    unlisted = _gauge("node_unlisted_interface", meaning, ["node", "interface"])
    remarks = _gauge("node_remark", "1 for each router with a remark", ["node"])
    for name, node in network.nodes.items():
        if node.remark:
            remarks.add_metric([name], 1)
        if node.state is not PointState.OK:
            trouble.add_metric([name, node.state.value], 1)
        if node.clock_offset_ms is not None:
            offset.add_metric([name], node.clock_offset_ms / 1000)
        for interface in node.unlisted:
            unlisted.add_metric([name, interface], 1)
    yield from (trouble, offset, remarks, unlisted)
