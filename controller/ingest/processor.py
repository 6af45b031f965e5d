"""The one way of a report: verify, judge, store, and only then the receipt."""

import asyncio
import contextlib
import time
from collections.abc import Iterator, Sequence

from controller.history.model.values import Entry
from controller.history.reader import HistoryReader
from controller.history.store import History
from controller.ingest.judges import PathJudges
from controller.ingest.mqtt_client import MqttClient
from controller.ingest.network import NetworkProcessor
from controller.ingest.ownership import PathOwnership
from controller.ingest.report_queue import QueuedReport, ReportQueue
from controller.ingest.statuses import StatusStore
from controller.ingest.storage import Storage
from controller.ingest.traffic import TrafficChanges
from controller.joining.desk import JoiningDesk
from controller.log import Log, Refusals
from controller.metrics import ControllerMetrics
from controller.settings import ControllerSettings, KeyedPath
from pqm.config.mqtt import CONTROLLER, JOINING, from_any_node, joining_topics, receipt_topic
from pqm.errors import Refused
from pqm.protocol import wire
from pqm.protocol.report import ReportHeader, peek, receipt, refusal
from pqm_mqtt import Login

BATCH = 200
# One transaction for many reports costs little more than for one. So reports are gathered for a
# small part of the shortest interval, and the longer the more paths there are.
_LEAST_GATHER, _MOST_GATHER, _GATHER_PER_PATH, _GATHER_SHARE = 0.05, 1.0, 0.002, 0.1
_READS_PER_GATHER = 10
_AT_A_STRETCH = 10  # reports that are judged before other tasks get a turn
_ROUND_SECONDS = 0.5
_PASSING_REFUSALS = ("busy", "replayed", "version")  # the same bytes may be taken later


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
        self.client = MqttClient(login, log, self._receive)
        self.refusals = Refusals(log, metrics.refused, time.monotonic)
        self.storage = Storage(history, self.client.uptime, metrics, log)
        self._history, self._metrics, self._log = history, metrics, log
        self._queue, self._judges = ReportQueue(), PathJudges()
        self._traffic = TrafficChanges(history.database, self._judges.shifts)
        self._statuses = StatusStore()
        self._registered: ControllerSettings | None = None
        self._owned = PathOwnership(self.storage, metrics, log)
        self._share: tuple[frozenset[str], bool] = frozenset(), False
        self._narrowed: ControllerSettings | None = None
        self.network = NetworkProcessor(
            lambda: self.settings,
            lambda: self._owned.has_network,
            self.client,
            self.storage,
            self.refusals,
            log,
        )
        self.joining = JoiningDesk(lambda: self.settings, self.client.send, log)
        self._gather_seconds = _LEAST_GATHER
        self._wake = asyncio.Event()
        self._stopping = False

    async def run(self) -> None:
        next_round = 0.0
        while not self._stopping:
            self._wake.clear()
            if self._registered is not self.settings:
                await self._register(self.settings)
                next_round = 0.0
            if time.monotonic() >= next_round or (self.client.connected and not self._owned.joined):
                await self._round()
                next_round = time.monotonic() + _ROUND_SECONDS
            if batch := self._queue.take(BATCH):
                await self._handle(batch)
            if len(batch) < BATCH:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(next_round - time.monotonic()):
                        await self._wake.wait()
                await asyncio.sleep(self._gather_seconds)
        await self._owned.release()

    def stop(self) -> None:
        """`run` returns once the batch in hand is stored."""
        self._stopping = True
        self.network.stop()
        self._wake.set()

    def _receive(self, topic: str, data: bytes) -> None:
        if self.settings.members and topic.endswith(f"/{JOINING}"):
            with self.refusals.catching(repr(topic[:120])):
                self.joining.receive(topic, data)
            return
        if self.settings.network and (node := self.settings.network.nodes.get(topic)):
            with self.refusals.catching(node):
                self.joining.check_identity(node)
                self.network.receive(node, data)
            return
        if (path := self.settings.paths.get(topic)) is None:
            self.refusals.add(repr(topic[:120]), Refused("unknown-path", "no path has this topic"))
            return
        if path.spec.name in self._owned.elsewhere:
            return
        with self.refusals.catching(path.spec.name):
            if wire.is_a(wire.Message.STATUS, data):
                self._statuses.put(path, data, time.monotonic())
                return
            with self._answering(path, data):
                if self._queue.put(path, data):
                    self._wake.set()
                else:
                    self._metrics.duplicate()

    @contextlib.contextmanager
    def _answering(self, path: KeyedPath, report: bytes) -> Iterator[None]:
        """Tells the source of a report that will never be stored, so that it may discard it.

        That is only sure once a later one is stored: until then, this end's config may be wrong.
        """
        try:
            yield
        except Refused as refused:
            spec = path.spec
            lasting = refused.reason not in _PASSING_REFUSALS and spec.name in self._owned
            if lasting and self._queue.is_overtaken(spec.name, peek(report)):
                for keys in path.keyring.values():
                    self.client.send(receipt_topic(spec), refusal(spec, keys, report))
            raise

    async def _handle(self, batch: Sequence[QueuedReport]) -> None:
        if not (batch := [queued for queued in batch if queued.path.spec.name in self._owned]):
            return
        known = await self.storage.call(lambda: self._history.known([a.key for a in batch]))
        entries, settled = [], []
        judged_to: dict[str, ReportHeader] = {}
        for number, queued in enumerate(batch, 1):
            spec = queued.path.spec
            name, interval = spec.name, queued.header.interval
            with self.refusals.catching(name), self._answering(queued.path, queued.data):
                if queued.key in known:
                    self._metrics.duplicate()
                    settled.append(queued)
                else:
                    self._queue.check_order(queued, judged_to.get(name), time.monotonic())
                    statuses = self._statuses.take(spec, interval, time.monotonic())
                    entries.append(self._judges.judge(queued, statuses, time.time()))
                    judged_to[name] = queued.header
                    settled.append(queued)
            if queued.key in known:
                self._queue.mark_stored(queued.path.spec.name, queued.header.interval)
            if number % _AT_A_STRETCH == 0:
                await asyncio.sleep(0)
        await self._store(entries)
        await self._note_traffic()
        for queued in settled:
            self._queue.mark_stored(queued.path.spec.name, queued.header.interval)
            spec, header = queued.path.spec, queued.header
            keys = queued.path.keyring[header.generation]
            self.client.send(receipt_topic(spec), receipt(spec, keys, header.run, header.interval))

    async def _note_traffic(self) -> None:
        events, observed = self._judges.take_traffic()
        if observed:
            events += await self.storage.call(lambda: self._traffic.events(observed, time.time()))
        if events:
            await self.storage.call(lambda: self._history.note(events, time.time()))
            self._metrics.noted(events)
            for event in events:
                self._log.traffic(event)

    async def _store(self, entries: Sequence[Entry]) -> None:
        if not entries:
            return
        stored = await self.storage.store(lambda: self._history.store(entries))
        self._metrics.duplicate(len(entries) - len(stored.fresh))
        for entry in stored.fresh:
            self._log.verdict(entry)
        self._log.changes(stored.changes)

    async def _register(self, settings: ControllerSettings) -> None:
        paths = settings.config.paths
        changes = await self.storage.call(lambda: self._history.register(paths, time.time()))
        self._log.changes(changes)
        self._judges.keep_only(paths)
        self._registered = settings
        shares = (_GATHER_SHARE * spec.interval for spec in paths)
        longest = min([_MOST_GATHER, _GATHER_PER_PATH * len(paths), *shares])
        self._gather_seconds = max(longest, _LEAST_GATHER)
        self.client.read_pause = max(longest / _READS_PER_GATHER, _LEAST_GATHER)

    async def _round(self) -> None:
        assert self._registered
        self.refusals.flush()
        if not self.client.connected:  # another controller may still reach the broker
            await self._owned.release()
        elif taken := await self._owned.claim(
            self._registered.config.paths, self._registered.network is not None
        ):
            await self._take_over(taken)
        self._narrow(self._registered)
        if span := self.client.uptime.span:
            await self._owned.notice_silence(span, self._queue.busy_paths(time.monotonic()))

    def _narrow(self, settings: ControllerSettings) -> None:
        """Hears no more of the other controllers' paths, and forgets them."""
        elsewhere, has_network = share = self._owned.elsewhere, self._owned.has_network
        if self._share == share and self._narrowed is settings:
            return
        self._share, self._narrowed = share, settings
        self._judges.keep_only(spec for spec in settings.config.paths if spec.name not in elsewhere)
        # The embedded broker serves this controller alone, and allows each login one filter.
        if (
            (elsewhere or (settings.network and not has_network))
            and self._owned.joined
            and settings.login
        ):
            own = [t for t, path in settings.paths.items() if path.spec.name not in elsewhere]
            own += settings.network.nodes if settings.network and has_network else ()
            own += [joining_topics(CONTROLLER)[0]] if settings.members else ()
            self.client.listen_to(map(from_any_node, own))
        else:
            self.client.listen_to(None)

    async def _take_over(self, names: set[str]) -> None:
        """Carries on from the last verdict that any controller stored."""
        reader = HistoryReader(self._history.database)
        for path in await self.storage.call(lambda: reader.paths(time.time())):
            if path.name in names and (latest := path.state.latest):
                self._queue.mark_stored(path.name, latest.interval)
                self._judges.resume(path.name, path.state.memory, latest)
