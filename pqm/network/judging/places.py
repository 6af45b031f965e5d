"""Which of one interval's checks speaks for each wire and router, and why one is not measured."""

from dataclasses import dataclass
from functools import cached_property

from msgspec.structs import replace

from pqm.findings.finding import DOWN, Finding
from pqm.network.checks.check import EXCUSED, NEARLY, Outcome
from pqm.network.checks.checks import Outcomes, Reports
from pqm.network.judging import sentences
from pqm.network.judging.agents import Agents
from pqm.network.judging.cables import Breaks
from pqm.network.judging.clocks import Clocks
from pqm.network.spec import NetworkSpec
from pqm.network.topology import Link, Topology, Wire
from pqm.network.verdict import NodeVerdict, WireVerdict
from pqm.protocol.verdict import Kind, LinkVerdict, PointState, Status


@dataclass
class PlaceVerdicts:
    spec: NetworkSpec
    topology: Topology
    reports: Reports
    outcomes: Outcomes
    breaks: Breaks
    agents: Agents
    clocks: Clocks

    @cached_property
    def losing_beside_a_break(self) -> set[str]:
        return {node for node in self.breaks.causes if self._loss_in(node)}

    def wire(self, link: Link, wire: Wire) -> WireVerdict:
        outcome, down = self.outcomes.wires[wire], link in self.breaks.down
        if len(wire.ends) < len(link.ends):
            down = not set(wire.nodes).isdisjoint(self.breaks.saying(link, down=True))
        if down:
            figures = self._down_wire(link, wire)
        else:
            figures = self._with_reason(wire.place.name, outcome, wire.nodes)
            figures = self.reports.drops.of_wire(
                wire, figures, outcome.sum.net if outcome.sum else 0
            )
        tallies = outcome.sum.sent if outcome.sum else None
        if tallies is None and len(wire.ends) == len(link.ends):
            tallies = self.reports.tallies(wire.senders, "leaving", "wire")
            tallies = tallies or self.reports.tallies(wire.receivers, "arriving", "wire")
        size = sum(tally.size for tally in tallies or ())
        return WireVerdict(wire, figures, size, down, tuple(sorted(outcome.suspects)))

    def node(self, node: str) -> NodeVerdict:
        own, around = self.outcomes.routers[node], self.outcomes.neighbours.get(node)
        counts = (own.sum.packets, own.sum.packets - own.sum.got[0].packets) if own.sum else (0, 0)
        figures = self.reports.drops.of_router(node, self._router(node), *counts)
        report, offset = self.reports.nodes.get(node), self.clocks.offsets.get(node)
        told = node in self.agents.failed and node not in self.breaks.cut_off
        trouble = self._agent(node) if told and figures.status is not Status.FAULTY else ""
        ports = report.ports.values() if report else ()
        return NodeVerdict(
            node,
            self.agents.states[node],
            figures,
            around.figures if around else None,
            self._suspects(node),
            trouble,
            report.own_packets if report else 0,
            sum(port.arriving.ring_drops + port.leaving.ring_drops for port in ports),
            None if offset is None else round(offset * 1000, 1),
            tuple(sorted(report.unlisted if report else ())),
            sentences.silent_hosts(report.silent_hosts) if report else "",
        )

    def edges(self) -> LinkVerdict | None:
        trusted = tuple(node.name for node in self.topology.nodes if node.trusted)
        edges = self.outcomes.edges
        return self._with_reason("the way between the edges", edges, trusted) if edges else None

    def _down_wire(self, link: Link, wire: Wire) -> LinkVerdict:
        blank = LinkVerdict(wire.nodes[0], wire.nodes[-1], Status.INCONCLUSIVE)
        sentence = f"the link {link.name} is down"
        if link not in self.breaks.cables or wire != link.wires[0]:
            return replace(blank, reason=sentence)
        how = sentences.disputed(*(self.breaks.saying(link, down) for down in (True, False)))
        return replace(self._broken(blank, sentence + how, [link]), reason=how)

    def _router(self, node: str) -> LinkVerdict:
        own, name = self.outcomes.routers[node], f"the router {node}"
        blank = LinkVerdict(node, node, Status.INCONCLUSIVE)
        if node in self.breaks.dead:
            return self._broken(blank, f"{name} is down", self.topology.links_of[node])
        if node in self.losing_beside_a_break:
            return replace(blank, reason=f"the link {self.breaks.causes[node].name} is down")
        if not own.faulty and self.agents.states[node] is PointState.FORGED:
            return replace(blank, status=Status.FAULTY, kind=Kind.FORGED)
        outside = self._outside(node)
        if own.faulty or outside is None:
            return self._with_reason(name, own, (node,))
        if outside.figures.status is Status.OK and not outside.slow:
            stands_in = not own.sum and outside is not self.outcomes.edges
            return outside.figures if stands_in else self._with_reason(name, own, (node,))
        # Its own word is not enough.
        reason = self._why_open(name, outside, (node, *self.topology.neighbours(node)))
        return replace(own.figures, status=Status.INCONCLUSIVE, reason=reason)

    def _outside(self, node: str) -> Outcome | None:
        """The nearest check of an untrusted router whose key it lacks."""
        if self.topology.by_name[node].trusted:
            return None
        around = self.outcomes.neighbours.get(node)
        return around if around and around.sum else self.outcomes.edges or around

    def _suspects(self, node: str) -> tuple[str, ...]:
        witnesses = self.clocks.witnesses(node, NEARLY * self.spec.margin)
        if node in self.breaks.dead:
            links = self.topology.links_of[node]
            witnesses += [each for link in links for each in self.breaks.saying(link, down=True)]
        found = self.outcomes.routers[node].suspects.union(self.topology.untrusted(witnesses))
        return tuple(sorted(found - {node}))

    def _with_reason(self, name: str, outcome: Outcome, nodes: tuple[str, ...]) -> LinkVerdict:
        figures = outcome.figures
        if figures.kind is Kind.EVASIVE:
            why = self._why_open("it", outcome.outside or outcome, nodes)
            return replace(figures, reason=f"{figures.reason}: {why}")
        if figures.status is Status.INCONCLUSIVE:
            return replace(figures, reason=self._why_open(name, outcome, nodes))
        return figures

    def _why_open(self, name: str, outcome: Outcome, nodes: tuple[str, ...]) -> str:
        if outcome.why == EXCUSED:
            return self._excuse(name, outcome, nodes[0])
        if node := next((n for n in nodes if self.agents.states[n] is not PointState.OK), None):
            return self._agent(node)
        return sentences.undecided(name, outcome)

    def _excuse(self, name: str, outcome: Outcome, node: str) -> str:
        nodes, ends = [node], outcome.sum.ends[0] if outcome.sum else ()
        if outcome is self.outcomes.edges:
            nodes = self.topology.untrusted(self.topology.by_name)
        elif ends and outcome is not self.outcomes.neighbours.get(node):
            return f"{name} is not measured while the addresses on its link change"
        for each in nodes:
            if (report := self.reports.nodes.get(each)) and (
                words := sentences.excuse(each, report)
            ):
                return words
            if each in self.reports.drops.restarting:
                return f"{each}'s agent has not said which drops were expected"
        if end := next((e for e in ends if (port := self.reports.port(e)) and port.unsure), None):
            return sentences.unsure(end)
        whose = f"{node}'s" if nodes == [node] else "a router's"
        return f"{whose} neighbours do not yet know all its addresses"

    def _agent(self, node: str) -> str:
        state, report = self.agents.states[node], self.reports.nodes.get(node)
        if report and report.missing:
            return sentences.missing(node, report.missing)
        if report and state is PointState.OK:
            return (
                sentences.unseen(node, report.unseen) if report.unseen else sentences.no_plan(node)
            )
        return sentences.agent(node, state, self.clocks.offsets.get(node))

    def _broken(self, blank: LinkVerdict, sentence: str, links: list[Link]) -> LinkVerdict:
        """With the loss on those links, and in the routers that still send packets their way."""
        wires = (
            self.outcomes.wires[wire] for link in links for wire in self.outcomes.wires_of[link]
        )
        beside = (self._loss_in(n) for n, link in self.breaks.causes.items() if link in links)
        losses = [each.figures for each in wires if each.faulty] + list(filter(None, beside))
        return replace(
            blank,
            status=Status.FAULTY,
            kind=Kind.DROP,
            measured=bool(losses),
            sent=sum(loss.sent for loss in losses),
            missing=sum(loss.missing for loss in losses),
            findings=(Finding(DOWN, sentence),),
        )

    def _loss_in(self, node: str) -> LinkVerdict | None:
        own, around = self.outcomes.routers[node], self.outcomes.neighbours.get(node)
        found = around if around and not own.figures.measured else own
        return found.figures if found.figures.kind is Kind.DROP else None
