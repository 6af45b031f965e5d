"""Whose packets a wire or a router lost: what to ask the nodes that sent them, and the result."""

import contextlib
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from msgspec.structs import replace

from pqm.errors import InputError
from pqm.flows.loss.explain import explain
from pqm.flows.loss.names import FlowNames, Name, Overload
from pqm.flows.sizes import Sizes
from pqm.flows.summary import FlowSummary, FlowTable
from pqm.judging.measure import LinkMeasure
from pqm.network.checks.checks import Reports
from pqm.network.messages import Answer, Query, Question
from pqm.network.recording.naming import NO_MIX
from pqm.network.topology import End
from pqm.protocol.verdict import LinkVerdict


@dataclass(frozen=True, slots=True)
class FlowLookup:
    """About one check. A sender without an interface is the router itself."""

    senders: tuple[End, ...]
    sent: FlowTable
    got: FlowTable
    measure: LinkMeasure
    arrived: Sizes | None = None
    follow: bool = False


def questions(interval: int, lookups: Mapping[str, FlowLookup]) -> dict[str, Question]:
    """By node."""
    queries = defaultdict(list)
    for check, lookup in lookups.items():
        difference = (lookup.sent - lookup.got).to_bytes()
        for node in dict.fromkeys(end.node for end in lookup.senders):
            interfaces = tuple(name for n, name in lookup.senders if n == node and name)
            queries[node].append(
                Query(check, interfaces, difference, lookup.arrived, lookup.follow)
            )
    return {node: Question(interval, tuple(each)) for node, each in queries.items()}


def with_flows(
    figures: LinkVerdict,
    check: str,
    lookup: FlowLookup,
    reports: Reports,
    answers: Mapping[str, Answer],
) -> LinkVerdict:
    """A node that did not answer has still named its largest flows in its report."""
    written = []
    for node in dict.fromkeys(end.node for end in lookup.senders):
        reply = answers[node].replies.get(check) if node in answers else None
        written.append(reply.names if reply else reports.nodes[node].names)
    measure = lookup.measure
    evidence = explain(
        FlowSummary(lookup.sent, NO_MIX),
        FlowSummary(lookup.got, NO_MIX),
        _joined(written),
        sent=measure.sent,
        missing=measure.missing + measure.expected,
        slack=measure.slipped,
        masked=measure.masked_slips,
        nat=False,
    )
    named = figures.with_flows(evidence)
    whole = named.flows_complete and figures.sent == measure.sent  # else totals added to its loss
    return replace(named, flows_complete=whole)


def _joined(written: Iterable[bytes]) -> FlowNames:
    each = []
    for data in filter(None, written):
        with contextlib.suppress(InputError):
            each.append(FlowNames.from_bytes(data))
    flows: dict[int, Name] = {}
    overloads: dict[bytes, Overload] = {}
    for names in each:
        flows |= names.flows
        overloads |= names.overloads
    largest = max(each, key=lambda names: names.profile.packets, default=FlowNames())
    return FlowNames(flows, overloads, largest.profile)
