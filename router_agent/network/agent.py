"""This node in the network: its interfaces' recordings in, and a sealed report an interval out."""

import asyncio
import logging
import secrets
import threading
import time
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

from pqm.config.network import AgentNetwork
from pqm.config.network_keys import NetworkSecrets
from pqm.errors import InputError, Refused
from pqm.network.keys import channel_keys
from pqm.network.messages import (
    FromNode,
    NodePlan,
    NodeStatus,
    Question,
    open_message,
    seal_message,
)
from pqm.network.recording.node import NodeReporter, Recordings
from pqm.network.recording.recording import IntervalPlan, PortRecording
from pqm.network.report import NodeReport, seal_node_report
from pqm.network.spec import NAME
from pqm.network.topology import KERNEL
from pqm.protocol.wire import Message
from router_agent.capture import CapturePlace, network_places
from router_agent.capture.base import CaptureSource
from router_agent.capture.machine import Machine
from router_agent.drops.router import RouterDrops
from router_agent.metrics import AgentMetrics
from router_agent.network.books import Books
from router_agent.network.capture import NetworkCapture
from router_agent.network.drops import NodeDrops
from router_agent.network.port_metrics import PortMetrics
from router_agent.network.router import MachineWatch, RouterWatch, is_trusted
from router_agent.reports.publisher import Publisher
from router_agent.reports.spool import ReportId

log = logging.getLogger(__name__)

_LOOK_SECONDS = 0.2  # between two looks at the router
_LONGEST_LEAD = 3  # intervals. A plan that starts later was timed by a wrong clock


