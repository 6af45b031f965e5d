"""This node in the network: a sealed report each interval out, and plans and questions in."""

import secrets
import time
from collections.abc import Mapping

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
from pqm.network.recording.node import Recordings
from pqm.network.recording.recording import IntervalPlan
from pqm.network.report import seal_node_report
from pqm.network.spec import NAME
from pqm.protocol.wire import Message
from router_agent.capture import CapturePlace
from router_agent.capture.base import CaptureSource
from router_agent.drops.router import RouterDrops
from router_agent.metrics import AgentMetrics
from router_agent.network.recorder import NodeRecorder
from router_agent.reports.publisher import Publisher
from router_agent.reports.spool import ReportId


class NetworkAgent(NodeRecorder):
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
        first = IntervalPlan(keys.active, keys.keys[keys.active])
        super().__init__(node, network, first, metrics, sources, drops, lambda: self._secrets)
        self._publisher, self._metrics = publisher, metrics
        self._channel = self.spec.channel(node)
        self._run, self._serial = secrets.randbits(63), 0
        self._plan_digest, self._plan_start = b"", 0
        self._connected = False
        self.reload(keys)

    def reload(self, keys: NetworkSecrets) -> None:
        self._secrets = keys
        self._keyring = channel_keys({number: each.own for number, each in keys.keys.items()})
        self._plan_digest = b""  # the controller's plan may name a key that has only now come
        if self._plan.generation not in keys.keys:
            self._plan, self._coming = IntervalPlan(keys.active, keys.keys[keys.active]), None
        self._publisher.add_path(self._channel, self._keyring, self._receive)
        self._publisher.discard_before(self._channel, min(keys.keys))

    def stop(self) -> None:
        super().stop()
        self._publisher.forget(self._channel)

    def _looked(self) -> None:
        if self._publisher.connected and not self._connected:
            self._tell_status()
        self._connected = self._publisher.connected

    def _finished(self, recordings: Recordings, stepped: bool) -> None:
        if stepped:
            self._run, self._plan_digest, self._plan_start = secrets.randbits(63), b"", 0
            self._publisher.forget(self._channel)
            self._publisher.add_path(self._channel, self._keyring, self._receive)
        self._publish(next(iter(recordings.values())).plan.generation, recordings)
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
        start = self._change_plan(coming, plan.start)
        self._plan_digest, self._plan_start = plan.digest, start
