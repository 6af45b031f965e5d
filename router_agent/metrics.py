"""What the agent counts. docs/reference/agent.md lists each metric."""

import logging
import math
import time
from collections.abc import Mapping

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    ProcessCollector,
    disable_created_metrics,
    start_http_server,
)

from pqm.config.parse.address import Address
from pqm.errors import PqmError

log = logging.getLogger(__name__)

QUIET_SECONDS = 60  # between two log lines on the same trouble

_ADVICE: Mapping[str, str] = {
    "forged": "a message failed authentication: are all key files from one `pqm init`?",
    "clock-skew": "this clock is behind the source's by more than the margin: check NTP",
    "damaged": "a spooled report could not be read back",
    "disk-full": "the disk is full and so is the memory that stands in for it: a report is lost",
    "late-marker": "a marker came too late for its cut: check NTP, or raise hop_timeout",
    "unseen": "this node's own marker did not leave by the monitored interface",
    "refused": "the controller refuses this report for good: see its log",
    "flood": "more markers come than any source sends: someone forges them",
    "readdressed": "a marker with another destination than marker_to",
    "settings": "the source has other settings for this path: copy both configs afresh",
    "spool-full": "the spool is full and its oldest report is lost: is the controller running?",
    "stopped": "the path was stopped while an interval awaited its report",
    "unacknowledged": "a neighbour does not answer: run `pqm-agent doctor`",
    "unclaimed-onion": "a report came too late, or its marker did not pass this point",
    "unknown-key": "a message under a key that this node lacks: copy the new key file",
    "unknown-path": "a message for a path that this node does not have",
}


class AgentMetrics:
    def __init__(self) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        point = ("interface", "direction")
        self.frames = self._counter("frames", "Frames captured", *point)
        self.ring_drops = self._counter("ring_drops", "Frames that the ring lost", *point)
        self.capture_up = self._gauge("capture_up", "1 while capturing", *point)
        self._intervals = self._counter("intervals", "Intervals recorded", "path")
        self._packets = self._counter("packets", "Packets in those intervals", "path")
        self.timeouts = self._counter("onion_timeouts", "Intervals with no answer", "path")
        self.delivered = self._counter("reports_delivered", "Reports with a receipt", "path")
        self._generation = self._gauge("key_generation", "Key of the last interval", "path")
        self._discards = self._counter("discards", "Messages discarded", "path", "reason")
        self.spool_reports = self._gauge("spool_reports", "Reports that await a receipt")
        self.spool_bytes = self._gauge("spool_bytes", "Their size on disk")
        self.spool_in_memory = self._gauge("spool_in_memory", "Those that the disk would not take")
        self.broker_connected = self._gauge("broker_connected", "1 while connected")
        self.config_ok = self._gauge("config_ok", "0 if the last reload failed")
        self._of_path: dict[str, tuple[Counter, Counter, Gauge]] = {}
        self._logged: dict[tuple[str, str], float] = {}

    def recorded(self, path: str, packets: int, generation: int) -> None:
        if path not in self._of_path:
            labelled = self._intervals.labels(path), self._packets.labels(path)
            self._of_path[path] = *labelled, self._generation.labels(path)
        intervals, counted, key = self._of_path[path]
        intervals.inc()
        counted.inc(packets)
        key.set(generation)

    def discard(self, path: str, reason: str) -> None:
        self._discards.labels(path, reason).inc()
        advice = _ADVICE.get(reason.removeprefix("marker-").removeprefix("receipt-"))
        self.complain(path, f"discarded ({reason})" + (f": {advice}" if advice else ""))

    def complain(self, path: str, trouble: str, *details: object) -> None:
        """Logs a warning, unless the same was logged a moment ago. `trouble` is a %-format."""
        now = time.monotonic()
        if now - self._logged.get((path, trouble), -math.inf) >= QUIET_SECONDS:
            self._logged[path, trouble] = now
            log.warning("%s: %s", path or "relay", trouble % details)

    def serve(self, address: Address) -> None:
        try:
            start_http_server(address.port, address.host, self.registry)
        except OSError as error:
            raise PqmError(f"cannot serve metrics on {address}: {error.strerror}") from None

    def _counter(self, name: str, text: str, *labels: str) -> Counter:
        return Counter(f"pqm_agent_{name}", text, labels, registry=self.registry)

    def _gauge(self, name: str, text: str, *labels: str) -> Gauge:
        return Gauge(f"pqm_agent_{name}", text, labels, registry=self.registry)
