"""Which tallies make up each of a network's checks."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from pqm.network.checks.address_book import AddressBook
from pqm.network.checks.causes import Expected, IntervalDrops
from pqm.network.checks.check import EXCUSED, Check, Mark, Outcome
from pqm.network.checks.link_book import LinkBook
from pqm.network.checks.sums import Sum
from pqm.network.report import NodeReport, PortReport, Tally
from pqm.network.spec import NAME, NetworkSpec
from pqm.network.topology import End, Link, Topology, Wire

_EVERYTHING = 1 << 62
_PAIR = "pair"


@dataclass(frozen=True, slots=True)
class Reports:
    """One interval's."""

    interval: int
    nodes: Mapping[str, NodeReport]
    generations: Mapping[str, int]  # of the keys that each node used
    drops: IntervalDrops

    def port(self, end: End) -> PortReport | None:
        return self.nodes[end.node].ports.get(end.interface) if end.node in self.nodes else None

    def tallies(self, ends: Iterable[End], side: str, name: str) -> list[Tally] | None:
        found = []
        for end in ends:
            port = self.port(end)
            if port is None or (tally := getattr(getattr(port, side), name)) is None:
                return None
            found.append(tally)
        return found

    def of_pair(self, wire: Wire) -> tuple[list[Tally], list[Tally]] | None:
        near, far = map(self.port, wire.ends)
        sent = near.leaving.pairs.get(wire.nodes[1]) if near else None
        got = far.arriving.pairs.get(wire.nodes[0]) if far else None
        return ([sent], [got]) if sent and got else None


@dataclass(slots=True)
class Outcomes:
    wires: dict[Wire, Outcome]
    routers: dict[str, Outcome]
    neighbours: dict[str, Outcome]  # for the nodes that theirs can check
    edges: Outcome | None
    wires_of: Mapping[Link, Sequence[Wire]]  # with the pairs of its ends that have had traffic


