"""Joins the recordings of all a node's ports, and makes each interval's report of them."""

import asyncio
import logging
import threading
import time
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import replace

from pqm.config.network import AgentNetwork
from pqm.config.network_keys import NetworkSecrets
from pqm.network.recording.node import NodeReporter, Recordings
from pqm.network.recording.recording import IntervalPlan, PortRecording
from pqm.network.report import NodeReport
from pqm.network.topology import KERNEL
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

log = logging.getLogger(__name__)

_LOOK_SECONDS = 0.2  # between two looks at the router
_LONGEST_LEAD = 3  # intervals. A plan that starts later was timed by a wrong clock


class NodeRecorder(ABC):
    """Runs on the event loop, but for `plan_for` and `recorded`, which capture threads call."""

    def __init__(
        self,
        node: str,
        network: AgentNetwork,
        plan: IntervalPlan,
        metrics: AgentMetrics,
        sources: Mapping[CapturePlace, CaptureSource],
        drops: RouterDrops | None,
        hello_keys: Callable[[], NetworkSecrets] | None = None,
    ) -> None:
        self.node, self.network, self.spec = node, network, network.spec
        self._loop = asyncio.get_running_loop()
        self._lock = threading.Lock()
        self._plans: dict[int, IntervalPlan] = {}  # of the open intervals
        self._plan = plan
        self._coming: tuple[int, IntervalPlan] | None = None
        self._parts: dict[int, dict[tuple[str, bool], list[PortRecording]]] = {}
        self._reporter = NodeReporter(self.spec, network.ports, network.nat)
        self._router, self._drops = RouterWatch(), None
        self.books: Books | None = None
        for machine in (each for each in sources.values() if isinstance(each, Machine)):
            tcx = drops.tracer.tcx if drops and drops.tracer else None
            self._router = MachineWatch(node, network, machine.stack, hello_keys, tcx)
            if drops:
                self._drops = NodeDrops(drops, network, machine.stack, self._router.own.local)
                self.books = Books(self._router, machine.stack, drops, is_trusted(network))
                self.books.hash_packets(self.spec, self.plan_for)
        self._last, self._stopped = -1, False
        self.port_metrics = counted = PortMetrics(metrics, network.ports)
        self.captures = {
            place: NetworkCapture(self.spec, place, sides, sources[place].workers, self, counted)
            for place, sides in network_places(network).items()
        }
        self._shares = sum(capture.shares for capture in self.captures.values())
        self._shares += bool(self.books and self.books.recorder)

    async def run(self) -> None:
        try:
            while True:
                if listing := self._router.look():
                    self.port_metrics.show(listing)
                self._looked()
                await asyncio.sleep(_LOOK_SECONDS)
        finally:
            self._router.close()

    def stop(self) -> None:
        self._stopped = True
        if self._drops:
            self._drops.close()
        if self.books:
            self.books.close()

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
        self._last = interval
        self._finished({at: PortRecording.sum(p) for at, p in parts.items()}, stepped)

    def _change_plan(self, coming: IntervalPlan, wanted: int) -> int:
        """Gives the interval from which it holds."""
        now = int(time.time() / self.spec.interval)
        start = min(wanted, now + _LONGEST_LEAD)
        with self._lock:
            if self._coming and self._coming[0] < start:
                # It was promised for the intervals until this one starts, even if none is open yet.
                self._plans |= {
                    n: self._plans.get(n, self._plan) for n in range(now, self._coming[0])
                }
                self._plan = self._coming[1]
            self._coming = start, coming
        return start

    @abstractmethod
    def _looked(self) -> None:
        """Called a few times a second."""

    @abstractmethod
    def _finished(self, recordings: Recordings, stepped: bool) -> None:
        """Called with each interval's recordings, and whether the clock has just stepped."""
