"""Delivers the notices that wait in the history.

A notice is queued once for each destination, in the transaction that changes its incident. Each
destination has a task of its own, so one that is slow or down delays no other. A notice leaves the
queue when it is accepted, refused for good, or a day old. It is sent twice only if the answer was
lost, or the controller died while sending it.
"""

import asyncio
import contextlib
import math
import time
from collections.abc import Callable, Mapping

from controller.history import silences
from controller.history.db.database import DatabaseUnavailable
from controller.history.model.values import Change, QueuedNotice
from controller.history.notice_queue import notice_body
from controller.history.reader import HistoryReader
from controller.history.store import History
from controller.log import ERROR, INFO, WARNING, Log
from controller.metrics import ControllerMetrics
from controller.notices.destination import TIMEOUT, Destination
from controller.notices.notice import Failure, Notice
from controller.notices.webhook import system_trust
from pqm.config.controller import WEBHOOK

LONGEST_PAUSE = 300.0
GIVE_UP_AFTER = 86400.0
POLL_SECONDS = 0.5
_LEASE = 3 * TIMEOUT  # longer than any attempt, so that no other controller makes it meanwhile
_MOST_REPEATED = 1000  # open incidents, the newest first


class NoticeSender:
    def __init__(self, history: History, metrics: ControllerMetrics, log: Log) -> None:
        self._history, self._queue = history, history.notices
        self._metrics, self._log = metrics, log
        self._destinations: Mapping[str, Destination] = {}
        self._failing: set[str] = set()
        self._refused: set[tuple[str, int]] = set()  # incidents not to repeat, until a reload
        self._swept = 0.0
        self._stopping = False

    def apply(self, destinations: Mapping[str, Destination]) -> None:
        self._destinations = destinations
        self._queue.destinations = tuple(destinations)
        self._refused.clear()
        system_trust.cache_clear()  # a reload reads the authorities again
        self._metrics.expect_notices(destinations)

    async def run(self) -> None:
        tasks: dict[str, asyncio.Task[None]] = {}
        async with asyncio.TaskGroup() as group:
            while not self._stopping:
                for name in self._destinations:
                    if name not in tasks or tasks[name].done():
                        tasks[name] = group.create_task(self._serve(name))
                with contextlib.suppress(DatabaseUnavailable):  # the report processor logs that
                    await asyncio.to_thread(self._tend, time.time())
                await asyncio.sleep(POLL_SECONDS)

    def stop(self) -> None:
        """`run` returns once the attempts under way are settled, so that none is made twice."""
        self._stopping = True

    def _tend(self, now: float) -> None:
        for incident in silences.release(self._history.database, self._queue, now):
            text = f"incident {incident.id} is no longer silenced: {incident.sentence}"
            self._log.event("unsilenced", text, ERROR, incident=incident.id)
        if now - self._swept > LONGEST_PAUSE:
            self._swept = now
            self._queue.drop_orphans(now - GIVE_UP_AFTER)

    async def _serve(self, name: str) -> None:
        repeated = time.monotonic()
        while not self._stopping and (destination := self._destinations.get(name)):
            due: list[QueuedNotice] = []
            with contextlib.suppress(DatabaseUnavailable):
                due = await asyncio.to_thread(
                    self._queue.claim, time.time(), _LEASE, destination=name
                )
                if not due and time.monotonic() - repeated > (destination.repeat or math.inf):
                    repeated = time.monotonic()
                    await self._repeat(destination)
            await asyncio.gather(*(self._deliver(destination, queued) for queued in due))
            if not due:
                await asyncio.sleep(POLL_SECONDS)

    async def _repeat(self, destination: Destination) -> None:
        reader = HistoryReader(self._history.database)
        for incident in await asyncio.to_thread(reader.incidents, open=True, limit=_MOST_REPEATED):
            if not incident.silenced and (destination.name, incident.id) not in self._refused:
                notice = Notice(notice_body(Change("opened", incident), self._queue.names))
                failure = await destination.send(notice)
                self._report(destination, notice, failure, expired=False)
                if failure or self._stopping:
                    return

    async def _deliver(self, destination: Destination, queued: QueuedNotice) -> None:
        notice = Notice(queued.body)
        failure = await destination.send(notice)
        expired = time.time() - queued.created > GIVE_UP_AFTER
        self._report(destination, notice, failure, expired)
        if failure and not failure.permanent and not expired:
            pause = min(2.0 ** min(queued.attempts - 1, 16), LONGEST_PAUSE)
            await _insist(lambda: self._queue.retry(queued.id, time.time() + pause))
        else:
            await _insist(lambda: self._queue.done(queued.id))

    def _report(
        self, destination: Destination, notice: Notice, failure: Failure | None, expired: bool
    ) -> None:
        name = destination.name
        result = "ok" if failure is None else "refused" if failure.permanent else "failed"
        self._metrics.notice(name, result)
        which = f"the notice that incident {notice.incident['id']} {notice.event}"
        if failure and failure.permanent:
            if destination.repeat:
                self._refused.add((name, notice.incident["id"]))
            self._say(name, f"{failure.cause}. It refused {which}, which is not sent again", ERROR)
        elif failure and expired:
            self._say(name, f"{failure.cause}. Gave up {which}, after a day", ERROR)
        elif failure and name not in self._failing:
            self._failing.add(name)
            self._say(name, f"{failure.cause}. Trying again", WARNING)
        elif not failure and name in self._failing:
            self._failing.remove(name)
            self._say(name, "it works again", INFO)

    def _say(self, name: str, text: str, level: str) -> None:
        event = "webhook" if name == WEBHOOK else "notice"
        self._log.event(event, f"{name}: {text}", level, destination=name)


async def _insist(transaction: Callable[[], None]) -> None:
    while True:
        with contextlib.suppress(DatabaseUnavailable):
            return await asyncio.to_thread(transaction)
        await asyncio.sleep(POLL_SECONDS)
