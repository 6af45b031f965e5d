"""An agent's connection to the broker: each report until the controller has it, and statuses."""

import asyncio
import contextlib
import logging
import math
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import aiomqtt

from pqm.config import mqtt
from pqm.errors import Refused
from pqm.protocol import wire
from pqm.protocol.keys import Keyring
from pqm.protocol.report import check_receipt, check_refusal, peek, peek_refusal
from pqm.protocol.spec import PathSpec
from pqm_mqtt import (
    FIRST_PAUSE,
    LONGEST_PAUSE,
    Login,
    connect,
    publish_all,
    raise_if_cancelled,
    until_disconnected,
)
from router_agent.metrics import AgentMetrics
from router_agent.reports.retry import RetrySchedule
from router_agent.reports.spool import ReportId, Spool
from router_agent.system.state_dir import StateDir

log = logging.getLogger(__name__)

_AT_ONCE = 8  # reports that are in memory, awaiting the broker's ack
_TIMEOUT = 5.0
_MOST_STATUSES = 1000  # waiting to go out; past it the oldest go


@dataclass(slots=True)
class _PublishedPath:
    spec: PathSpec
    keyring: Keyring
    retries: RetrySchedule
    listener: Callable[[bytes], None] | None  # for what the controller tells a network's node
    deadline: float = 0.0  # when its schedule is next asked


