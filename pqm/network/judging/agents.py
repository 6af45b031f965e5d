"""The state of each node's agent, and when its failure has lasted long enough to be told."""

import math
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from pqm.judging.unmeasured import ALARM_AT, Unmeasured
from pqm.network.report import NodeReport
from pqm.network.spec import NetworkSpec
from pqm.network.topology import Port
from pqm.protocol.verdict import PointState

_SPOILT_BY_A_START = 3  # intervals: the one in which it stopped or started, and one on each side
_FIRST_START = 300.0  # seconds for an agent that has never reported, as while a network is set up


class Agents(NamedTuple):
    """One interval's."""

    states: Mapping[str, PointState]
    failed: set[str]  # for too long, or too often
    awaited: set[str]  # they have never reported, and still have time to
    unable: set[str]  # they could not do their part of the checks, which their own limit covers


def own_state(report: NodeReport | None) -> PointState:
    if report is None:
        return PointState.SILENT
    sides = (side for port in report.ports.values() for side in (port.arriving, port.leaving))
    states = {side.state for side in sides} - {PointState.OK}
    if PointState.OVERRUN in states:
        return PointState.OVERRUN
    return PointState.RESTARTED if states else PointState.OK


def lacks_plan(report: NodeReport, ports: Iterable[Port]) -> bool:
    """Whether it has none of the tallies that begin with the controller's first plan."""
    checking = {port.interface for port in ports if port.checks or port.border}
    sides = [port.leaving for name, port in report.ports.items() if name in checking]
    return bool(sides) and not any(side.neighbour or side.border for side in sides)


class AgentWatch:
    def __init__(self, spec: NetworkSpec) -> None:
        self._grace = math.ceil(spec.restart_grace / spec.interval) + _SPOILT_BY_A_START - 1
        self._first_grace = math.ceil(_FIRST_START / spec.interval) + _SPOILT_BY_A_START - 1
        self._failing: dict[str, int] = {}  # since which interval
        self._on_and_off = Unmeasured(limit=2 * self._grace + ALARM_AT)  # more than two restarts

    def observe(
        self,
        interval: int,
        states: Mapping[str, PointState],
        heard: Collection[str],
        planless: Collection[str],
    ) -> Agents:
        """`heard` are the nodes that have ever reported. The `planless` are still starting."""
        unable = {node for node, state in states.items() if state is not PointState.OK}
        agents = Agents(states, set(), set(), unable.union(planless))
        before, self._failing = self._failing, {}
        for node, state in states.items():
            if node not in agents.unable:
                self._on_and_off.measured(node)
                continue
            since = self._failing[node] = before.get(node, interval)
            if node not in heard and state is PointState.SILENT:
                waiting = interval - since < self._first_grace
                (agents.awaited if waiting else agents.failed).add(node)
            elif self._on_and_off.unmeasured(node) or interval - since >= self._grace:
                agents.failed.add(node)
        return agents

    def forgive(self, nodes: Collection[str]) -> None:
        """Their silence has another cause, and their grace starts when that has ended."""
        for node in nodes:
            self._failing.pop(node, None)
            self._on_and_off.forget(node)
