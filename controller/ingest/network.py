"""The one way of a network's reports: gather, judge, ask for names, store, then the receipts."""

import asyncio
import contextlib
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from controller.history.model.values import Event
from controller.history.network_reader import NetworkReader
from controller.history.network_store import NetworkHistory
from controller.history.traffic.sightings import WIRE, SightingIndex
from controller.ingest.mqtt_client import MqttClient
from controller.ingest.storage import Storage
from controller.log import Log, Refusals
from controller.settings import ControllerSettings, KeyedNetwork
from pqm.config.mqtt import receipt_topic
from pqm.errors import Refused
from pqm.network.judging import sentences
from pqm.network.judging.collector import Collector, Held
from pqm.network.judging.judge import NetworkJudge
from pqm.network.judging.pending import PendingVerdict
from pqm.network.messages import Answer, NodeStatus, ToNode, open_message, seal_message
from pqm.network.report import NodeReport, open_node_report
from pqm.network.sealing import unseal
from pqm.network.sightings import WireSightings
from pqm.network.spec import NAME as NETWORK
from pqm.protocol import wire
from pqm.protocol.report import ReportHeader, receipt

_TICK = 0.05  # seconds
_ANSWER_SECONDS = 1.0  # at most, and never more than a quarter of the interval
_PLAN_NOTICE = 2  # intervals: the next one's leading margin may have begun
_STALL = 1.0  # seconds, or an interval if that is longer, without a look at what is ready
_LARGEST = 2**53  # interval number


@dataclass(slots=True)
class _Session:
    """From when the network became this controller's."""

    network: KeyedNetwork
    judge: NetworkJudge
    collector: Collector
    sightings: WireSightings
    since: float
    plan_start: int = 0
    looked: float = 0.0  # monotonic time of the last look at what is ready
    heard: set[str] = field(default_factory=set)  # nodes of which a report has been judged
    # By node, from its latest status: its run, the generation of its key, and its plan's digest.
    peers: dict[str, tuple[int, int, bytes]] = field(default_factory=dict)
    answers: dict[str, Answer] = field(default_factory=dict)


