"""Runs the recorder and the judge on this machine until it is interrupted."""

import asyncio
import contextlib
import logging
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from msgspec.structs import replace
from rich.console import Console

from pqm.config.network import AgentNetwork
from pqm.errors import PqmError
from pqm.network.judging.judge import NetworkJudge
from pqm.network.keys import NodeKeys, new_root
from pqm.network.recording.node import Recordings
from pqm.network.recording.recording import IntervalPlan
from pqm.network.spec import NetworkSpec
from pqm.network.topology import Node, Topology
from pqm.network.verdict import NetworkVerdict
from router_agent.capture import network_places
from router_agent.capture.machine import Machine
from router_agent.capture.ring import require_capture
from router_agent.capture.threads import Capture
from router_agent.drops.base import Selector, Wanted
from router_agent.drops.feed import DroppedPacket
from router_agent.drops.router import RouterDrops
from router_agent.metrics import AgentMetrics
from router_agent.network.recorder import NodeRecorder
from router_agent.system import privileges
from router_agent.system.connections import Connections
from router_agent.system.conntrack import NoTracking
from router_agent.watch import view
from router_agent.watch.losses import Losses
from router_agent.watch.output import JsonLines, Lines, LiveView, Output
from router_agent.watch.own_drops import OwnDrops, describe
from router_agent.watch.saving import SavedDrops
from router_agent.watch.traffic import TrafficMeter

_RING = 32 << 20
_FLOWS_SHOWN = 50  # of one interval, in JSON


@dataclass(frozen=True)
class Options:
    interval: float
    as_json: bool
    rules: bool
    save_to: Path | None
    save_limit: int


def watch(options: Options) -> None:
    try:
        require_capture()
    except PqmError:
        if sys.platform != "linux":
            raise
        raise PqmError(
            "watching needs root, to capture packets and to ask the kernel why it drops them. "
            "Run: sudo pqm-agent watch"
        ) from None
    logging.basicConfig(level=logging.ERROR, format="%(message)s")
    asyncio.run(_watch(options))


async def _watch(options: Options) -> None:
    account = privileges.account_to_become(None)
    with contextlib.ExitStack() as held:
        drops = held.enter_context(contextlib.closing(RouterDrops.load(with_packets=True)))
        with contextlib.suppress(NoTracking):
            drops.connections = Connections.follow(account)
        if options.rules:
            drops.name_rules(account.pw_name if account else "").start()
        saved = None
        if options.save_to:
            if not drops.feed:
                raise PqmError(f"--save-drops: dropped packets cannot be had: {drops.why_not}")
            saved = SavedDrops(options.save_to, options.save_limit)
            held.callback(saved.close)
        session = _Session(options, drops, saved)
        privileges.give_up_bpf()
        if account:
            privileges.become(account, capture=True)
        await session.run()


class _Recorder(NodeRecorder):
    """Judges each report itself."""

    def __init__(
        self, spec: NetworkSpec, drops: RouterDrops, judged: Callable[[NetworkVerdict], None]
    ) -> None:
        node = socket.gethostname().partition(".")[0] or "this machine"
        topology = Topology((Node(node, edges=("*",)),), ())
        network = AgentNetwork(spec, topology.ports[node])
        (self.place,) = network_places(network)
        self.machine, self.metrics = Machine(network.ports, False, _RING, 1), AgentMetrics()
        plan = IntervalPlan(1, NodeKeys.cut(new_root(), node, network.ports))
        super().__init__(node, network, plan, self.metrics, {self.place: self.machine}, drops)
        self._judge, self._judged = NetworkJudge(spec, topology), judged

    def _looked(self) -> None:
        """There is no controller to tell."""

    def _finished(self, recordings: Recordings, stepped: bool) -> None:
        if stepped:
            self._judge = NetworkJudge(self.spec, self._judge.topology)
        if report := self.report(recordings):
            pending = self._judge.judge(self._last, {self.node: (1, report)})
            asked = pending.questions().items()
            self._judged(pending.verdict({n: self._reporter.flows.answer(q) for n, q in asked}))


