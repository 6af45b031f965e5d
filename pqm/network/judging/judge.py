"""From one interval's node reports to the network's verdict.

Each report is first checked whole (validation.py). Every wire, every router, each router's
neighbours and the edges are then judged as sums (checks/). Cables that are down take the loss
beside them (cables.py), what the outer sums see beyond the inner ones is placed (blame.py), and a
check that has not passed for too long is a fault (limits.py). That gives a `PendingVerdict`. The
nodes are asked about the flows that were lost, and their answers complete it (pending.py).
"""

import hashlib
from collections.abc import Mapping

import msgspec

from pqm.errors import Refused
from pqm.network.checks.address_book import AddressBook, Claims
from pqm.network.checks.causes import Causes
from pqm.network.checks.check import NEARLY, Mark
from pqm.network.checks.checks import Checks, Reports
from pqm.network.checks.link_book import LinkBook, Reaches
from pqm.network.judging.agents import AgentWatch, lacks_plan, own_state
from pqm.network.judging.blame import Blame
from pqm.network.judging.cables import CableWatch
from pqm.network.judging.clocks import Clocks
from pqm.network.judging.delay import Baselines, NetworkDelayWatch
from pqm.network.judging.findings import FindingWatch
from pqm.network.judging.limits import Limits
from pqm.network.judging.loops import add_loops
from pqm.network.judging.pending import PendingVerdict
from pqm.network.judging.places import PlaceVerdicts
from pqm.network.messages import NodePlan
from pqm.network.report import NodeReport
from pqm.network.spec import NetworkSpec
from pqm.network.topology import End, Topology
from pqm.network.validation import checked
from pqm.protocol.verdict import PointState


class _Memory(msgspec.Struct, array_like=True):
    claims: Claims = {}
    marks: dict[str, Mark] = {}
    baselines: Baselines = {}
    reaches: Reaches = {}
    upgraded: set[str] = set()  # nodes whose agents have once said that they finish tunnels


class NetworkJudge:
    """Give it each interval once, in order. `memory` lets it carry on from another judge."""

    def __init__(self, spec: NetworkSpec, topology: Topology, memory: bytes = b"") -> None:
        self.spec, self.topology = spec, topology
        remembered = msgspec.msgpack.decode(memory, type=_Memory) if memory else _Memory()
        self._book = AddressBook(topology, remembered.claims)
        self._links = LinkBook(topology, remembered.reaches)
        self._checks = Checks(spec, topology, self._book, self._links, remembered.marks)
        self._upgraded = remembered.upgraded
        self._blame = Blame(topology, self._checks)
        self._limits = Limits(spec, topology, self._blame)
        self._cables = CableWatch(topology)
        self._findings = FindingWatch(spec)
        self._agents = AgentWatch(spec)
        self._delays = NetworkDelayWatch(spec, remembered.baselines)
        self._causes = Causes(spec, topology)
        self._plans_due = 0  # an interval

    @property
    def memory(self) -> bytes:
        memory = _Memory(
            self._book.claims,
            self._checks.marks,
            self._delays.memory,
            self._links.memory,
            self._upgraded,
        )
        return msgspec.msgpack.encode(memory)

    @property
    def _has_old_agents(self) -> bool:
        """An upgrade is remembered, so that a liar cannot make all the others change to and fro."""
        return not self._upgraded.issuperset(self._book.claims)

    def plan(self, node: str, generation: int, start: int) -> NodePlan:
        book, ports = self._book, self.topology.ports[node]
        checked = sorted({port.checks for port in ports if port.checks})
        border = any(port.border for port in ports)
        parts = generation, [(n, book.digests[n]) for n in checked], border and book.routers_digest
        old = self._has_old_agents
        plans, ends = self._links.plans, (End(node, port.interface) for port in ports if port.peers)
        links = {e.interface: plan for e in ends if (plan := plans.get(self._links.link_of[e]))}
        digest = hashlib.sha256(msgspec.msgpack.encode((*parts, links, old))).digest()[:8]
        routers = book.routers if border else None
        neighbours = {name: book.accepted[name] for name in checked}
        return NodePlan(start, digest, generation, neighbours, routers, links, old)

    def await_plans(self, interval: int) -> None:
        """The controller could bring no plan into force before that interval, so a check that
        needs one counts against nobody until then. No node may be able to cause this call at will.
        """
        self._plans_due = interval

    def judge(
        self,
        interval: int,
        sealed: Mapping[str, tuple[int, NodeReport | Refused]],
        wrong_clocks: Mapping[str, float] | None = None,
    ) -> PendingVerdict:
        """`sealed` has each node's key generation, and its report or why that was unreadable.
        `wrong_clocks` are the seconds by which some nodes are so far off that they have no report.
        """
        fit, forged = self._sorted(interval, sealed)
        generations = {node: number for node, (number, _) in sealed.items()}
        reports = Reports(interval, fit, generations, self._causes.observe(fit))
        had_old_agents, address_changes = self._has_old_agents, self._book.update(fit)
        self._upgraded = self._upgraded | {n for n, each in fit.items() if each.finishes_tunnels}
        replan = self._links.update(interval, fit) or bool(address_changes)
        replan |= had_old_agents != self._has_old_agents
        outcomes, breaks = self._checks.judge(reports), self._cables.observe(reports)
        add_loops(self.spec, fit, outcomes)
        self._blame.place_loss(outcomes, {*breaks.causes, *breaks.dead})
        self._delays.add_to(outcomes, reports)
        self._blame.place_delay(outcomes)
        clocks, states = Clocks(outcomes.wires, wrong_clocks or {}), {}
        for node in self.topology.by_name:
            if node in sealed and node not in fit:
                states[node] = PointState.FORGED if node in forged else PointState.UNKNOWN
            elif clocks.witnesses(node, NEARLY * self.spec.margin):
                states[node] = PointState.LATE
            else:
                states[node] = own_state(fit.get(node))
        late = self._limits.plans_are_late = interval < self._plans_due
        ports = self.topology.ports
        planless = [n for n, each in fit.items() if not late and lacks_plan(each, ports[n])]
        agents = self._agents.observe(interval, states, self._book.claims, planless)
        self._limits.enforce(outcomes, agents, breaks, {n for n, r in fit.items() if r.unseen})
        places = PlaceVerdicts(self.spec, self.topology, reports, outcomes, breaks, agents, clocks)
        self._cables.note_losing(places.losing_beside_a_break)
        self._agents.forgive({*breaks.cut_off, *breaks.dead})
        return PendingVerdict(places, self._findings, address_changes, forged, replan)

    def _sorted(
        self, interval: int, sealed: Mapping[str, tuple[int, NodeReport | Refused]]
    ) -> tuple[dict[str, NodeReport], dict[str, Refused]]:
        """The reports that can be judged, and the forged ones. The rest have other settings."""
        fit, forged = {}, {}
        for node, (_, report) in sealed.items():
            try:
                if isinstance(report, Refused):
                    raise report
                if report.settings == self.spec.fingerprint:
                    fit[node] = checked(self.spec, self.topology.ports[node], interval, report)
            except Refused as refusal:
                forged[node] = refusal
        return fit, forged
