"""The source's reports, from the spool to the broker, until the controller has stored each."""

import asyncio
import contextlib
import logging
import math
import secrets
import socket
import time
from collections.abc import AsyncIterator
from dataclasses import dataclass

import aiomqtt

from pqm.config import mqtt
from pqm.errors import Refused
from pqm.protocol.keys import Keyring
from pqm.protocol.report import check_receipt
from pqm.protocol.spec import PathSpec
from router_agent.metrics import AgentMetrics
from router_agent.reports.retry import RetrySchedule
from router_agent.reports.spool import ReportId, Spool
from router_agent.settings import Login
from router_agent.system.state_dir import StateDir

log = logging.getLogger(__name__)

RECEIPT_QUEUE = 10_000
_AT_ONCE = 8  # reports that are in memory, awaiting the broker's ack
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 2.0
_KEEPALIVE = 15


@contextlib.asynccontextmanager
async def connect(login: Login, timeout: float = 5.0) -> AsyncIterator[aiomqtt.Client]:
    """A clean session: the spool and the receipts do what a stored session would, end to end."""
    client = aiomqtt.Client(
        *login.broker.address,
        username=login.user,
        password=login.password,
        identifier=f"pqm{secrets.token_hex(10)}",  # 23 letters and digits: any broker takes it
        clean_session=True,
        keepalive=_KEEPALIVE,
        timeout=timeout,
        max_queued_incoming_messages=RECEIPT_QUEUE,
        tls_context=login.tls_context,
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
    )
    async with contextlib.AsyncExitStack() as stack:
        # aiomqtt leaves the socket open when the broker's answer to CONNECT comes too late.
        stack.callback(client._client.disconnect)
        await stack.enter_async_context(client)
        granted = await client.subscribe(mqtt.receipt_filter(login.node), qos=1)
        if any(getattr(code, "is_failure", False) for code in granted):
            raise aiomqtt.MqttError("it refuses this node's subscription to its receipts")
        yield client


@dataclass(slots=True)
class _PublishedPath:
    spec: PathSpec
    keyring: Keyring
    outbox: RetrySchedule


class Publisher:
    def __init__(self, folder: StateDir, spool_bytes: int, metrics: AgentMetrics) -> None:
        self.spool = Spool(folder, spool_bytes, self._discarded)
        self._metrics = metrics
        self._routes: dict[bytes, _PublishedPath] = {}
        self._wake = asyncio.Event()
        self._pause, self._complaint = _FIRST_PAUSE, ""
        metrics.spool_reports.set_function(lambda: len(self.spool))
        metrics.spool_bytes.set_function(lambda: self.spool.bytes)
        metrics.spool_in_memory.set_function(lambda: self.spool.in_memory)

    def route(self, spec: PathSpec, keyring: Keyring) -> None:
        """Starts publishing for a path, or takes note of its new keys."""
        known = self._routes.get(spec.id)
        same = known and known.spec == spec
        outbox = (
            known.outbox if known and same else RetrySchedule(self.spool, spec.id, spec.interval)
        )
        self._routes[spec.id] = _PublishedPath(spec, keyring, outbox)
        self._wake.set()

    def add(self, slip: ReportId, report: bytes) -> None:
        self.spool.add(slip, report)
        self._wake.set()

    def forget(self, spec: PathSpec) -> None:
        """Its reports stay in the spool, in case the path comes back."""
        self._routes.pop(spec.id, None)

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
            intervals = (route.spec.interval for route in self._routes.values())
            self._pause = min(2 * self._pause, _LONGEST_PAUSE, *intervals)

    async def _session(self, login: Login) -> None:
        try:
            async with connect(login) as client:
                log.info("connected to the broker at %s", login.broker)
                self._pause, self._complaint = _FIRST_PAUSE, ""
                await self._exchange(client)
        except* (aiomqtt.MqttError, OSError) as errors:
            cause: BaseException = errors
            while isinstance(cause, BaseExceptionGroup):
                cause = cause.exceptions[0]
            if self._complaint != str(cause):
                log.warning("broker %s: %s; reports wait in the spool", login.broker, cause)
            self._complaint = str(cause)

    async def _exchange(self, client: aiomqtt.Client) -> None:
        for route in self._routes.values():
            route.outbox.reconnected()
        self._metrics.broker_connected.set(1)
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._send(client))
                async for message in client.messages:
                    self._take_receipt(message)
        finally:
            self._metrics.broker_connected.set(0)

    async def _send(self, client: aiomqtt.Client) -> None:
        while True:
            self._wake.clear()
            now, routes = time.monotonic(), list(self._routes.values())
            due = [(route, slip) for route in routes for slip in route.outbox.due(now)]
            for start in range(0, len(due), _AT_ONCE):
                async with asyncio.TaskGroup() as tasks:  # tasks start, and publish, in order
                    for route, slip in due[start : start + _AT_ONCE]:
                        tasks.create_task(self._publish(client, route, slip))
            deadline = min((route.outbox.deadline for route in routes), default=math.inf)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout_at(None if deadline == math.inf else deadline):
                    await self._wake.wait()

    async def _publish(self, client: aiomqtt.Client, route: _PublishedPath, slip: ReportId) -> None:
        report = self.spool.read(slip) if slip in self.spool else None
        if report is not None:
            await client.publish(mqtt.report_topic(route.spec), report, qos=1)

    def _take_receipt(self, message: aiomqtt.Message) -> None:
        try:
            route = self._routes[bytes.fromhex(message.topic.value.rpartition("/")[2])]
        except (KeyError, ValueError):
            self._metrics.discard("", "receipt-unknown-path")
            return
        try:
            run, interval = check_receipt(route.spec, route.keyring, bytes(message.payload))
        except Refused as refusal:
            self._metrics.discard(route.spec.name, f"receipt-{refusal.reason}")
            return
        if route.outbox.receipt(ReportId(interval, route.spec.id, run)):
            self._metrics.delivered.labels(route.spec.name).inc()
            self._wake.set()

    def _discarded(self, slip: ReportId, reason: str) -> None:
        route = self._routes.get(slip.path_id)
        self._metrics.discard(route.spec.name if route else slip.path_id.hex(), reason)