class Checks:
    def __init__(
        self,
        spec: NetworkSpec,
        topology: Topology,
        book: AddressBook,
        links: LinkBook,
        marks: Mapping[str, Mark],
    ) -> None:
        self._spec, self._topology, self._book, self._links = spec, topology, book, links
        self._all: dict[str, Check] = {}
        self._wires_of = {link: link.wires for link in topology.links}
        self._idle = {pair: link for link in topology.links for pair in link.pairs}

        def check(name: str, *ends: str) -> Check:
            self._all[name] = Check(spec, (ends[0], ends[-1]), marks.get(name))
            return self._all[name]

        self._new_check, self._earlier = check, marks
        names = list(topology.by_name)
        self.wires = {wire: check(f"w{wire.name}", *wire.nodes) for wire in topology.wires}
        self.routers = {name: check(f"r{name}", name) for name in names}
        self.neighbours = {n: check(f"n{n}", n) for n in names if topology.is_checked(n)}
        self.border = [End(n, p.interface) for n in names for p in topology.ports[n] if p.border]
        self._edges = check("e", NAME)

    @property
    def marks(self) -> dict[str, Mark]:
        return {name: check.mark for name, check in self._all.items() if check.mark}

    def around(self, node: str) -> list[End]:
        return [port.peers[0] for port in self._topology.ports[node]]

    def judge(self, reports: Reports) -> Outcomes:
        for pair, link in list(self._idle.items()):
            both = reports.of_pair(pair) or ()
            if f"w{pair.name}" in self._earlier or any(side[0].totals.packets for side in both):
                self.wires[pair] = self._new_check(f"w{pair.name}", *pair.nodes)
                self._wires_of = self._wires_of | {link: [*self._wires_of[link], pair]}
                del self._idle[pair]
        return Outcomes(
            {w: self._wire(reports, k, w) for k, wires in self._wires_of.items() for w in wires},
            {name: self._router(reports, name) for name in self.routers},
            {name: self._neighbours(reports, name) for name in self.neighbours},
            self._edge_sum(reports) if self.border else None,
            self._wires_of,
        )

    def _sum(
        self,
        reports: Reports,
        out: Sequence[End],
        back: Sequence[End],
        name: str,
        expected: Expected,
    ) -> Sum | None:
        if name == _PAIR:
            sent, got = reports.of_pair(Wire((*out, *back))) or (None, None)
        else:
            sent, got = (
                reports.tallies(out, "leaving", name),
                reports.tallies(back, "arriving", name),
            )
        if sent is None or got is None:
            return None
        same_keys = len({reports.generations[end.node] for end in (*out, *back)}) == 1
        same_addresses = len({tally.basis for tally in (*sent, *got)}) == 1
        total = Sum(self._spec, reports.interval, sent, got, expected, (out, back))
        return total if same_keys and same_addresses else None

    def _wire(self, reports: Reports, link: Link, wire: Wire) -> Outcome:
        check, expected = self.wires[wire], reports.drops.expected_on([wire])
        name = _PAIR if len(wire.ends) < len(link.ends) else "wire"
        if total := self._sum(reports, wire.senders, wire.receivers, name, expected):
            unsorted = link in self._links.plans and not total.sent[0].basis
            stale = unsorted or any(map(self._links.has_shrunk, wire.ends))
            outcome = check.judge(total, _EVERYTHING * stale)
        else:
            outcome = check.unmeasured()
        outcome.suspects.update(self._topology.untrusted(wire.nodes))
        return outcome

    def _router(self, reports: Reports, node: str) -> Outcome:
        report, check = reports.nodes.get(node), self.routers[node]
        if not (report and report.entered and report.left):
            return check.unmeasured()
        by_counts = self._topology.by_name[node].nat and not report.tracked
        cancelled = {} if by_counts else reports.drops.cancelled_in(node)
        expected = reports.drops.expected_in(node, cancelled=cancelled)
        total = Sum(self._spec, reports.interval, [report.entered], [report.left], expected)
        total.cancelled = list(cancelled.values())
        total.admitted = reports.drops.unexpected_in(node)
        total.refused = expected.packets + sum(each.packets for each in total.cancelled)
        excused = self._unsaid(reports, node) + (
            0 if report.whole else sum(report.unlisted.values())
        )
        if report.unseen:  # then only the drops that its kernel counted are surely loss
            excused += 0 if total.admitted >= check.threshold.at(total.packets) else _EVERYTHING
        if not by_counts:
            return check.judge(total, excused)
        outcome = check.judge_counts(total)
        return check.unmeasured(EXCUSED) if excused and outcome.faulty else outcome

    def _neighbours(self, reports: Reports, node: str) -> Outcome:
        ends, check = self.around(node), self.neighbours[node]
        expected = reports.drops.expected_in(node) + self._expected_beside(reports, [node])
        if (total := self._sum(reports, ends, ends, "neighbour", expected)) is None:
            return check.unmeasured()
        total.doomed = sum(t.short_lived for t in total.got) - _short_lived(total)
        stale = total.sent[0].basis != self._book.digests[node]
        return check.judge(total, self._excused(reports, node, stale) + self._astray(reports, ends))

    def _edge_sum(self, reports: Reports) -> Outcome:
        """Whatever the routers say, only a packet that came in with a short TTL may expire."""
        expected = self._expected_inside(reports)
        if (total := self._sum(reports, self.border, self.border, "border", expected)) is None:
            return self._edges.unmeasured()
        total.doomed = sum(t.expiring for t in total.got) - _short_lived(total)
        stale = total.sent[0].basis != self._book.routers_digest
        excused = sum(self._excused(reports, node, stale) for node in self._book.accepted)
        excused += self._astray(reports, self.border)
        return self._edges.judge(total, excused, _short_lived(total))

    def _expected_beside(self, reports: Reports, nodes: Iterable[str]) -> Expected:
        links = {link for node in nodes for link in self._topology.links_of[node]}
        return reports.drops.expected_on(wire for link in links for wire in link.wires)

    def _expected_inside(self, reports: Reports) -> Expected:
        if not reports.drops.expected_drops:
            return Expected()
        inner = [node.name for node in self._topology.nodes if not node.trusted]
        expected = self._expected_beside(reports, inner)
        for node in inner:
            ends = self.around(node) if node in self.neighbours else []
            seen = self._sum(reports, ends, ends, "neighbour", Expected()) if ends else None
            expected += reports.drops.expected_in(node, seen.net if seen else _EVERYTHING)
        return expected

    def _unsaid(self, reports: Reports, node: str) -> int:
        """While its agent restarts, a router's expected drops cannot be told from other loss."""
        return _EVERYTHING if node in reports.drops.restarting else 0

    def _excused(self, reports: Reports, node: str, stale: bool) -> int:
        """How many packets the others may wrongly count against a router, by its own word.

        They are those of its unlisted interfaces, and with `stale` addresses its own.
        """
        report = reports.nodes.get(node)
        if not self._book.is_known(node) or self._unsaid(reports, node) or (stale and not report):
            return _EVERYTHING
        if report is None:
            return 0
        return sum(report.unlisted.values()) + report.flooded + stale * report.own_packets

    def _astray(self, reports: Reports, ends: Iterable[End]) -> int:
        """How many packets those ends may have wrongly taken for a peer's, or for a stranger's."""
        packets = 0
        for end in ends:
            link, port = self._links.link_of[end], reports.port(end)
            if port and link in self._links.plans:
                if not (port.leaving.wire and port.leaving.wire.basis):
                    return _EVERYTHING
                packets += port.unsure + port.strangers * self._links.has_changed(link)
        return packets


def _short_lived(total: Sum) -> int:
    return sum(tally.short_lived for tally in total.sent)
