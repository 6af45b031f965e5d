"""A node's part of the flow evidence: names for the flows that it sent and that lost packets.

No node sees every flow, and none sees the tables of the others. So a node keeps its flows for a few
intervals, and the controller asks it about the checks that failed.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from pqm.errors import InputError
from pqm.findings.flow_losses import Flows
from pqm.findings.suspects import Suspects
from pqm.findings.watch import LinkWatch
from pqm.flows.key import keys_of
from pqm.flows.loss.describe import Profile
from pqm.flows.loss.names import FlowNames, Name, name_flows
from pqm.flows.meter import FlowMeter
from pqm.flows.summary import FlowSummary, FlowTable
from pqm.network.messages import Answer, Query, Question, Reply
from pqm.network.recording.counter import Counter
from pqm.network.spec import NetworkSpec
from pqm.similarity.mix import MixBuilder

ROUTER = ""  # in place of an interface: all that the router had to forward
NO_MIX = MixBuilder().mix()  # for a summary of which only the table is used
_LARGEST = 100  # flows that each report names, in about 3 KB


def sender_name(interface: str, peer: str = "") -> str:
    """In a `Query`, for what left by an interface, or by it for one of several peers."""
    return f"{interface}/{peer}" if peer else interface  # no interface's name has a slash


class FlowMemory:
    def __init__(self, spec: NetworkSpec) -> None:
        self._spec = spec
        self._kept: dict[int, Mapping[str, Counter]] = {}
        self._intervals = 2 + int(spec.patience / spec.interval)  # until the controller has asked
        self._watches: dict[str, LinkWatch] = {}  # by interface

    def keep(self, interval: int, senders: Mapping[str, Counter]) -> None:
        self._kept[interval] = senders
        while len(self._kept) > self._intervals:
            del self._kept[next(iter(self._kept))]

    def answer(self, question: Question) -> Answer:
        replies = {q.check: self._reply(question.interval, q) for q in question.queries}
        return Answer(question.interval, {check: r for check, r in replies.items() if r})

    def _reply(self, interval: int, query: Query) -> Reply | None:
        kept, interfaces = self._kept.get(interval, {}), query.interfaces or (ROUTER,)
        if not kept or not kept.keys() >= set(interfaces):
            return None
        sent = Counter.sum(kept[name] for name in interfaces)
        meter = sent.meter or FlowMeter(self._spec.victims, 0, keep_names=True)
        try:
            difference, table = FlowTable.from_bytes(query.difference), sent.table()
            summaries = [FlowSummary(each, NO_MIX) for each in (table, table - difference)]
        except InputError:  # the controller has other settings, and says so itself
            return None
        names = name_flows(meter, summaries).to_bytes()
        if not query.follow:
            return Reply(names)
        flows = Flows(meter.flows())
        watch = self._watches.setdefault(interfaces[0], LinkWatch(self._spec.interval))
        dead, oversize = watch.dead_groups(interval, flows, flows.sent, difference), None
        if sent.sizes and sent.largest and query.arrived:
            oversize = watch.oversize(flows, sent.largest, sent.sizes.sizes(), query.arrived)
        return Reply(names, Suspects((0, 1), len(flows.rows), dead, oversize))


def largest_names(spec: NetworkSpec, interval: int, counters: Sequence[Counter]) -> bytes:
    if not (parts := [each.meter.flows() for each in counters if each.meter]):
        return b""
    flows = np.concatenate(parts)
    if not len(flows := flows[np.isin(flows["version"], (4, 6))]):
        return b""
    rows = flows[np.argsort(flows["packets"])[-_LARGEST:]]
    ids = FlowTable.sized_for(spec.victims, spec.flow_seed(interval)).short_ids(rows["id"])
    names = map(Name, keys_of(rows), rows["packets"].tolist(), rows["bytes"].tolist())
    return FlowNames(dict(zip(ids.tolist(), names, strict=True)), {}, Profile.of(flows)).to_bytes()
