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
from controller.history.network_reader import NetworkReader
from controller.history.notice_queue import NoticeQueue
from controller.history.reader import HistoryReader
from controller.network_metrics import of_network
from pqm import __version__
from pqm.config.controller import WEBHOOK
from pqm.protocol.verdict import PointState, Status

_LINK = ("path", "from", "to")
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
        self._verdicts = self._counter("verdicts", "Verdicts stored", "status")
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
        yield from of_network(network) if network else ()
        yield from _of_gaps(statuses)
        yield from _link_totals(statuses)
        yield _drop_totals(statuses, network.state.dropped if network else ())
        # An old measurement must not pass for a present one.
        current = [path for path in statuses if path.status != STALE]
        yield from _of_links(current)
        yield from _of_delays(current)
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
    each = _gauge("incident_open", meaning, [*_LINK, "incident", "kind"])
    for path in statuses:
        for incident in path.incidents:
            link = incident.link or (incident.place.label, "")
            heard = any(part.kinds for part in path.parts(incident))
            kind = incident.kind if incident.link else AGENT_SILENT if heard else SOURCE_SILENT
            each.add_metric([path.name, *link, str(incident.id), kind], 1)
    yield each
    distinct = {i.id for i in (*others, *(i for path in statuses for i in path.incidents))}
    yield Family("gauge", "pqm_incidents_open", "Open incidents", value=len(distinct))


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


def _link_totals(statuses: Sequence[PathStatus]) -> Iterator[Family]:
    for column, what in enumerate(("sent", "missing", "unexpected")):
        meaning = f"Packets {what} on the link, in measured intervals"
        family = Family("counter", f"pqm_link_{what}_packets", meaning, labels=_LINK)
        for path in statuses:
            for link, totals in zip(path.state.links, path.state.totals, strict=True):
                family.add_metric([path.name, *link], totals[column])
        yield family


def _drop_totals(statuses: Sequence[PathStatus], of_the_network: DropCounts) -> Family:
    meaning = "Lost packets that a router says it dropped, in measured intervals"
    labels = ["path", "node", "cause", "expected"]
    family = Family("counter", "pqm_node_dropped_packets", meaning, labels=labels)
    for path, counts in [*((p.name, p.state.dropped) for p in statuses), ("", of_the_network)]:
        for (node, cause, expected), packets in counts:
            family.add_metric([path, node, cause, str(expected).lower()], packets)
    return family


def _of_links(statuses: Sequence[PathStatus]) -> Iterator[Family]:
    faulty = _gauge("link_faulty", "1 if the latest interval was faulty, 0 if it was ok", _LINK)
    flows = _gauge("link_same_flows_ratio", "Similarity of the flows at its ends", _LINK)
    volumes = _gauge("link_same_bytes_ratio", "Similarity of the bytes at its ends", _LINK)
    for path in statuses:
        latest = path.state.latest
        for link in latest.links + latest.stretches if latest else ():
            labels = [path.name, *link.ends]
            if link.status is not Status.INCONCLUSIVE:
                faulty.add_metric(labels, link.status is Status.FAULTY)
            for family, value in (flows, link.same_flows), (volumes, link.same_bytes):
                if value is not None:
                    family.add_metric(labels, value)
    yield from (faulty, flows, volumes)


def _of_delays(statuses: Sequence[PathStatus]) -> Iterator[Family]:
    families = [
        _gauge("link_delay_rise_seconds", "Median delay over the link's baseline", _LINK),
        _gauge("link_delay_p95_rise_seconds", "Its 95th percentile", _LINK),
        _gauge("link_jitter_seconds", "Mean change in delay from one packet to the next", _LINK),
        _gauge("link_round_trip_seconds", "Delay of both directions together", _LINK),
    ]
    for path in statuses:
        for link in path.state.latest.links if path.state.latest else ():
            if delay := link.delay:
                figures = delay.rise_ms, delay.p95_rise_ms, delay.jitter_ms, delay.round_trip_ms
                for family, value in zip(families, figures, strict=True):
                    if value is not None:
                        family.add_metric([path.name, *link.ends], value / 1000)
    yield from families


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
