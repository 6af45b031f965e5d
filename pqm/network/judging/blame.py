"""Whom to name when a router's neighbours, or the network's edges, see more than was admitted.

The problem: the wire and router checks are exact, but a liar holds their key and can make them say
anything. The neighbours' sum is under a key that the router lacks, but one of those neighbours may
be the liar. The edges' sum cannot be forged, and says nothing of where.

The method: a failed sum that the faults inside it explain adds nothing. If the wires and routers
inside admit to most of it, each under its threshold, the largest part is named. Otherwise someone
is lying or silent. Where the edges confirm the loss, it is each router whose neighbours saw it.
Where they do not, it is the fewest nodes that could have made all those sums fail.

What always holds: a single liar that harms more than β is named: as a router, as an end of a wire,
or among a named router's suspects.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from msgspec.structs import replace

from pqm.judging.sentences import part_of
from pqm.network.checks.check import Check, Outcome
from pqm.network.checks.checks import Checks, Outcomes
from pqm.network.judging import sentences
from pqm.network.topology import Topology
from pqm.protocol.verdict import LinkVerdict, Status

# Two sketches' estimates of one loss differ by far less than the rest, even with skewed clocks.
_MOST = 0.7

_Piece = tuple[Check, Outcome]


@dataclass(slots=True)
class RouterFault:
    figures: LinkVerdict
    suspects: tuple[str, ...] = ()
    by: str = ""  # the node whose neighbours' sum gave the figures, if any


class Blame:
    def __init__(self, topology: Topology, checks: Checks) -> None:
        self._topology, self._checks = topology, checks
        self._inner = [node.name for node in topology.nodes if not node.trusted]
        # What was blamed inside a sum in the intervals that its totals have yet to cover.
        self._credit: dict[str | None, int] = defaultdict(int)

    def place(self, outcomes: Outcomes, beside_a_break: Iterable[str]) -> dict[str, RouterFault]:
        """By node. It may also make a wire's or a router's outcome faulty."""
        blamed, skipped = dict[str, RouterFault](), set(beside_a_break)
        failed = {
            node: outcome
            for node, outcome in outcomes.neighbours.items()
            if self._unexplained(node, outcome, self._pieces(outcomes, [node]))
            and node not in skipped
        }
        edges, seen = outcomes.edges, sum(outcome.differing for outcome in failed.values())
        confirmed = edges is not None and edges.differing >= _MOST * seen
        common = set.intersection(*map(self._could_fail, failed)) if failed else set()
        if len(failed) > 1 and common and not confirmed:
            worst = max(failed, key=lambda node: failed[node].differing)
            named, *others = sorted(common, key=lambda node: (node not in failed, node))
            blamed[named] = self._router_fault(named, worst, failed[worst], others)
        else:
            for node, outcome in failed.items():
                others = [] if confirmed else sorted(self._could_fail(node) - {node})
                blamed[node] = self._router_fault(node, node, outcome, others)
        if edges:
            pieces = self._pieces(outcomes, self._inner)
            pieces += [(self._checks.neighbours[node], each) for node, each in failed.items()]
            if self._unexplained(None, edges, pieces) and not (skipped or failed):
                nodes = self._unvouched(outcomes)
                figures = replace(edges.figures, reason=sentences.by_edges(nodes[1:]))
                blamed[nodes[0]] = RouterFault(figures, tuple(nodes[1:]))
        return blamed

    def _pieces(self, outcomes: Outcomes, nodes: Sequence[str]) -> list[_Piece]:
        links = dict.fromkeys(link for node in nodes for link in self._topology.links_of[node])
        wires = [(self._checks.wires[w], outcomes.wires[w]) for link in links for w in link.wires]
        return wires + [(self._checks.routers[node], outcomes.routers[node]) for node in nodes]

    def _unexplained(self, name: str | None, whole: Outcome, pieces: list[_Piece]) -> bool:
        self._credit[name] += sum(outcome.differing for _, outcome in pieces if outcome.faulty)
        if not whole.figures.measured:
            return False
        explained = self._credit.pop(name)
        rest = whole.differing - explained / _MOST
        if not whole.faulty or (explained and rest < whole.figures.threshold):
            return False
        others = [piece for piece in pieces if not piece[1].faulty and piece[1].measure]
        admitted = sum(outcome.differing for _, outcome in others)
        if not admitted or explained + admitted < _MOST * whole.differing:
            return True
        check, largest = max(others, key=lambda piece: piece[1].differing)
        assert largest.measure
        figures = check.threshold.figures(Status.FAULTY, largest.measure.sent, largest.measure)
        largest.figures, largest.why = replace(figures, reason=part_of(whole.figures)), ""
        check.settle(largest)
        return False

    def _could_fail(self, node: str) -> set[str]:
        """Who could make the sum of this node's neighbours fail."""
        by_name = self._topology.by_name
        return {node, *(n for n in self._topology.neighbours(node) if not by_name[n].trusted)}

    def _router_fault(
        self, named: str, by: str, outcome: Outcome, others: list[str]
    ) -> RouterFault:
        how = sentences.by_neighbours(others) if named == by else sentences.contradicts(by)
        return RouterFault(replace(outcome.figures, reason=how), tuple(others), by)

    def _unvouched(self, outcomes: Outcomes) -> list[str]:
        """The routers that could hide a loss from their neighbours, the likeliest first."""

        def measured(node: str) -> bool:
            return node in outcomes.neighbours and outcomes.neighbours[node].figures.measured

        def load(node: str) -> int:
            return outcomes.neighbours[node].figures.sent if measured(node) else 0

        nodes = [n for n in self._inner if not measured(n) or len(self._could_fail(n)) > 1]
        return sorted(
            nodes or self._inner,
            key=lambda n: (outcomes.routers[n].figures.measured, measured(n), -load(n)),
        )