class _Session:
    def __init__(self, options: Options, drops: RouterDrops, saved: SavedDrops | None) -> None:
        self._options, self._drops, self._saved = options, drops, saved
        self._loop = asyncio.get_running_loop()
        self._ended: asyncio.Future[None] = self._loop.create_future()
        spec = NetworkSpec(interval=options.interval, findings=True)
        self._recorder = _Recorder(spec, drops, self._judged)
        self._losses, self._own, self._lock = (
            Losses(self._recorder.node),
            OwnDrops(),
            threading.Lock(),
        )
        self._output: Output = JsonLines() if options.as_json else Lines()
        if drops.feed and drops.tracer:
            drops.feed.listeners.append(self._dropped)
            drops.tracer.watch(Selector(wanted=Wanted.WITH_SOCKETS))

    async def run(self) -> None:
        recorder, began = self._recorder, time.monotonic()
        for stopping in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            self._loop.add_signal_handler(stopping, self._end)
        self._loop.set_exception_handler(lambda _, context: self._end(context.get("exception")))
        capture = Capture(recorder.machine, recorder.place.direction, recorder.metrics, self._fail)
        capture.serve((), recorder.captures[recorder.place])
        if sys.stdout.isatty() and not self._options.as_json:
            self._output = LiveView(self._title)
        else:
            print(self._title(), file=sys.stderr, flush=True)
        jobs = [asyncio.create_task(job) for job in (recorder.run(), self._refresh())]
        for job in jobs:
            job.add_done_callback(self._job_ended)
        try:
            capture.start()
            await self._ended
        finally:
            for job in jobs:
                job.cancel()
            capture.stop()
            recorder.stop()
            self._output.close()
        console = Console(stderr=self._options.as_json, highlight=False, markup=False)
        console.print(view.summary(recorder.node, self._losses, time.monotonic() - began))
        if self._saved:
            console.print(f"\n{self._saved}.")

    def _title(self) -> str:
        parts, connections = [f"pqm watches {self._recorder.node}"], self._drops.connections
        if connections and connections.translations.active:
            parts.append("following its NAT")
        if not self._drops.tracer:
            parts.append(f"without the kernel's reasons, because {self._drops.why_not}")
        return ", ".join(parts) + ". Ctrl-C ends it."

    async def _refresh(self) -> None:
        meter = TrafficMeter()
        await asyncio.sleep(0.2)
        while True:
            self._output.refresh(
                self._losses, meter.read(self._recorder.machine.stack.view().listing.stack)
            )
            await asyncio.sleep(1)

    def _judged(self, verdict: NetworkVerdict) -> None:
        with self._lock:
            own = self._own.take()
        self._losses.add(verdict, own)
        (node,) = verdict.nodes
        node = replace(node, figures=node.figures.shortened(_FLOWS_SHOWN))
        self._output.interval(replace(verdict, nodes=(node,)), own)

    def _dropped(self, packets: Sequence[DroppedPacket], missed: int) -> None:
        """A capture thread calls it."""
        if lost := [
            each for each in packets if describe(each) or each.drop.device != each.drop.came_by > 0
        ]:
            with self._lock:
                self._own.add(lost, self._recorder.router.own.local)
        if self._saved:
            devices = self._recorder.machine.stack.view().listing.stack.devices
            self._saved.add(lost, missed, lambda n: devices[n].name if n in devices else "")

    def _job_ended(self, job: "asyncio.Task[None]") -> None:
        if not job.cancelled():
            self._end(job.exception())

    def _fail(self, error: Exception) -> None:
        self._loop.call_soon_threadsafe(self._end, error)

    def _end(self, error: BaseException | None = None) -> None:
        if self._ended.done():
            return
        if error:
            self._ended.set_exception(error)
        else:
            self._ended.set_result(None)
