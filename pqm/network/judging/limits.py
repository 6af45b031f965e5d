"""Makes a fault of a check that goes on without passing, whatever the reason that is given.

Checks are taken from the inside out: wires and routers, then each router's neighbours, then the
edges. Where something inside a check has an incident already, that is its cause.
"""

from collections.abc import Collection

from msgspec.structs import replace

from pqm.judging.unmeasured import Unmeasured
from pqm.network.checks.check import EXCUSED, TOO_FEW, Outcome
from pqm.network.checks.checks import Outcomes
from pqm.network.judging.agents import Agents
from pqm.network.judging.blame import Blame
from pqm.network.judging.cables import Breaks
from pqm.network.spec import NetworkSpec
from pqm.network.topology import Topology
from pqm.protocol.verdict import Kind, LinkVerdict, Status

_FEWEST_PACKETS = 100  # a share of fewer says little


class Limits:
    def __init__(self, spec: NetworkSpec, topology: Topology, blame: Blame) -> None:
        self._topology, self._blame = topology, blame
        self._scores = Unmeasured(spec.alpha)
        self.plans_are_late = False  # through the controller, in the interval being judged

    def enforce(
        self, outcomes: Outcomes, agents: Agents, breaks: Breaks, blind: Collection[str]
    ) -> None:
        """Packets may pass the capture of a `blind` node, which is no fault of its router."""
        topology = self._topology
        told = agents.failed | agents.awaited | {*breaks.dead}
        told.update(end.node for link in breaks.cables for end in link.ends)
        for wire, outcome in outcomes.wires.items():
            if self._is_over(wire, outcome, wire.nodes, agents, told):
                outcome.figures = _evasive(outcome)
        for node, outcome in outcomes.routers.items():
            if not self._is_over(node, outcome, [node], agents, told):
                continue
            if node in blind and outcome.why == EXCUSED:
                agents.failed.add(node)
            else:
                outcome.figures = _evasive(outcome)
        faulty = {n for n, each in outcomes.routers.items() if each.faulty}
        faulty.update(n for wire, each in outcomes.wires.items() if each.faulty for n in wire.nodes)
        for node, outcome in outcomes.neighbours.items():
            around, inside = topology.neighbours(node), node in faulty or node in told
            if self._is_over((node,), outcome, around, agents, told, inside):
                self._blame.name(outcomes, node, _evasive(outcome))
        if edges := outcomes.edges:
            trusted = [node.name for node in topology.nodes if node.trusted]
            inside = bool(told or faulty or any(o.faulty for o in outcomes.routers.values()))
            if self._is_over(None, edges, trusted, agents, told, inside):
                self._blame.name(outcomes, None, _evasive(edges))

    def _is_over(
        self,
        key: object,
        outcome: Outcome,
        witnesses: Collection[str],
        agents: Agents,
        told: Collection[str],
        inside: bool | None = None,
    ) -> bool:
        """`inside` is whether something within an outer check is faulty."""
        if (outcome.faulty if inside is None else inside) or any(
            node in told for node in witnesses
        ):
            self._scores.forget(key)
        elif outcome.figures.status is Status.OK or outcome.averaged:
            self._scores.measured(key)
        elif outcome.measure is None and not agents.unable.isdisjoint(witnesses):
            pass  # that agent's own limit covers it
        elif self.plans_are_late and (outcome.measure is None or outcome.why == EXCUSED):
            pass  # nobody could have made this check
        elif outcome.why != TOO_FEW:
            packets = max(outcome.sum.packets if outcome.sum else 0, _FEWEST_PACKETS)
            return self._scores.unmeasured(key, outcome.differing / packets)
        return False


def _evasive(outcome: Outcome) -> LinkVerdict:
    return replace(outcome.figures, status=Status.FAULTY, kind=Kind.EVASIVE)
