"""`pqm-controller run`: puts the parts together, and answers signals."""

import asyncio
import contextlib
import gc
import logging
import signal
import time
from collections.abc import Coroutine
from pathlib import Path
from typing import Any

from controller.broker.server import BrokerServer
from controller.history.db.database import DatabaseUnavailable
from controller.history.store import History
from controller.ingest.processor import ReportProcessor
from controller.log import ERROR, WARNING, Log
from controller.metrics import ControllerMetrics
from controller.names import Names
from controller.notices.delivery import NoticeSender
from controller.settings import ControllerSettings, load_settings, needing_restart
from controller.web.server import WebServer
from pqm import __version__
from pqm.config.broker import Broker
from pqm.config.mqtt import CONTROLLER
from pqm.errors import InputError, PqmError
from pqm_mqtt import Login

STOP_SECONDS = 5.0  # for the work in hand
_PRUNE_SECONDS = 300.0
_OBJECTS_BETWEEN_COLLECTIONS = 20_000  # a batch makes thousands, and almost none in a cycle
_PASSING_FAULTS = ("full", "locked", "I/O")  # of SQLite's; the rest need the user


def run(file: Path, as_json: bool) -> None:
    # Until the loop runs, SIGTERM has nothing to wait for and SIGHUP nothing to reload.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    for library in ("amqtt", "mqtt"):  # they would log a line for each message of a flood
        logging.getLogger(library).addHandler(logging.NullHandler())
    with contextlib.suppress(KeyboardInterrupt):
        settings = load_settings(file)
        log = Log(as_json or settings.config.log == "json")
        for warning in settings.warnings:
            log.event("config", warning, WARNING)
        with contextlib.closing(_open_history(settings, log)) as history:
            service = _Service(settings, history, log)
            gc.freeze()  # the libraries and the config, which each full collection would walk
            gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
            asyncio.run(service.run())
        log.event("stopped", "stopped")


def _open_history(settings: ControllerSettings, log: Log) -> History:
    config, complaint = settings.config, ""
    while True:
        try:
            return History(config.database)
        except DatabaseUnavailable as error:
            local = config.database.startswith("sqlite")
            if local and not any(word in str(error) for word in _PASSING_FAULTS):
                raise
            if complaint != (complaint := str(error)):
                log.event("database", f"database {error}. Trying again", ERROR, available=False)
            time.sleep(0.5)


class _Service:
    def __init__(self, settings: ControllerSettings, history: History, log: Log) -> None:
        self._history, self._log = history, log
        self._use_names(settings)
        self._metrics = ControllerMetrics(history.database)
        broker = settings.config.broker
        self._broker = None if isinstance(broker, Broker) else BrokerServer(broker.listen, settings)
        self._processor = ReportProcessor(
            settings, self._login(settings), history, self._metrics, log
        )
        self._delivery = NoticeSender(history, self._metrics, log)
        self._delivery.apply(settings.destinations)
        self._metrics.broker_connected.set_function(lambda: self._processor.client.connected)
        self._web = None
        if dashboard := settings.config.dashboard:
            asked = self._problems, self._processor.joining.proposal
            self._web = WebServer(
                history.database,
                self._metrics,
                *dashboard,
                settings.token,
                *asked,
                names=lambda: self._names,
            )
        self._stop, self._reload = asyncio.Event(), asyncio.Event()

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, self._stop.set)
        loop.add_signal_handler(signal.SIGHUP, self._reload.set)
        async with contextlib.AsyncExitStack() as stack:
            if self._broker:
                await stack.enter_async_context(self._broker.serving(self._processor.refusals))
            self._announce()
            await self._work()
        self._processor.refusals.flush(everything=True)

    async def _work(self) -> None:
        orderly: list[Coroutine[Any, Any, None]] = [self._processor.run(), self._delivery.run()]
        orderly.append(self._processor.network.run())
        orderly += [self._web.serve()] if self._web else []
        async with asyncio.TaskGroup() as group:
            finishing = [group.create_task(work) for work in orderly]
            endless = self._processor.client.run(), self._prune(), self._reload_when_told()
            following = self._processor.joining.run(self._reload.set)
            others = [group.create_task(work) for work in (*endless, following)]
            await self._stop.wait()
            self._processor.stop()
            self._delivery.stop()
            if self._web:
                self._web.stop()
            await asyncio.wait(finishing, timeout=STOP_SECONDS)
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._processor.client.drained(), 1)
            for task in (*finishing, *others):
                task.cancel()

    def _use_names(self, settings: ControllerSettings) -> None:
        self._names = self._log.names = self._history.notices.names = Names(settings.config.names)

    def _login(self, settings: ControllerSettings) -> Login:
        if settings.login:
            return settings.login
        assert self._broker
        return Login(Broker(self._broker.own_address), CONTROLLER, settings.keys.password)

    def _announce(self) -> None:
        broker = self._broker.public if self._broker else self._processor.client.login.broker
        url = self._web.url if self._web else None
        self._log.event(
            "started",
            f"pqm-controller {__version__} started; {'embedded ' if self._broker else ''}"
            f"broker {broker}; dashboard {url or 'off'}",
            broker=str(broker),
            dashboard=url,
        )

    def _problems(self) -> list[str]:
        problems = [] if self._processor.client.connected else ["not connected to the broker"]
        return problems + (["cannot store verdicts"] if self._processor.storage.failing else [])

    async def _prune(self) -> None:
        while True:
            retention = self._processor.settings.config.retention
            await asyncio.sleep(min(_PRUNE_SECONDS, retention))
            with contextlib.suppress(DatabaseUnavailable):
                before = time.time() - self._processor.settings.config.retention
                await asyncio.to_thread(self._history.prune, before)

    async def _reload_when_told(self) -> None:
        while await self._reload.wait():
            self._reload.clear()
            try:
                file = self._processor.settings.config.file
                self._apply(await asyncio.to_thread(load_settings, file))
            except (PqmError, OSError) as error:
                self._metrics.config_ok.set(0)
                self._log.event("reload", f"keeping the old config: {error}", ERROR, ok=False)

    def _apply(self, settings: ControllerSettings) -> None:
        if changed := needing_restart(self._processor.settings, settings):
            raise InputError(f"a change to {' and '.join(changed)} needs a restart")
        if settings.config.log != self._processor.settings.config.log:
            self._log.as_json = settings.config.log == "json"
        self._processor.settings = settings
        self._use_names(settings)
        self._processor.client.login = self._login(settings)
        self._delivery.apply(settings.destinations)
        if self._broker:
            self._broker.apply(settings)
        self._metrics.config_ok.set(1)
        for warning in settings.warnings:
            self._log.event("config", warning, WARNING)
        self._log.event("reload", f"reloaded {settings.config.file}", ok=True)
