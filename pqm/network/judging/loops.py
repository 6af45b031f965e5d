"""Routing loops, each told as a fault of the router in which its packets expire.

Each router on a loop reports it. One that does so falsely names itself.
"""

from collections import defaultdict
from collections.abc import Mapping

from msgspec.structs import replace

from pqm.findings.finding import FEWEST_PACKETS, routing_loop
from pqm.judging.findings import with_findings
from pqm.network import addresses
from pqm.network.checks.checks import Outcomes
from pqm.network.recording.loops import subnet_of
from pqm.network.report import Loop, NodeReport
from pqm.network.spec import NetworkSpec
from pqm.protocol.drops import LossCause


def add_loops(spec: NetworkSpec, reports: Mapping[str, NodeReport], outcomes: Outcomes) -> None:
    by_subnet: dict[bytes, dict[str, Loop]] = defaultdict(dict)
    for node, report in reports.items():
        for loop in report.loops:
            by_subnet[subnet_of(loop.prefix[:-1])][node] = loop
    for seen in by_subnet.values():
        # Where they expire in none, the loop leads through a router that has no agent.
        lost = {node: loop.expired for node, loop in seen.items() if loop.expired}
        for node, packets in (lost or {min(seen): seen[min(seen)].packets}).items():
            if packets >= FEWEST_PACKETS:
                outcome, prefix = outcomes.routers[node], addresses.text(seen[node].prefix)
                old = outcome.figures
                figures = replace(
                    old,
                    measured=True,
                    sent=old.sent + packets,
                    missing=old.missing + packets,
                    causes=(*old.causes, LossCause(node, "ttl", packets)),
                )
                decisive = spec.findings or packets >= old.threshold > 0
                finding = routing_loop(prefix, sorted(seen), packets)
                outcome.figures = with_findings(figures, [finding], decisive)
