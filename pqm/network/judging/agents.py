"""The state of each node's agent, and when its failure has lasted long enough to be told."""

import math
from collections.abc import Collection, Mapping

from pqm.network.checks.check import NEARLY
from pqm.network.report import NodeReport
from pqm.network.spec import NetworkSpec
from pqm.protocol.verdict import PointState

_SPOILT_BY_A_START = 3  # intervals: the one in which it stopped or started, and one on each side
_FIRST_START = 300.0  # seconds for an agent that has never reported, as while a network is set up


class AgentWatch:
    def __init__(self, spec: NetworkSpec) -> None:
        self._spec = spec
        self._failing: dict[str, int] = {}  # since which interval

    def state(self, report: NodeReport | None, offset: float | None, unfit: bool) -> PointState:
        if unfit:
            return PointState.UNKNOWN
        if offset is not None and abs(offset) > NEARLY * self._spec.margin:
            return PointState.LATE
        if report is None:
            return PointState.SILENT
        sides = (side for port in report.ports.values() for side in (port.arriving, port.leaving))
        states = {side.state for side in sides} - {PointState.OK}
        if PointState.OVERRUN in states:
            return PointState.OVERRUN
        return PointState.RESTARTED if states else PointState.OK

    def lasting(
        self, interval: int, states: Mapping[str, PointState], heard: Collection[str]
    ) -> set[str]:
        """`heard` are the nodes that have ever reported."""
        self._failing = {
            node: self._failing.get(node, interval)
            for node, state in states.items()
            if state is not PointState.OK
        }
        return {
            node
            for node, since in self._failing.items()
            if interval - since
            >= self._grace(node in heard or states[node] is not PointState.SILENT)
        }

    def forgive(self, nodes: Collection[str]) -> None:
        """Their silence has another cause, and their grace starts when that has ended."""
        self._failing = {n: since for n, since in self._failing.items() if n not in nodes}

    def _grace(self, heard: bool) -> int:
        seconds = self._spec.restart_grace if heard else _FIRST_START
        return math.ceil(seconds / self._spec.interval) + _SPOILT_BY_A_START - 1
