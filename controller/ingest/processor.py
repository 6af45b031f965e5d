"""The one way of a report: verify, judge, store, and only then the receipt."""

import asyncio
import contextlib
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from controller.history.db.database import DatabaseUnavailable
from controller.history.model.values import Entry
from controller.history.reader import HistoryReader
from controller.history.store import History
from controller.ingest.judges import PathJudges
from controller.ingest.mqtt_client import LONGEST_LULL, Login, MqttClient
from controller.ingest.report_queue import QueuedReport, ReportQueue
from controller.ingest.shards import ShardLocks
from controller.log import ERROR, Log, Refusals
from controller.metrics import ControllerMetrics
from controller.settings import ControllerSettings
from pqm.config.mqtt import receipt_topic
from pqm.errors import Refused
from pqm.protocol.report import receipt

BATCH = 200
_GATHER_SECONDS = 0.05  # one transaction for many reports costs little more than for one
_ROUND_SECONDS = 0.5
_RETRY_SECONDS = 0.5

T = TypeVar("T")


class ReportProcessor:
    """One task does it all in turn, so no path changes hands in the midst of a batch."""

    def __init__(
        self,
        settings: ControllerSettings,
        login: Login,
        history: History,
        metrics: ControllerMetrics,
        log: Log,
    ) -> None:
        self.settings = settings  # a new one takes effect at once
        self.link = MqttClient(login, log, self._receive)
        self.refusals = Refusals(log, metrics.refused, time.monotonic)
        self.trouble: str | None = None  # what is wrong with the database
        self._history, self._metrics, self._log = history, metrics, log
        self._inbox, self._judging = ReportQueue(), PathJudges()
        self._sharing = ShardLocks(history.database)
        self._registered: ControllerSettings | None = None
        self._owned: dict[str, float] | None = None  # the paths that we judge, and since when
        self._wake = asyncio.Event()
        self._stopping = False

    async def run(self) -> None:
        next_round = 0.0
        while not self._stopping:
            self._wake.clear()
            if self._registered is not self.settings:
                await self._register(self.settings)
                next_round = 0.0
            if time.monotonic() >= next_round or (self._owned is None and self.link.connected):
                await self._round()
                next_round = time.monotonic() + _ROUND_SECONDS
            if batch := self._inbox.take(BATCH):
                await self._handle(batch)
            if len(batch) < BATCH:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(next_round - time.monotonic()):
                        await self._wake.wait()
                await asyncio.sleep(_GATHER_SECONDS)
        await asyncio.to_thread(self._sharing.leave)

    def stop(self) -> None:
        """`run` returns once the batch in hand is stored."""
        self._stopping = True
        self._wake.set()

    def _receive(self, topic: str, data: bytes) -> None:
        if (route := self.settings.routes.get(topic)) is None:
            self.refusals.add(repr(topic[:120]), Refused("unknown-path", "no path has this topic"))
            return
        with self._refusing(route.spec.name):
            if self._inbox.put(route, data, time.monotonic()):
                self._wake.set()
            else:
                self._metrics.duplicate()

    @contextlib.contextmanager
    def _refusing(self, path: str) -> Iterator[None]:
        try:
            yield
        except Refused as refusal:
            self.refusals.add(path, refusal)
        except Exception as error:  # a router's bytes that find a bug must not stop other paths
            where = traceback.extract_tb(error.__traceback__)[-1]
            detail = f"{type(error).__name__} at {where.filename}:{where.lineno}"
            self.refusals.add(path, Refused("internal-error", detail))

    async def _handle(self, batch: Sequence[QueuedReport]) -> None:
        owned = self._owned or {}
        known = await self._insist(lambda: self._history.known([a.key for a in batch]))
        entries, settled = [], []
        judged_to: dict[str, int] = {}
        for arrival in batch:
            name = arrival.route.spec.name
            with self._refusing(name):
                if name not in owned:
                    self._judging.follow(arrival)
                elif arrival.key in known:
                    self._metrics.duplicate()
                    settled.append(arrival)
                else:
                    self._inbox.check_order(arrival, judged_to.get(name, -1))
                    entries.append(self._judging.judge(arrival, time.time()))
                    judged_to[name] = arrival.header.interval
                    settled.append(arrival)
            if arrival.key in known:
                self._inbox.mark_stored(*arrival.key)
            await asyncio.sleep(0)
        await self._store(entries)
        for arrival in settled:
            self._inbox.mark_stored(*arrival.key)
            spec, header = arrival.route.spec, arrival.header
            keys = arrival.route.keyring[header.generation]
            self.link.send(receipt_topic(spec), receipt(spec, keys, header.run, header.interval))
        # Every controller sees every shift. The one that has the path tells of it.
        if events := [event for event in self._judging.take_events() if event.path in owned]:
            await self._insist(lambda: self._history.note(events, time.time()))
            self._metrics.noted(events)
            for event in events:
                self._log.traffic(event)

    async def _store(self, entries: Sequence[Entry]) -> None:
        if not entries:
            return
        started = time.monotonic()
        stored = await self._insist(lambda: self._history.store(entries))
        self._metrics.stored(stored, time.monotonic() - started)
        self._metrics.duplicate(len(entries) - len(stored.fresh))
        for entry in stored.fresh:
            self._log.verdict(entry)
        self._log.changes(stored.changes)

    async def _register(self, settings: ControllerSettings) -> None:
        paths = settings.config.paths
        self._log.changes(await self._insist(lambda: self._history.register(paths, time.time())))
        self._judging.keep_only(paths)
        reader = HistoryReader(self._history.database)
        for standing in await self._insist(lambda: reader.paths(time.time())):
            if latest := standing.state.latest:
                self._inbox.mark_stored(standing.name, latest.run, latest.interval)
        self._registered = settings

    async def _round(self) -> None:
        self.refusals.flush()
        await self._share()
        if self._owned and self.link.hearing.span:
            since, until = self.link.hearing.span
            heard = self._inbox.busy_paths(time.monotonic())
            listening = {
                name: max(since, taken) for name, taken in self._owned.items() if name not in heard
            }
            self._log.changes(
                await self._insist(lambda: self._history.notice_silence(listening, until))
            )

    async def _share(self) -> None:
        assert self._registered
        paths, before = self._registered.config.paths, self._owned
        if self.link.connected:
            names = await self._insist(lambda: self._sharing.balance(paths))
            now = time.time()  # which may have stepped back
            self._owned = {name: min((before or {}).get(name, now), now) for name in names}
            if before is None or before.keys() != names:
                text = f"judging {len(names):,} of {len(paths):,} paths"
                self._log.event("ready" if before is None else "paths", text, owned=len(names))
        elif before is not None:  # another controller may still reach the broker
            await asyncio.to_thread(self._sharing.leave)
            self._owned = None
        self._metrics.paths_owned.set(len(self._owned or ()))

    async def _insist(self, call: Callable[[], T]) -> T:
        """Waits out a database that is away or full. Meanwhile the sources get no receipts."""
        started = time.monotonic()
        while True:
            try:
                result = await asyncio.to_thread(call)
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
                self.link.hearing.interrupt()
            return result
