"""One interval's verdict while it is being put together and put into words."""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

from msgspec.structs import replace

from pqm.errors import InputError
from pqm.findings.finding import DOWN, Finding
from pqm.formatting import count
from pqm.judging.delay import with_delay
from pqm.judging.place import Place
from pqm.judging.sentences import worded
from pqm.network.checks.check import EXCUSED, Outcome
from pqm.network.checks.checks import Outcomes, Reports
from pqm.network.checks.sums import Sum
from pqm.network.judging import flows, sentences
from pqm.network.judging.blame import RouterFault
from pqm.network.judging.cables import Breaks
from pqm.network.judging.delay import Timing
from pqm.network.judging.findings import FindingWatch
from pqm.network.judging.flows import FlowLookup
from pqm.network.messages import Answer, Question
from pqm.network.spec import NetworkSpec
from pqm.network.topology import End, Link, Topology, Wire
from pqm.network.verdict import NetworkVerdict, NodeVerdict, Reroute, WireVerdict
from pqm.protocol.verdict import Kind, LinkVerdict, PointState, Status

_MOST_LOOKUPS = 100  # in one interval; the checks that lost most come first


@dataclass
class PendingVerdict:
    spec: NetworkSpec
    topology: Topology
    reports: Reports
    outcomes: Outcomes
    breaks: Breaks
    blamed: Mapping[str, RouterFault]
    states: Mapping[str, PointState]
    offsets: Mapping[str, float]
    lasting: set[str]  # nodes whose agents have failed for long
    address_changes: list[
        tuple[str, str]
    ]  # a node and a sentence, for each change of its addresses
    timings: Mapping[str, Timing]  # by the name of a wire or a node
    findings: FindingWatch

    @cached_property
    def losing_beside_a_break(self) -> set[str]:
        return {node for node in self.breaks.causes if self._loss_in(node)}

    def questions(self) -> dict[str, Question]:
        """By node. The verdict is the same without the answers, but names fewer flows."""
        return flows.questions(self.reports.interval, self._lookups)

    def verdict(self, answers: Mapping[str, Answer] | None = None) -> NetworkVerdict:
        def named(place: Place, figures: LinkVerdict) -> LinkVerdict:
            check = place.label
            if check in self._plain:
                sender, outcome = self._plain[check]
                reply = (
                    answers[sender].replies.get(check) if answers and sender in answers else None
                )
                figures = self.findings.add_to(
                    figures, check, outcome, reply.suspects if reply else None
                )
            if timing := self.timings.get(check):
                figures = with_delay(figures, *timing)
            if figures.differing and (lookup := self._lookups.get(check)):
                figures = flows.with_flows(figures, check, lookup, self.reports, answers or {})
            return worded(place, figures)

        links = tuple(
            WireVerdict(
                wire,
                named(wire.place, self._wire(link, wire)),
                self._bytes(wire),
                link in self.breaks.down,
            )
            for link in self.topology.links
            for wire in link.wires
        )
        nodes = tuple(
            self._node(n, named(Place.router(n), self._explained_router(n)))
            for n in self.topology.by_name
        )
        edges, interval = self.outcomes.edges, self.reports.interval
        return NetworkVerdict(
            interval,
            self.spec.end_of(interval),
            *_conclude(nodes, links),
            links,
            nodes,
            edges.figures if edges else None,
            tuple(self._reroutes()),
        )

    def _wire(self, link: Link, wire: Wire) -> LinkVerdict:
        outcome = self.outcomes.wires[wire]
        if link not in self.breaks.down:
            figures = self._worded(f"the wire {wire.name}", outcome, wire.nodes)
            return self.reports.drops.of_wire(wire, figures, outcome.sum.net if outcome.sum else 0)
        blank = LinkVerdict(*outcome.figures.ends, Status.INCONCLUSIVE)
        sentence = f"the link {link.name} is down"
        if link in self.breaks.cables and wire == link.wires[0]:
            return self._broken(blank, sentence, [link])
        return replace(blank, reason=sentence)

    def _explained_router(self, node: str) -> LinkVerdict:
        total = self.outcomes.routers[node].sum
        counts = (total.packets, total.net) if total else (0, 0)
        return self.reports.drops.of_router(node, self._router(node), *counts)

    def _router(self, node: str) -> LinkVerdict:
        own, around = self.outcomes.routers[node], self.outcomes.neighbours.get(node)
        blank = LinkVerdict(node, node, Status.INCONCLUSIVE)
        if node in self.breaks.dead:
            return self._broken(blank, f"the router {node} is down", self.topology.links_of[node])
        if node in self.losing_beside_a_break:
            return replace(blank, reason=f"the link {self.breaks.causes[node].name} is down")
        if fault := self.blamed.get(node):
            return replace(fault.figures, upstream=node, downstream=node)
        if not own.faulty and EXCUSED in (own.why, around and around.why):
            if interfaces := self.outcomes.unlisted.get(node):
                return replace(blank, reason=sentences.unlisted(node, sorted(interfaces)))
            if node in self.reports.drops.restarting:
                return replace(
                    blank, reason=f"{node}'s agent has not said which drops were expected"
                )
            return replace(blank, reason=f"{node}'s neighbours do not yet know all its addresses")
        if around and not own.sum and around.figures.status is Status.OK:
            return around.figures
        if around and around.why and own.figures.status is Status.OK:  # its own word is not enough
            return self._worded(
                f"the router {node}", around, (node, *self.topology.neighbours(node))
            )
        return self._worded(f"the router {node}", own, (node,))

    def _node(self, node: str, figures: LinkVerdict) -> NodeVerdict:
        report, state, offset = (
            self.reports.nodes.get(node),
            self.states[node],
            self.offsets.get(node),
        )
        around, fault = self.outcomes.neighbours.get(node), self.blamed.get(node)
        told = node in self.lasting and node not in self.breaks.cut_off
        ports = report.ports.values() if report else ()
        return NodeVerdict(
            node,
            state,
            figures,
            around.figures if around else None,
            fault.suspects if fault else (),
            sentences.agent(node, state, offset)
            if told and figures.status is not Status.FAULTY
            else "",
            report.own_packets if report else 0,
            sum(port.arriving.ring_drops + port.leaving.ring_drops for port in ports),
            None if offset is None else round(offset * 1000, 1),
            tuple(sorted(self.outcomes.unlisted.get(node, ()))),
        )

    def _worded(self, subject: str, outcome: Outcome, nodes: tuple[str, ...]) -> LinkVerdict:
        figures = outcome.figures
        if figures.status is not Status.INCONCLUSIVE:
            return figures
        if node := next((n for n in nodes if self.states[n] is not PointState.OK), None):
            reason = sentences.agent(node, self.states[node], self.offsets.get(node))
        else:
            reason = sentences.undecided(subject, outcome)
        return replace(figures, reason=reason)

    def _broken(self, blank: LinkVerdict, sentence: str, links: list[Link]) -> LinkVerdict:
        """With the loss on those links, and in the routers that still send packets their way."""
        wires = (self.outcomes.wires[wire] for link in links for wire in link.wires)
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

    def _bytes(self, wire: Wire) -> int:
        tallies = self.reports.tallies(wire.senders, "leaving", "wire")
        tallies = tallies or self.reports.tallies(wire.receivers, "arriving", "wire")
        return sum(tally.size for tally in tallies or ())

    def _reroutes(self) -> Iterator[Reroute]:
        for node, report in self.reports.nodes.items():
            if report.moves:
                links = self.topology.links_of[node]
                wires = {e: w for link in links for w in link.wires for e in w.senders}
                for move in report.moves:
                    old, new = (wires.get(End(node, name)) for name in (move.old, move.new))
                    if old and new:
                        yield Reroute(node, old, new, move.flows, move.packets)

    @cached_property
    def _plain(self) -> dict[str, tuple[str, Outcome]]:
        """The checks that may have findings, since none of their loss is otherwise accounted for.

        Each has the node that sent its packets.
        """
        excused = {node.name for node in self.topology.nodes if node.expected_drops}
        wires = {
            wire.name: (wire.nodes[0], self.outcomes.wires[wire])
            for link in self.topology.links
            for wire in link.wires
            if not (link in self.breaks.down or wire.shared or excused.intersection(wire.nodes))
        }
        excused |= {*self.losing_beside_a_break, *self.blamed, *self.outcomes.unlisted}
        routers = self.outcomes.routers.items()
        return wires | {n: (n, each) for n, each in routers if n not in excused}

    @cached_property
    def _lookups(self) -> dict[str, FlowLookup]:
        """By the name of a wire or a node."""
        followed = {name for name, (*_, o) in self._plain.items() if self.findings.follows(name, o)}
        wires = self.outcomes.wires.items()
        lossy = [(w.name, w.senders, o, o.sum) for w, o in wires if o.faulty or w.name in followed]
        for node, outcome in self.outcomes.routers.items():
            if fault := self.blamed.get(node):
                if fault.by == node:
                    ends = tuple(port.peers[0] for port in self.topology.ports[node])
                    lossy.append((node, ends, self.outcomes.neighbours[node], self._wires_at(ends)))
            elif node in followed or (outcome.faulty and node not in self.losing_beside_a_break):
                lossy.append((node, (End(node, ""),), outcome, outcome.sum))
        lossy.sort(key=lambda each: (not each[2].faulty, -each[2].differing))
        found = {}
        for name, senders, outcome, total in lossy[:_MOST_LOOKUPS]:
            with contextlib.suppress(InputError):
                if total and outcome.measure and self.spec.victims and not outcome.lag:
                    tables = total.table(total.sent), total.table(total.got)
                    follow = total.got[0].sizes, name in followed
                    found[name] = FlowLookup(senders, *tables, outcome.measure, *follow)
        return found

    def _wires_at(self, ends: tuple[End, ...]) -> Sum | None:
        sent, got = (self.reports.tallies(ends, side, "wire") for side in ("leaving", "arriving"))
        return Sum(self.spec, self.reports.interval, sent, got) if sent and got else None


def _conclude(nodes: tuple[NodeVerdict, ...], links: tuple[WireVerdict, ...]) -> tuple[Status, str]:
    every = [node.figures for node in nodes] + [link.figures for link in links]
    if faulty := [figures for figures in every if figures.status is Status.FAULTY]:
        more = f"; and {count(len(faulty) - 1, 'more fault')}" if len(faulty) > 1 else ""
        return Status.FAULTY, max(faulty, key=lambda figures: figures.differing).reason + more
    if undecided := next((each for each in every if each.status is not Status.OK), None):
        return Status.INCONCLUSIVE, undecided.reason
    packets = sum(link.figures.sent for link in links)
    if differing := sum(figures.differing for figures in every):
        return Status.OK, (
            f"every router and wire stayed under its threshold, with {count(differing, 'packet')} "
            "differing"
        )
    if packets:
        return Status.OK, f"every router and wire passed its packets on, {packets:,} over the wires"
    return Status.OK, "the network is idle, and every node answered"