class NetworkProcessor:
    def __init__(
        self,
        settings: Callable[[], ControllerSettings],
        owned: Callable[[], bool],
        client: MqttClient,
        storage: Storage,
        refusals: Refusals,
        log: Log,
    ) -> None:
        self._settings, self._owned = settings, owned
        self._client, self._storage, self._refusals, self._log = client, storage, refusals, log
        self._history = NetworkHistory(storage.history)
        self._sightings = SightingIndex(storage.history.database)
        self._session: _Session | None = None
        self._early: list[tuple[str, bytes]] = []  # messages that came just before a session
        self._stored = -1  # the latest interval whose verdict is
        self._stopping = False

    def stop(self) -> None:
        self._stopping = True

    async def run(self) -> None:
        registered, listening, next_look = None, None, 0.0
        while not self._stopping:
            if registered is not (settings := self._settings()):
                await self._register(registered := settings)
            if not (settings.network and self._owned()):
                self._session = None
            elif self._session is None or self._session.network is not settings.network:
                await self._start(settings.network)
            span = self._client.uptime.span
            if self._session and span:
                if listening != span[0]:
                    listening = span[0]
                    self._session.collector.listen(time.monotonic())
                await self._judge_what_is_ready(self._session)
                if time.monotonic() > next_look:
                    next_look = time.monotonic() + 1
                    await self._notice_silence(max(span[0], self._session.since), span[1])
            await asyncio.sleep(_TICK if settings.network else 4 * _TICK)

    def receive(self, node: str, data: bytes) -> None:
        """Raises Refused."""
        if (session := self._session) is None or node not in session.network.keyrings:
            if not self._client.uptime.span or self._client.uptime.span[0] > time.time():
                self._early = [*self._early[-1000:], (node, data)]
            return
        spec, keyring = session.network.spec, session.network.keyrings[node]
        if wire.is_a(wire.Message.FROM_NODE, data):
            generation, run, message = open_message(
                wire.Message.FROM_NODE, spec.channel(node), keyring, data
            )
            if isinstance(message, NodeStatus):
                session.collector.status(node, run, message, time.monotonic(), time.time())
                session.peers[node] = run, generation, message.plan
                self._send_plan(session, node)
            elif isinstance(message, Answer) and message.interval == session.collector.judged:
                session.answers[node] = message
            return
        header, _ = unseal(wire.Message.REPORT, spec.channel(node), keyring, data)
        if header.interval > _LARGEST:
            raise Refused("malformed", "its interval number is beyond 53 bits")
        stored = header.interval <= self._stored
        if not session.collector.put(node, header, data, time.monotonic()) and stored:
            self._send_receipt(session, node, header)

    async def _register(self, settings: ControllerSettings) -> None:
        network = settings.config.network
        self._log.changes(
            await self._storage.call(lambda: self._history.register(network, time.time()))
        )

    async def _start(self, network: KeyedNetwork) -> None:
        """Carries on from the last verdict that any controller stored."""
        old, spec = self._session, network.spec
        if old and (old.network.spec, old.network.topology) == (spec, network.topology):
            old.network = network  # only its keys may have changed
            self._replan(old)
            return
        reader = NetworkReader(self._storage.history.database)
        status = await self._storage.call(lambda: reader.status(time.time()))
        state = status.state if status else None
        latest = state.latest if state and state.interval == spec.interval else None
        self._stored = latest.interval if latest and latest.ended <= time.time() else -1
        judge = NetworkJudge(spec, network.topology, state.memory if state else b"")
        trusted = [node.name for node in network.topology.nodes if node.trusted]
        collector = Collector(spec, network.keyrings, self._stored, time.monotonic(), trusted)
        sightings = WireSightings(network.topology.wires, spec.interval)
        self._session = _Session(network, judge, collector, sightings, time.time())
        self._replan(self._session)
        early, self._early = self._early, []
        for node, data in early:
            with contextlib.suppress(Refused):
                if not wire.is_a(wire.Message.FROM_NODE, data):  # its time would be stale
                    self.receive(node, data)

    async def _judge_what_is_ready(self, session: _Session) -> None:
        before, session.looked = session.looked, time.monotonic()
        if session.looked - before > max(session.network.spec.interval, _STALL):
            session.judge.await_plans(_next_plan_start(session))
        for node, header in session.collector.useless(time.time()):
            self._send_receipt(session, node, header)
        while self._owned() and not self._stopping:
            if (taken := session.collector.take(time.monotonic(), time.time())) is None:
                return
            with self._refusals.catching(NETWORK):
                await self._handle(session, *taken)

    async def _handle(self, session: _Session, interval: int, held: Held) -> None:
        session.answers = {}
        if not session.heard.issuperset(held):
            session.heard.update(held)
            session.judge.await_plans(_next_plan_start(session))
        pending = await asyncio.to_thread(_judge, session, interval, held)
        for node, refusal in pending.forged.items():
            self._refusals.add(node, refusal)
        if pending.replan:
            self._replan(session)
        await self._ask(session, pending)
        verdict = await asyncio.to_thread(pending.verdict, dict(session.answers))
        events = [Event("addresses", "", text, node) for node, text in pending.address_changes]
        events += [Event("reroute", "", sentences.reroute(r), r.node) for r in verdict.reroutes]
        memory = session.judge.memory
        stored = await self._storage.store(
            lambda: self._history.store(verdict, events, memory, time.time())
        )
        self._stored = interval
        for node, (header, _) in held.items():
            self._send_receipt(session, node, header)
        if stored.network:
            await asyncio.to_thread(self._log.network, stored.network, pending.address_changes)
            self._log.changes(stored.changes)
        reports = pending.reports.nodes
        seen = await asyncio.to_thread(session.sightings.observe, reports, verdict.ended)
        await self._storage.call(lambda: self._sightings.add(WIRE, seen))

    async def _ask(self, session: _Session, pending: PendingVerdict) -> None:
        spec, questions = session.network.spec, pending.questions()
        asked = {node for node, each in questions.items() if self._send(session, node, each)}
        deadline = time.monotonic() + min(_ANSWER_SECONDS, spec.interval / 4)
        while asked - session.answers.keys() and time.monotonic() < deadline:
            await asyncio.sleep(_TICK / 5)

    async def _notice_silence(self, since: float, until: float) -> None:
        self._log.changes(
            await self._storage.call(lambda: self._history.notice_silence(since, until))
        )

    def _replan(self, session: _Session) -> None:
        session.plan_start = _next_plan_start(session)
        for node in session.peers:
            self._send_plan(session, node)

    def _send_plan(self, session: _Session, node: str) -> None:
        plan = session.judge.plan(node, session.network.generation, session.plan_start)
        if plan.digest != session.peers[node][2]:
            self._send(session, node, plan)

    def _send(self, session: _Session, node: str, message: ToNode) -> bool:
        run, generation, _ = session.peers.get(node, (0, 0, b""))
        if keys := session.network.keyrings[node].get(generation):
            channel = session.network.spec.channel(node)
            self._client.send(receipt_topic(channel), seal_message(channel, keys, run, message))
        return keys is not None

    def _send_receipt(self, session: _Session, node: str, header: ReportHeader) -> None:
        channel = session.network.spec.channel(node)
        if keys := session.network.keyrings[node].get(header.generation):
            self._client.send(
                receipt_topic(channel), receipt(channel, keys, header.run, header.interval)
            )


def _next_plan_start(session: _Session) -> int:
    now = time.time() + session.collector.ahead
    return int(now / session.network.spec.interval) + _PLAN_NOTICE


def _judge(session: _Session, interval: int, held: Held) -> PendingVerdict:
    network, reports = session.network, dict[str, tuple[int, NodeReport | Refused]]()
    for node, (header, data) in held.items():
        try:
            _, report = open_node_report(network.spec, node, network.keyrings[node], data)
            reports[node] = header.generation, report
        except Refused as refusal:
            if header.generation in network.keyrings[node]:  # else its key has just been retired
                reports[node] = header.generation, refusal
    return session.judge.judge(interval, reports, session.collector.wrong_clocks)
