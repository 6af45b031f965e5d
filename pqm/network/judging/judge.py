"""From one interval's node reports to the network's verdict.

Every wire, every router, each router's neighbours and the edges are judged as sums (checks.py).
Cables that are down take the loss beside them (cables.py), and what the outer sums see beyond the
inner ones is placed (blame.py). That gives a `PendingVerdict`. The nodes are then asked about the
flows that were lost, and their answers complete it (pending.py).
"""

import hashlib
from collections.abc import Mapping

import msgspec

from pqm.network.checks.address_book import AddressBook, Claims
from pqm.network.checks.causes import Causes
from pqm.network.checks.check import Mark
from pqm.network.checks.checks import Checks, Reports
from pqm.network.judging.agents import AgentWatch
from pqm.network.judging.blame import Blame
from pqm.network.judging.cables import CableWatch
from pqm.network.judging.clocks import clock_offsets
from pqm.network.judging.delay import Baselines, NetworkDelayWatch
from pqm.network.judging.findings import FindingWatch
from pqm.network.judging.pending import PendingVerdict
from pqm.network.messages import NodePlan
from pqm.network.report import NodeReport
from pqm.network.spec import NetworkSpec
from pqm.network.topology import Topology


class _Memory(msgspec.Struct, array_like=True):
    claims: Claims = {}
    marks: dict[str, Mark] = {}
    baselines: Baselines = {}


class NetworkJudge:
    """Give it each interval once, in order. `memory` lets it carry on from another judge."""

    def __init__(self, spec: NetworkSpec, topology: Topology, memory: bytes = b"") -> None:
        self.spec, self.topology = spec, topology
        remembered = msgspec.msgpack.decode(memory, type=_Memory) if memory else _Memory()
        self._book = AddressBook(topology, remembered.claims)
        self._checks = Checks(spec, topology, self._book, remembered.marks)
        self._blame = Blame(topology, self._checks)
        self._cables = CableWatch(topology)
        self._findings = FindingWatch(spec)
        self._agents = AgentWatch(spec)
        self._delays = NetworkDelayWatch(spec, remembered.baselines)
        self._causes = Causes(spec, topology)

    @property
    def memory(self) -> bytes:
        memory = _Memory(self._book.claims, self._checks.marks, self._delays.memory)
        return msgspec.msgpack.encode(memory)

    def plan(self, node: str, generation: int, start: int) -> NodePlan:
        book, ports = self._book, self.topology.ports[node]
        checked = sorted({port.checks for port in ports if port.checks})
        border = any(port.border for port in ports)
        parts = generation, [(n, book.digests[n]) for n in checked], border and book.routers_digest
        digest = hashlib.sha256(msgspec.msgpack.encode(parts)).digest()[:8]
        neighbours = {name: book.accepted[name] for name in checked}
        return NodePlan(start, digest, generation, neighbours, book.routers if border else None)

    def judge(
        self,
        interval: int,
        sealed: Mapping[str, tuple[int, NodeReport]],
        wrong_clocks: Mapping[str, float] | None = None,
    ) -> PendingVerdict:
        """`sealed` has each report with its key's generation. `wrong_clocks` are the seconds by
        which some nodes are so far off that they have no report of this interval.
        """
        fit = {n: r for n, (_, r) in sealed.items() if r.settings == self.spec.fingerprint}
        generations = {node: number for node, (number, _) in sealed.items()}
        reports = Reports(interval, fit, generations, self._causes.observe(fit))
        address_changes = self._book.update(fit)
        outcomes = self._checks.judge(reports)
        breaks = self._cables.observe(reports)
        blamed = self._blame.place(outcomes, {*breaks.causes, *breaks.dead})
        offsets = clock_offsets(outcomes.wires) | dict(wrong_clocks or {})
        states = {
            node: self._agents.state(
                fit.get(node), offsets.get(node), node in sealed and node not in fit
            )
            for node in self.topology.by_name
        }
        lasting = self._agents.lasting(interval, states, self._book.claims)
        pending = PendingVerdict(
            self.spec,
            self.topology,
            reports,
            outcomes,
            breaks,
            blamed,
            states,
            offsets,
            lasting,
            address_changes,
            self._delays.observe(reports, outcomes.wires),
            self._findings,
        )
        self._cables.note_losing(pending.losing_beside_a_break)
        self._agents.forgive({*breaks.cut_off, *breaks.dead})
        return pending
