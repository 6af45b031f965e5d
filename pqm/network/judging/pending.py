"""One interval's verdict while it waits for the nodes to name the flows that were lost."""

import contextlib
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import TypeVar

from msgspec.structs import replace

from pqm.errors import InputError, Refused
from pqm.formatting import count
from pqm.judging.place import Place
from pqm.judging.sentences import worded
from pqm.network.checks.check import Outcome
from pqm.network.checks.sums import Sum
from pqm.network.judging import flows
from pqm.network.judging.findings import FindingWatch
from pqm.network.judging.flows import FlowLookup
from pqm.network.judging.places import PlaceVerdicts
from pqm.network.messages import Answer, Question
from pqm.network.recording.naming import sender_name
from pqm.network.topology import End, Link, Wire
from pqm.network.verdict import NetworkVerdict, NodeVerdict, Reroute, WireVerdict
from pqm.protocol.verdict import LinkVerdict, Status

_MOST_LOOKUPS = 100  # in one interval; the checks that lost most come first
_SUMMED = ("sent", "missing", "unexpected", "threshold")
_Judged = TypeVar("_Judged", WireVerdict, NodeVerdict)


class PendingVerdict:
    def __init__(
        self,
        places: PlaceVerdicts,
        findings: FindingWatch,
        address_changes: list[tuple[str, str]],
        forged: Mapping[str, Refused],
        replan: bool,
    ) -> None:
        self.replan = replan  # the nodes' plans have changed
        self.reports, self.address_changes, self.forged = places.reports, address_changes, forged
        self._places, self._findings = places, findings
        self._spec, self._topology, self._outcomes = places.spec, places.topology, places.outcomes

    def questions(self) -> dict[str, Question]:
        """By node. The verdict is the same without the answers, but names fewer flows."""
        return flows.questions(self.reports.interval, self._lookups)

    def verdict(self, answers: Mapping[str, Answer] | None = None) -> NetworkVerdict:
        places, topology, answers = self._places, self._topology, answers or {}
        wires = (
            places.wire(link, wire)
            for link, each in self._outcomes.wires_of.items()
            for wire in each
        )
        links = tuple(self._completed(each, each.wire.place, answers) for each in wires)
        nodes = tuple(
            self._completed(places.node(node), Place.router(node), answers)
            for node in topology.by_name
        )
        edges, interval = places.edges(), self.reports.interval
        ended, status = self._spec.end_of(interval), _conclude(nodes, links, edges)
        return NetworkVerdict(
            interval, ended, *status, _with_sums(links), nodes, edges, (*self._reroutes(),)
        )

    def _completed(self, judged: _Judged, place: Place, answers: Mapping[str, Answer]) -> _Judged:
        """With its findings, its flows and its sentence."""
        check, figures, trouble = place.label, judged.figures, getattr(judged, "trouble", "")
        if check in self._plain:
            sender, outcome = self._plain[check]
            reply = answers[sender].replies.get(check) if sender in answers else None
            groups = reply.suspects if reply else None
            figures = self._findings.add_to(figures, check, outcome, groups)
        if figures.differing and (lookup := self._lookups.get(check)):
            figures = flows.with_flows(figures, check, lookup, self.reports, answers)
        suspects = judged.suspects if figures.status is Status.FAULTY or trouble else ()
        return replace(judged, figures=worded(place, figures), suspects=suspects)

    def _reroutes(self) -> Iterator[Reroute]:
        for node, report in self.reports.nodes.items():
            if report.moves:
                links = self._topology.links_of[node]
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
        down, outcomes = self._places.breaks.down, self._outcomes
        wires = {
            wire.name: (wire.nodes[0], outcomes.wires[wire])
            for link, each in outcomes.wires_of.items()
            for wire in each
            if not (link in down or wire.shared or _by_counts(outcomes.wires[wire]))
        }
        excused = {*self._places.losing_beside_a_break}
        excused.update(
            n for n, r in self.reports.nodes.items() if r.unseen or (r.unlisted and not r.whole)
        )
        routers = outcomes.routers.items()
        return wires | {
            n: (n, each)
            for n, each in routers
            if not (n in excused or each.outside or _by_counts(each))
        }

    @cached_property
    def _lookups(self) -> dict[str, FlowLookup]:
        """By the name of a wire or a node."""
        followed = {name for name, (_, o) in self._plain.items() if self._findings.follows(name, o)}
        lossy = [
            (wire.name, _senders(link, wire), outcome, outcome.sum)
            for link, wires in self._outcomes.wires_of.items()
            for wire in wires
            if (outcome := self._outcomes.wires[wire]).faulty or wire.name in followed
        ]
        for node, outcome in self._outcomes.routers.items():
            if around := outcome.outside:
                if around is self._outcomes.neighbours.get(node):
                    ends = tuple(port.peers[0] for port in self._topology.ports[node])
                    lossy.append((node, ends, around, self._wires_at(ends)))
            elif node in followed or (
                outcome.faulty and node not in self._places.losing_beside_a_break
            ):
                lossy.append((node, (End(node, ""),), outcome, outcome.sum))
        lossy.sort(key=lambda each: (not each[2].faulty, -each[2].differing))
        found = {}
        for name, senders, outcome, total in lossy[:_MOST_LOOKUPS]:
            with contextlib.suppress(InputError):
                if total and outcome.measure and self._spec.victims and not outcome.lag:
                    tables = total.table(total.sent), total.table(total.accounted)
                    follow = total.sizes[1], name in followed
                    found[name] = FlowLookup(senders, *tables, outcome.measure, *follow)
        return found

    def _wires_at(self, ends: tuple[End, ...]) -> Sum | None:
        sent, got = (self.reports.tallies(ends, side, "wire") for side in ("leaving", "arriving"))
        return Sum(self._spec, self.reports.interval, sent, got) if sent and got else None


