"""The controller's connection to the broker: reports in, receipts out."""

import asyncio
import time
from collections.abc import Iterable

import aiomqtt

from controller.log import WARNING, Log
from pqm.config import mqtt
from pqm_mqtt import (
    FIRST_PAUSE,
    LONGEST_PAUSE,
    Deliver,
    Login,
    connect,
    publish_all,
    raise_if_cancelled,
    read_in_gulps,
    until_disconnected,
)

LONGEST_LULL = 2.5  # between two proofs that the broker answers
RECONNECT_SECONDS = 3.0  # how long a source may take to find the broker again


class BrokerUptime:
    """When the controller could have heard the sources, so that its own absence blames none.

    It goes by the wall clock, as the history does, so a clock step counts as a break too.
    """

    def __init__(self) -> None:
        # The latest unbroken stretch. It ends at a proof: the broker may have hung since.
        self.span: tuple[float, float] | None = None

    def mark_alive(self, now: float) -> None:
        """The broker has just answered."""
        if self.span and 0 <= now - self.span[1] <= LONGEST_LULL:
            self.span = self.span[0], now
        else:
            self.span = now + RECONNECT_SECONDS, now

    def interrupt(self) -> None:
        self.span = None


MAX_RECEIPTS = 20_000  # waiting to go out; a lost one makes its source send the report again
_PROBE_SECONDS = 0.5
_TIMEOUT = 10
_QOS = 0  # the session is clean, so an acknowledgement would save nothing that a receipt does not
_EVERYTHING = frozenset([mqtt.readable(mqtt.CONTROLLER)])
_FILTERS_AT_ONCE = 200  # 7 kB in one packet, which any broker takes


class MqttClient:
    def __init__(self, login: Login, log: Log, deliver: Deliver) -> None:
        self.login = login  # a new one takes effect at the next probe
        self.connected = False
        self.read_pause = 0.05  # seconds for which messages gather in the socket
        self.uptime = BrokerUptime()
        self._log = log
        self._deliver = deliver
        self._receipts: asyncio.Queue[tuple[str, bytes]] = asyncio.Queue(MAX_RECEIPTS)
        self._wanted = _EVERYTHING
        self._wanted_changed = asyncio.Event()

    def listen_to(self, filters: Iterable[str] | None) -> None:
        """Only these from now on. None stands for all reports, with which a connection starts."""
        self._wanted = _EVERYTHING if filters is None else frozenset(filters)
        self._wanted_changed.set()

    def send(self, topic: str, payload: bytes) -> None:
        if self.connected and not self._receipts.full():
            self._receipts.put_nowait((topic, payload))

    async def drained(self) -> None:
        await self._receipts.join()

    async def run(self) -> None:
        pause, complaint = FIRST_PAUSE, ""
        while True:
            login = self.login
            try:
                async with connect(login, self._deliver, _TIMEOUT, _QOS) as client:
                    pause, complaint = FIRST_PAUSE, ""
                    await self._exchange(client, login)
            except* (aiomqtt.MqttError, OSError) as errors:
                if (why := _explain(errors.exceptions[0])) != complaint:
                    text = f"broker {login.broker}: {why}. Trying again; sources keep their reports"
                    self._log.event("broker", text, WARNING, connected=False)
                complaint = why
            if (task := asyncio.current_task()) and task.cancelling():
                return  # a failed goodbye to the broker took the place of the cancellation
            await asyncio.sleep(pause)
            pause = min(2 * pause, LONGEST_PAUSE)

    async def _exchange(self, client: aiomqtt.Client, login: Login) -> None:
        self.connected = True
        self._log.event("broker", "connected to the broker", connected=True)
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._probe(client, login))
                tasks.create_task(self._send_receipts(client))
                tasks.create_task(self._keep_subscribed(client))
                tasks.create_task(read_in_gulps(client, lambda: self.read_pause))
                await until_disconnected(client)
        finally:
            self.connected = False
            self.uptime.interrupt()

    async def _probe(self, client: aiomqtt.Client, login: Login) -> None:
        """A broker that hangs looks connected for long. It must answer even an idle UNSUBSCRIBE."""
        while login == self.login:
            await client.unsubscribe("pqm/v1/probe")
            raise_if_cancelled()
            self.uptime.mark_alive(time.time())
            await asyncio.sleep(_PROBE_SECONDS)
        raise aiomqtt.MqttError("its settings were changed")

    async def _keep_subscribed(self, client: aiomqtt.Client) -> None:
        """New filters come before old ones go, so that a path which stays ours misses nothing."""
        held = _EVERYTHING
        while True:
            self._wanted_changed.clear()
            wanted = self._wanted
            if not await _subscribe(client, wanted - held):
                text = "the broker refuses subscriptions to single paths, so all reports come here"
                self._log.event("broker", text, WARNING, connected=True)
                held, wanted = held | wanted, _EVERYTHING
                await _subscribe(client, wanted)
            for filters in _in_packets(held - wanted):
                await client.unsubscribe(filters)
                raise_if_cancelled()
            held = wanted
            await self._wanted_changed.wait()

    async def _send_receipts(self, client: aiomqtt.Client) -> None:
        while True:
            receipts = [await self._receipts.get()]
            receipts += [self._receipts.get_nowait() for _ in range(self._receipts.qsize())]
            try:
                await publish_all(client, receipts)
            finally:
                for _ in receipts:
                    self._receipts.task_done()
            raise_if_cancelled()


async def _subscribe(client: aiomqtt.Client, wanted: frozenset[str]) -> bool:
    for filters in _in_packets(wanted):
        granted = await client.subscribe([(each, _QOS) for each in filters])
        raise_if_cancelled()
        if any(getattr(code, "is_failure", False) for code in granted):
            return False
    return True


def _in_packets(filters: frozenset[str]) -> list[list[str]]:
    listed = sorted(filters)
    return [listed[at : at + _FILTERS_AT_ONCE] for at in range(0, len(listed), _FILTERS_AT_ONCE)]


def _explain(error: BaseException) -> str:
    text = str(error)
    if "Not authorized" in text or "Bad user name" in text:
        return "it refuses the controller's login. Give it the password file of `pqm init`"
    if "CERTIFICATE_VERIFY_FAILED" in text:
        cause = text.partition("] ")[2].partition(" (_ssl")[0].rstrip(".")
        return f"{cause}. It must name that host, and be signed by broker.ca"
    if "timed out" in text:
        return "it does not answer"
    return "the connection broke" if "during message iteration" in text else text.rstrip(".")
