"""Calls to the history from the event loop, which wait out a database that is away or full."""

import asyncio
import time
from collections.abc import Callable
from typing import TypeVar

from controller.history.db.database import DatabaseUnavailable
from controller.history.model.values import Stored
from controller.history.store import History
from controller.ingest.mqtt_client import LONGEST_LULL, BrokerUptime
from controller.log import ERROR, Log
from controller.metrics import ControllerMetrics

_RETRY_SECONDS = 0.5

T = TypeVar("T")


class Storage:
    def __init__(
        self, history: History, uptime: BrokerUptime, metrics: ControllerMetrics, log: Log
    ) -> None:
        self.history = history
        self._uptime, self._metrics, self._log = uptime, metrics, log
        self._waiting: set[object] = set()  # the calls that have failed, and are tried again

    @property
    def failing(self) -> bool:
        """Until every call that failed has gone through: a full disk can still be read."""
        return bool(self._waiting)

    async def store(self, work: Callable[[], Stored]) -> Stored:
        """Verdicts, of paths or of the network."""
        started = time.monotonic()
        stored = await self.call(work)
        self._metrics.stored(stored, time.monotonic() - started)
        return stored

    async def call(self, work: Callable[[], T]) -> T:
        """While it waits, the agents get no receipts, and so keep their reports."""
        started, this_call = time.monotonic(), object()
        try:
            while True:
                try:
                    result = await asyncio.to_thread(work)
                    break
                except DatabaseUnavailable as error:
                    if not self._waiting:
                        text = f"database {error}. Trying again; sources keep their reports"
                        self._log.event("database", text, ERROR, available=False)
                    self._waiting.add(this_call)
                    await asyncio.sleep(_RETRY_SECONDS)
            if self._waiting == {this_call}:
                self._log.event("database", "the database works again", available=True)
        finally:
            self._waiting.discard(this_call)
        if time.monotonic() - started > LONGEST_LULL:  # reports may have been turned away
            self._uptime.interrupt()
        return result