def _by_counts(outcome: Outcome) -> bool:
    """Whether it has expected drops that were not hashed, whose flows would seem to be lost."""
    return bool(outcome.sum and outcome.sum.expected.packets)


def _senders(link: Link, wire: Wire) -> tuple[End, ...]:
    if len(wire.ends) == len(link.ends):
        return wire.senders
    (node, interface), peer = wire.ends
    return (End(node, sender_name(interface, peer.node)),)


def _with_sums(wires: tuple[WireVerdict, ...]) -> tuple[WireVerdict, ...]:
    """A link of many ends shows the packets of its pairs too, and is ok only if they all are."""
    found, whole = list(wires), 0
    for at, pair in enumerate(wires):
        if pair.wire.shared:
            whole = at
        elif at and pair.wire.ends[0] in found[whole].wire.ends and found[whole].wire.shared:
            ours, theirs = found[whole].figures, pair.figures
            counts = {n: getattr(ours, n) + getattr(theirs, n) for n in _SUMMED}
            if ours.status is Status.OK and theirs.status is not Status.OK:
                counts |= {"status": Status.INCONCLUSIVE, "reason": theirs.reason}
            if ours.status is not Status.FAULTY:
                size = found[whole].bytes + pair.bytes
                found[whole] = replace(found[whole], figures=replace(ours, **counts), bytes=size)
    return tuple(found)


def _conclude(
    nodes: tuple[NodeVerdict, ...], links: tuple[WireVerdict, ...], edges: LinkVerdict | None
) -> tuple[Status, str]:
    every = [node.figures for node in nodes] + [link.figures for link in links]
    if faulty := [figures for figures in every if figures.status is Status.FAULTY]:
        more = f"; and {count(len(faulty) - 1, 'more fault')}" if len(faulty) > 1 else ""
        return Status.FAULTY, max(faulty, key=lambda figures: figures.differing).reason + more
    if undecided := next((each for each in every if each.status is not Status.OK), None):
        return Status.INCONCLUSIVE, undecided.reason
    if edges and edges.status is not Status.OK:  # only the trusted nodes' word makes it ok
        return Status.INCONCLUSIVE, edges.reason or "the edges count a loss that is not yet placed"
    packets = sum(link.figures.sent for link in links)
    if differing := sum(figures.differing for figures in every):
        return Status.OK, (
            f"every router and wire stayed under its threshold, with {count(differing, 'packet')} "
            "differing"
        )
    if packets:
        return Status.OK, f"every router and wire passed its packets on, {packets:,} over the wires"
    if packets := sum(node.figures.sent for node in nodes):
        who = nodes[0].name if len(nodes) == 1 else "the routers"
        did = "accounted for" if any(figures.causes for figures in every) else "forwarded"
        return Status.OK, f"{who} {did} all {count(packets, 'packet')}"
    return Status.OK, "the network is idle, and every node answered"
