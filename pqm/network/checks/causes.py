"""What a network's routers say they dropped, set against its checks.

A router's drops explain its own check and its neighbours' sum. Those that lie beyond the capture
on one of its interfaces, such as receive errors, explain that wire. Expected drops are taken off
every sum that holds them, each router's up to what its neighbours found missing, so that it cannot
cover for another router in the sum of the edges.
"""

import math
from collections import Counter, deque
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

from pqm.judging.reported_drops import ReportedDrops, with_causes
from pqm.network.report import NodeReport, Tally
from pqm.network.spec import NetworkSpec
from pqm.network.topology import Topology, Wire
from pqm.protocol.drops import Cause, Drop, DropAccount, ExpectedDrops, cause_of, is_expected
from pqm.protocol.verdict import LinkVerdict

_REMEMBERED = 12  # intervals, for a loss that only the running totals of a later one count
_SPARE_INTERVALS = 2  # the one in which an agent stopped, and the one in which it came back


@dataclass(frozen=True, slots=True)
class Expected:
    """The expected drops that lie inside one sum."""

    packets: int = 0
    near: int = 0  # more, which may belong to this interval
    so_far: int = 0  # to go with the running totals
    epochs: int = 0  # `so_far` can be subtracted from an earlier one while this stays the same
    answers: int = 0  # packets that the router made in refusing them

    def __add__(self, other: "Expected") -> "Expected":
        return Expected(
            self.packets + other.packets,
            self.near + other.near,
            self.so_far + other.so_far,
            self.epochs + other.epochs,
            self.answers + other.answers,
        )


class Causes:
    """Give it each interval's reports once, in order, before asking about them."""

    def __init__(self, spec: NetworkSpec, topology: Topology) -> None:
        self._expected = frozenset((n.name, c) for n in topology.nodes for c in n.expected_drops)
        self._grace = math.ceil(spec.restart_grace / spec.interval) + _SPARE_INTERVALS
        self._unheard = dict.fromkeys((node for node, _ in self._expected), 0)  # intervals in a row
        self._accounts: deque[Mapping[str, DropAccount | None]] = deque(maxlen=_REMEMBERED)
        self._beyond_policy: Counter[str] = Counter()  # so far, of causes that are partly expected

    def observe(self, reports: Mapping[str, NodeReport]) -> "IntervalDrops":
        for node, intervals in self._unheard.items():
            self._unheard[node] = 0 if node in reports and reports[node].drops else intervals + 1
        restarting = frozenset(n for n, each in self._unheard.items() if 0 < each <= self._grace)
        self._accounts.appendleft({node: report.drops for node, report in reports.items()})
        for node in self._unheard.keys() & reports.keys():
            causes, account = _causes_of(self._expected, node), reports[node].drops
            self._beyond_policy[node] += sum(
                drop.packets
                for drop in (account.drops if account else ())
                if cause_of(drop.reason) in causes
                and not (drop.port or is_expected(self._expected, node, drop))
            )
        accounts, beyond = tuple(self._accounts), dict(self._beyond_policy)
        return IntervalDrops(reports, accounts, self._expected, restarting, beyond)


def _causes_of(expected: ExpectedDrops, node: str) -> set[Cause]:
    return {each if isinstance(each, Cause) else each.cause for n, each in expected if n == node}


@dataclass(frozen=True, slots=True)
class IntervalDrops:
    """One interval's."""

    reports: Mapping[str, NodeReport]
    accounts: Sequence[Mapping[str, DropAccount | None]]  # this interval's, then earlier ones
    expected_drops: ExpectedDrops
    restarting: frozenset[str]  # nodes with expected drops, whose agents have just fallen silent
    beyond_policy: Mapping[str, int]  # running totals go by cause, and hold these as well

    def _in_router(self, node: str, intervals: int = 1) -> ReportedDrops:
        """Never complete: a loss inside a router does not point to a wire."""
        accounts = filter(None, (each.get(node) for each in self.accounts[:intervals]))
        return ReportedDrops(
            [(node, d) for account in accounts for d in account.drops if not d.port]
        )

    def _on_wire(self, wire: Wire) -> ReportedDrops:
        drops, complete = [], True
        for ends, arriving in ((wire.senders, False), (wire.receivers, True)):
            for node, interface in ends:
                account = self.accounts[0].get(node)
                complete &= bool(account and account.complete)
                own = account.drops if account else ()
                drops += [(node, d) for d in own if (d.port, d.before) == (interface, arriving)]
        return ReportedDrops(drops, complete)

    def cancelled_in(self, node: str) -> dict[Drop, Tally]:
        """The kinds of drop that the router hashed, and of which all are expected."""
        report = self.reports[node]
        said = report.drops.drops if report.drops else ()
        return {
            each.kind: each.tally
            for each in report.hashed
            if all(
                is_expected(self.expected_drops, node, drop)
                for drop in [drop for drop in said if drop.kind == each.kind] or [each.kind]
            )
        }

    def expected_in(
        self, node: str, most: float = math.inf, cancelled: Collection[Drop] | None = None
    ) -> Expected:
        """By counts. The router's own check gives the kinds `cancelled`, and has its answers."""
        report, causes = self.reports.get(node), _causes_of(self.expected_drops, node)
        if not (causes and report and (totals := report.dropped)):
            return Expected()
        said = self._in_router(node).split(self.expected_drops)[0]
        said = ReportedDrops([each for each in said.drops if each[1].kind not in (cancelled or ())])
        so_far = sum(
            n for kind, n in totals.after.items() if cause_of(kind.split(" ")[0]) in causes
        )
        answers = min(report.made, said.packets) if cancelled is None else 0
        packets = int(min(said.packets, max(most + answers, 0)))
        so_far = max(so_far - self.beyond_policy.get(node, 0), 0)
        return Expected(packets, said.near, so_far, totals.epoch, answers)

    def unexpected_in(self, node: str) -> int:
        return self._in_router(node).split(self.expected_drops)[1].packets

    def expected_on(self, wires: Iterable[Wire]) -> Expected:
        """No running totals are kept of these."""
        said = [
            self._on_wire(w).split(self.expected_drops)[0] for w in wires if self.expected_drops
        ]
        return Expected(sum(each.packets for each in said), sum(each.near for each in said))

    def of_router(self, node: str, figures: LinkVerdict, sent: int, lost: int) -> LinkVerdict:
        """The figures with their causes. They may span more than this interval, in which the router
        was `sent` packets and `lost` some, expected drops included.
        """
        intervals = max(round(figures.sent / sent), 1) if sent else 1
        expected = self._in_router(node).split(self.expected_drops)[0]
        others = self._in_router(node, intervals).split(self.expected_drops)[1]
        missing = figures.missing - sum(cause.packets for cause in figures.causes)
        return with_causes(figures, missing, others, expected.up_to(lost, expected=True))

    def of_wire(self, wire: Wire, figures: LinkVerdict, lost: int) -> LinkVerdict:
        if not (figures.missing or self.expected_drops):
            return figures
        expected, others = self._on_wire(wire).split(self.expected_drops)
        if figures.counts_only:  # its loss may be of earlier intervals
            others = ReportedDrops(others.drops)
        return with_causes(figures, figures.missing, others, expected.up_to(lost, expected=True))
