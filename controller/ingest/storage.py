"""Calls to the history from the event loop, which wait out a database that is away or full."""

import asyncio
import time
from collections.abc import Callable
from typing import TypeVar

from controller.history.db.database import DatabaseUnavailable
from controller.history.store import History
from controller.ingest.mqtt_client import LONGEST_LULL, BrokerUptime
from controller.log import ERROR, Log

_RETRY_SECONDS = 0.5

T = TypeVar("T")


class Storage:
    def __init__(self, history: History, uptime: BrokerUptime, log: Log) -> None:
        self.history = history
        self.trouble: str | None = None  # what is wrong with the database
        self._uptime, self._log = uptime, log

    async def call(self, work: Callable[[], T]) -> T:
        """While it waits, the sources get no receipts, and so keep their reports."""
        started = time.monotonic()
        while True:
            try:
                result = await asyncio.to_thread(work)
            except DatabaseUnavailable as error:
                if self.trouble is None:
                    text = f"database {error}. Trying again; sources keep their reports"
                    self._log.event("database", text, ERROR, available=False)
                self.trouble = str(error)
                await asyncio.sleep(_RETRY_SECONDS)
                continue
            if self.trouble is not None:
                self.trouble = None
                self._log.event("database", "the database works again", available=True)
            if time.monotonic() - started > LONGEST_LULL:  # reports may have been turned away
                self._uptime.interrupt()
            return result
