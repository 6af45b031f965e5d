"""Whom to name when a router's neighbours, or the network's edges, see more than was admitted.

The problem: the wire and router checks are exact, but a liar holds their key and can make them say
anything. The neighbours' sum is under a key that the router lacks, but one of those neighbours may
be the liar. The edges' sum cannot be forged, and says nothing of where.

The method, for loss and for delay alike: a failed sum that the faults inside it explain adds
nothing. If the wires and routers inside admit to most of it, each under its threshold, the largest
part is named. Otherwise someone is lying or silent, and the router is named.

What always holds: whatever is named carries as suspects all the untrusted nodes whose lie alone
could have failed that sum. So a liar that harms traffic, or accuses another, is always named too.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping

from msgspec.structs import replace

from pqm.judging.delay import with_delay
from pqm.judging.sentences import part_of
from pqm.network.checks.check import Check, Outcome
from pqm.network.checks.checks import Checks, Outcomes
from pqm.network.judging import sentences
from pqm.network.topology import Topology
from pqm.protocol.verdict import LinkVerdict, Status

# Two sketches' estimates of one loss differ by far less than the rest, even with skewed clocks.
_MOST = 0.7

_Piece = tuple[Check, Outcome]
_Sum = str | None  # the router whose neighbours' sum it is, or None for the edges'


class Blame:
    def __init__(self, topology: Topology, checks: Checks) -> None:
        self._topology, self._checks = topology, checks
        self._inner = [node.name for node in topology.nodes if not node.trusted]
        # What was blamed inside a sum in the intervals that its totals have yet to cover.
        self._credit: dict[_Sum, int] = defaultdict(int)

    def place_loss(self, outcomes: Outcomes, beside_a_break: Collection[str]) -> None:
        """A cable that is down has an incident, which takes the loss beside it."""
        failed = {
            node: outcome
            for node, outcome in outcomes.neighbours.items()
            if self._unexplained(outcomes, node, outcome, self._pieces(outcomes, [node]))
            and node not in beside_a_break
        }
        edges = outcomes.edges
        pieces = self._pieces(outcomes, self._inner)
        pieces += [(self._checks.neighbours[node], each) for node, each in failed.items()]
        hidden = edges and self._unexplained(outcomes, None, edges, pieces)
        if edges and hidden and not (beside_a_break or failed):
            self.name(outcomes, None, edges.figures)
        if not self._name_their_accuser(outcomes, failed):
            for node, outcome in failed.items():
                self.name(outcomes, node, outcome.figures)

    def place_delay(self, outcomes: Outcomes) -> None:
        """Call it once the wires and routers have their own delay."""
        for key, whole in (*outcomes.neighbours.items(), (None, outcomes.edges)):
            if not (whole and whole.slow and (delay := whole.figures.delay)):
                continue
            pieces = [o for _, o in self._pieces(outcomes, [key] if key else self._inner)]
            rises = [each.figures.rise_ms for each in pieces]
            if sum(rises) < _MOST * delay.rise_ms:
                blank = LinkVerdict(*whole.figures.ends, Status.OK)
                self.name(outcomes, key, with_delay(blank, delay, alarm=True))
            elif not (largest := pieces[rises.index(max(rises))]).faulty:
                assert largest.figures.delay
                largest.figures = with_delay(largest.figures, largest.figures.delay, alarm=True)
                largest.suspects |= set(self._could_fail(outcomes, key))

    def name(self, outcomes: Outcomes, key: _Sum, figures: LinkVerdict) -> None:
        """The likeliest router for a sum that failed, unless that is faulty already."""
        named, *others = self._could_fail(outcomes, key)
        how = sentences.by_neighbours(others) if key else sentences.by_edges(others)
        _keep(outcomes, named, replace(figures, reason=how), others, key)

    def _name_their_accuser(self, outcomes: Outcomes, failed: Mapping[str, Outcome]) -> bool:
        """Where one node could have failed several sums, and the edges see no such loss."""
        seen = sum(outcome.differing for outcome in failed.values())
        if len(failed) < 2 or (outcomes.edges and outcomes.edges.differing >= _MOST * seen):
            return False
        if not (common := set.intersection(*({*self._could_fail(outcomes, n)} for n in failed))):
            return False
        worst = max(failed, key=lambda node: failed[node].differing)
        named = min(common, key=lambda node: (node not in failed, node))
        suspects = {each for node in failed for each in self._could_fail(outcomes, node)} - {named}
        how = sentences.contradicts(worst) if named != worst else sentences.by_neighbours(())
        _keep(outcomes, named, replace(failed[worst].figures, reason=how), suspects, worst)
        return True

    def _pieces(self, outcomes: Outcomes, nodes: Collection[str]) -> list[_Piece]:
        links = dict.fromkeys(link for node in nodes for link in self._topology.links_of[node])
        wires = [
            (self._checks.wires[w], outcomes.wires[w])
            for link in links
            for w in outcomes.wires_of[link]
        ]
        return wires + [(self._checks.routers[node], outcomes.routers[node]) for node in nodes]

    def _unexplained(
        self, outcomes: Outcomes, key: _Sum, whole: Outcome, pieces: list[_Piece]
    ) -> bool:
        self._credit[key] += sum(outcome.differing for _, outcome in pieces if outcome.faulty)
        if not whole.figures.measured:
            return False
        explained = self._credit.pop(key)
        rest = whole.differing - explained / _MOST - whole.doubt
        if not whole.faulty or (explained and rest < whole.figures.threshold):
            return False
        others = [piece for piece in pieces if not piece[1].faulty and piece[1].measure]
        admitted = sum(_admitted(piece) for piece in others)
        if not admitted or explained + admitted < _MOST * whole.differing:
            return True
        check, largest = max(others, key=_admitted)
        assert largest.measure
        figures = check.threshold.figures(Status.FAULTY, largest.measure.sent, largest.measure)
        largest.figures, largest.why = replace(figures, reason=part_of(whole.figures)), ""
        largest.suspects |= set(self._could_fail(outcomes, key))
        check.settle(largest)
        return False

    def _could_fail(self, outcomes: Outcomes, key: _Sum) -> list[str]:
        """The untrusted nodes whose harm or lie alone could fail that sum, the likeliest first."""
        if key:
            return [key, *self._topology.untrusted(self._topology.neighbours(key))]

        def seen(node: str) -> Outcome | None:
            around = outcomes.neighbours.get(node)
            return around if around and around.figures.measured else None

        def is_cleared(node: str) -> bool:
            around, witnesses = seen(node), self._topology.neighbours(node)
            calm = around and not (around.differing or around.slow)
            return bool(calm) and not self._topology.untrusted(witnesses)

        def rank(node: str) -> tuple[bool, int, bool, int]:
            around, own = seen(node), outcomes.routers[node].figures
            figures = around.figures if around else own
            return around is not None, -figures.differing, own.measured, -figures.sent

        return sorted([n for n in self._inner if not is_cleared(n)] or self._inner, key=rank)


def _admitted(piece: _Piece) -> int:
    return max(piece[1].differing, piece[1].unproven)


def _keep(
    outcomes: Outcomes, node: str, figures: LinkVerdict, suspects: Iterable[str], by: _Sum
) -> None:
    router = outcomes.routers[node]
    router.suspects |= set(suspects)
    if not router.faulty or figures.differing > router.figures.differing:
        figures = replace(figures, upstream=node, downstream=node)
        router.figures = replace(figures, delay=figures.delay or router.figures.delay)
        router.outside = outcomes.neighbours[by] if by else outcomes.edges