class NetworkAgent:
    """Runs on the event loop, but for `plan_for` and `recorded`, which capture threads call.

    `report` is the step that a subclass may do differently.
    """

    def __init__(
        self,
        node: str,
        network: AgentNetwork,
        keys: NetworkSecrets,
        publisher: Publisher,
        metrics: AgentMetrics,
        sources: Mapping[CapturePlace, CaptureSource],
        drops: RouterDrops | None = None,
    ) -> None:
        self.node, self.network, self.spec = node, network, network.spec
        self._publisher, self._metrics = publisher, metrics
        self._channel = self.spec.channel(node)
        self._loop = asyncio.get_running_loop()
        self._lock = threading.Lock()
        self._plans: dict[int, IntervalPlan] = {}  # of the open intervals
        self._plan = IntervalPlan(keys.active, keys.keys[keys.active])
        self._coming: tuple[int, IntervalPlan] | None = None
        self._plan_digest, self._plan_start = b"", 0
        self._parts: dict[int, dict[tuple[str, bool], list[PortRecording]]] = {}
        self._reporter = NodeReporter(self.spec, network.ports, network.nat)
        self._router, self._drops = RouterWatch(), None
        self.books: Books | None = None
        for machine in (each for each in sources.values() if isinstance(each, Machine)):
            tcx = drops.tracer.tcx if drops and drops.tracer else None
            self._router = MachineWatch(node, network, machine.stack, lambda: self._secrets, tcx)
            if drops:
                self._drops = NodeDrops(drops, network, machine.stack, self._router.own.local)
                self.books = Books(self._router, machine.stack, drops, is_trusted(network))
                self.books.hash_packets(self.spec, self.plan_for)
        self._run, self._serial, self._last = secrets.randbits(63), 0, -1
        self._stopped = False
        self.reload(keys)
        self.port_metrics = counted = PortMetrics(metrics, network.ports)
        self.captures = {
            place: NetworkCapture(self.spec, place, sides, sources[place].workers, self, counted)
            for place, sides in network_places(network).items()
        }
        self._shares = sum(capture.shares for capture in self.captures.values())
        self._shares += bool(self.books and self.books.recorder)

    def reload(self, keys: NetworkSecrets) -> None:
        self._secrets = keys
        self._keyring = channel_keys({number: each.own for number, each in keys.keys.items()})
        self._plan_digest = b""  # the controller's plan may name a key that has only now come
        if self._plan.generation not in keys.keys:
            self._plan, self._coming = IntervalPlan(keys.active, keys.keys[keys.active]), None
        self._publisher.add_path(self._channel, self._keyring, self._receive)

    async def run(self) -> None:
        connected = False
        try:
            while True:
                if listing := self._router.look():
                    self.port_metrics.show(listing)
                if connected != (connected := self._publisher.connected) and connected:
                    self._tell_status()
                await asyncio.sleep(_LOOK_SECONDS)
        finally:
            self._router.close()

    def stop(self) -> None:
        self._stopped = True
        if self._drops:
            self._drops.close()
        if self.books:
            self.books.close()
        self._publisher.forget(self._channel)

    def report(self, recordings: Recordings) -> NodeReport | None:
        interval = next(iter(recordings.values())).interval
        state = self._router.state(recordings)
        if not (self.books and self._drops):
            return self._reporter.report(recordings, state)
        kinds, tracking = self.books.kinds, self.books.own.translations.active
        state = replace(state, tracking=tracking, drop_kinds=kinds.by_number)
        report = self._reporter.report(recordings, state)
        hashed = kinds.hashed_in(recordings.get((KERNEL.interface, False)))
        return self._drops.add_to(report, interval, self._router.own.local, hashed)

    @property
    def router(self) -> RouterWatch:
        return self._router

    def plan_for(self, interval: int) -> IntervalPlan:
        with self._lock:
            if self._coming and interval >= self._coming[0]:
                return self._plans.setdefault(interval, self._coming[1])
            return self._plans.setdefault(interval, self._plan)

    def recorded(self, side: tuple[str, bool], recording: PortRecording) -> None:
        self._loop.call_soon_threadsafe(self._take, side, recording)

    def _take(self, side: tuple[str, bool], recording: PortRecording) -> None:
        interval = recording.interval
        parts = self._parts.setdefault(interval, defaultdict(list))
        parts[side].append(recording)
        if self._stopped or sum(map(len, parts.values())) < self._shares:
            return
        stepped = self._last >= 0 and interval != self._last + 1
        # Each share comes in order, so only a step of the clock leaves others unfinished.
        self._parts = {n: each for n, each in self._parts.items() if n > interval and not stepped}
        with self._lock:
            self._plans = {n: plan for n, plan in self._plans.items() if n > interval}
        if stepped:
            log.warning("the clock has stepped, and the network's intervals start afresh")
            self._run, self._plan_digest, self._plan_start = secrets.randbits(63), b"", 0
            self._publisher.forget(self._channel)
            self._publisher.add_path(self._channel, self._keyring, self._receive)
        self._last = interval
        self._publish(
            recording.plan.generation, {at: PortRecording.sum(p) for at, p in parts.items()}
        )
        self._tell_status()

    def _publish(self, generation: int, recordings: Recordings) -> None:
        packets = sum(each.packets for (_, leaving), each in recordings.items() if not leaving)
        self._metrics.recorded(NAME, packets, generation)
        if (keys := self._keyring.get(generation)) is None:
            self._metrics.discard(NAME, "unknown-key")
        elif report := self.report(recordings):
            sealed = seal_node_report(self.spec, self.node, keys, self._run, self._last, report)
            self._publisher.add(ReportId(self._last, self._channel.id, self._run), sealed)

    def _tell_status(self) -> None:
        now = time.time()
        coming = self._last + 1 if self._last >= 0 else int(now / self.spec.interval) - 1
        oldest = next(self._publisher.spool.of_path(self._channel.id), None)
        self._serial += 1
        first = min(oldest.interval, coming) if oldest else coming
        self._tell(NodeStatus(self._serial, now, first, self._plan_digest))

    def _tell(self, message: FromNode) -> None:
        if self._publisher.connected:
            keys = self._keyring[self._secrets.active]
            self._publisher.tell(
                self._channel, 0, seal_message(self._channel, keys, self._run, message)
            )

    def _receive(self, data: bytes) -> None:
        """Raises Refused."""
        _, run, message = open_message(Message.TO_NODE, self._channel, self._keyring, data)
        if run != self._run:
            raise Refused("stale", "it was meant for this node before its last start")
        if isinstance(message, Question):
            self._tell(self._reporter.flows.answer(message))
        elif isinstance(message, NodePlan) and message.start >= self._plan_start:
            self._adopt(message)

    def _adopt(self, plan: NodePlan) -> None:
        if (keys := self._secrets.keys.get(plan.generation)) is None:
            raise Refused("unknown-key", f"this node's key file lacks generation {plan.generation}")
        try:
            coming = IntervalPlan.of(plan, keys, self.network.ports)
        except InputError as error:
            raise Refused("malformed", str(error)) from None
        now = int(time.time() / self.spec.interval)
        start = min(plan.start, now + _LONGEST_LEAD)
        with self._lock:
            if self._coming and self._coming[0] < start:
                # It was promised for the intervals until this one starts, even if none is open yet.
                self._plans |= {
                    n: self._plans.get(n, self._plan) for n in range(now, self._coming[0])
                }
                self._plan = self._coming[1]
            self._coming = start, coming
        self._plan_digest, self._plan_start = plan.digest, start