class Publisher:
    def __init__(self, folder: StateDir, spool_bytes: int, metrics: AgentMetrics) -> None:
        self.spool = Spool(folder, spool_bytes, self._discarded)
        self._metrics = metrics
        self._paths: dict[bytes, _PublishedPath] = {}
        self.connected = False
        self.joining_listener: Callable[[bytes], None] | None = None
        self._statuses: deque[tuple[str, bytes]] = deque(maxlen=_MOST_STATUSES)
        self._wake, self._told = asyncio.Event(), asyncio.Event()
        self._pause, self._complaint = FIRST_PAUSE, ""
        metrics.broker_connected.set_function(lambda: self.connected)
        metrics.spool_reports.set_function(lambda: len(self.spool))
        metrics.spool_bytes.set_function(lambda: self.spool.bytes)
        metrics.spool_in_memory.set_function(lambda: self.spool.in_memory)

    def add_path(
        self, spec: PathSpec, keyring: Keyring, listener: Callable[[bytes], None] | None = None
    ) -> None:
        """Starts publishing for a path, or takes note of its new keys."""
        known = self._paths.get(spec.id)
        same = known and known.spec == spec
        retries = (
            known.retries if known and same else RetrySchedule(self.spool, spec.id, spec.interval)
        )
        self._paths[spec.id] = _PublishedPath(spec, keyring, retries, listener)
        self._wake.set()

    def add(self, report_id: ReportId, report: bytes) -> None:
        self.spool.add(report_id, report)
        self._look_at(self._paths.get(report_id.path_id))

    def tell(self, spec: PathSpec, hop: int, status: bytes) -> None:
        self.send(mqtt.report_topic(spec, hop), status)

    def send(self, topic: str, message: bytes) -> None:
        """It is sent once, if at all."""
        self._statuses.append((topic, message))
        self._told.set()

    def discard_before(self, spec: PathSpec, generation: int) -> None:
        """Nobody can open reports under retired keys, and they would hold up the later ones."""
        for report_id in list(self.spool.of_path(spec.id)):
            with contextlib.suppress(Refused):
                if report := self.spool.read(report_id):
                    if peek(report).generation >= generation:
                        return
                    self.spool.drop(report_id, "unknown-key")

    def forget(self, spec: PathSpec) -> None:
        """Its reports stay in the spool, in case the path comes back."""
        self._paths.pop(spec.id, None)

    async def run(self, login: Login) -> None:
        self._complaint = ""
        while True:
            # In a task of its own, since aiomqtt can turn a cancellation into an MqttError.
            session = asyncio.create_task(self._session(login))
            try:
                await asyncio.shield(session)
            finally:
                session.cancel()
            await asyncio.sleep(self._pause)
            intervals = (path.spec.interval for path in self._paths.values())
            self._pause = min(2 * self._pause, LONGEST_PAUSE, *intervals)

    async def _session(self, login: Login) -> None:
        try:
            async with connect(login, self._take_receipt, _TIMEOUT) as client:
                log.info("connected to the broker at %s", login.broker)
                self._pause, self._complaint = FIRST_PAUSE, ""
                await self._exchange(client)
        except* (aiomqtt.MqttError, OSError) as errors:
            cause: BaseException = errors
            while isinstance(cause, BaseExceptionGroup):
                cause = cause.exceptions[0]
            if self._complaint != str(cause):
                then = "reports wait in the spool" if self._paths else "no statuses are sent"
                log.warning("broker %s: %s; %s", login.broker, cause, then)
            self._complaint = str(cause)

    async def _exchange(self, client: aiomqtt.Client) -> None:
        for path in self._paths.values():
            path.retries.reconnected()
            self._look_at(path)
        self.connected = True
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._send(client))
                tasks.create_task(self._send_statuses(client))
                await until_disconnected(client)
        finally:
            self.connected = False
            self._statuses.clear()

    async def _send(self, client: aiomqtt.Client) -> None:
        while True:
            self._wake.clear()
            now = time.monotonic()
            paths = [path for path in self._paths.values() if path.deadline <= now]
            due = [(path, report_id) for path in paths for report_id in path.retries.due(now)]
            for path in paths:
                path.deadline = path.retries.deadline
            for start in range(0, len(due), _AT_ONCE):
                messages = [
                    (mqtt.report_topic(path.spec), report)
                    for path, report_id in due[start : start + _AT_ONCE]
                    if report_id in self.spool and (report := self.spool.read(report_id))
                ]
                await publish_all(client, messages, qos=1)
                raise_if_cancelled()
            deadline = min([path.deadline for path in self._paths.values()], default=math.inf)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout_at(None if deadline == math.inf else deadline):
                    await self._wake.wait()

    async def _send_statuses(self, client: aiomqtt.Client) -> None:
        while await self._told.wait():
            self._told.clear()
            statuses = list(self._statuses)
            self._statuses.clear()
            await publish_all(client, statuses)
            raise_if_cancelled()

    def _look_at(self, path: _PublishedPath | None) -> None:
        """Some of its reports may be due now."""
        if path:
            path.deadline = 0.0
            self._wake.set()

    def _take_receipt(self, topic: str, payload: bytes) -> None:
        if self.joining_listener and topic.endswith(f"/{mqtt.JOINING}"):
            try:
                self.joining_listener(payload)
            except Refused as refusal:
                self._metrics.discard("", f"receipt-{refusal.reason}")
            return
        try:
            path = self._paths[bytes.fromhex(topic.rpartition("/")[2])]
        except (KeyError, ValueError):
            self._metrics.discard("", "receipt-unknown-path")
            return
        try:
            if path.listener and wire.is_a(wire.Message.TO_NODE, payload):
                path.listener(payload)
                return
            if wire.is_a(wire.Message.REFUSAL, payload):
                self._take_refusal(path, payload)
                return
            run, interval = check_receipt(path.spec, path.keyring, payload)
        except Refused as refusal:
            self._metrics.discard(path.spec.name, f"receipt-{refusal.reason}")
            return
        if path.retries.receipt(ReportId(interval, path.spec.id, run)):
            self._metrics.delivered.labels(path.spec.name).inc()
            self._look_at(path)

    def _take_refusal(self, path: _PublishedPath, refusal: bytes) -> None:
        named = peek_refusal(refusal)
        report_id = ReportId(named.interval, path.spec.id, named.run)
        if report_id in self.spool and (report := self.spool.read(report_id)):
            check_refusal(path.spec, path.keyring, refusal, report)
            self.spool.drop(report_id, "refused")

    def _discarded(self, report_id: ReportId, reason: str) -> None:
        self._look_at(path := self._paths.get(report_id.path_id))
        self._metrics.discard(path.spec.name if path else report_id.path_id.hex(), reason)
