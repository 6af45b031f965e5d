"""A node's part of the flow evidence: names for the flows that it sent and that lost packets.

No node sees every flow, and none sees the tables of the others. So a node keeps its flows for a few
intervals, and the controller asks it about the checks that failed.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from pqm.errors import InputError
from pqm.flows.key import keys_of
from pqm.flows.loss.describe import Profile
from pqm.flows.loss.names import FlowNames, Name, name_flows
from pqm.flows.meter import FlowMeter
from pqm.flows.summary import FlowSummary, FlowTable
from pqm.network.messages import Answer, Query, Question, Reply
from pqm.network.recording.counter import Counter
from pqm.network.spec import NetworkSpec

ROUTER = ""  # in place of an interface: all that the router had to forward
_LARGEST = 100  # flows that each report names, in about 3 KB


class FlowMemory:
    def __init__(self, spec: NetworkSpec) -> None:
        self._spec = spec
        self._kept: dict[int, dict[str, FlowMeter]] = {}
        self._intervals = 2 + int(spec.patience / spec.interval)  # until the controller has asked

    def keep(self, interval: int, senders: Mapping[str, Counter]) -> None:
        self._kept[interval] = {name: each.meter for name, each in senders.items() if each.meter}
        while len(self._kept) > self._intervals:
            del self._kept[next(iter(self._kept))]

    def answer(self, question: Question) -> Answer:
        replies = {q.check: self._reply(question.interval, q) for q in question.queries}
        return Answer(question.interval, {check: r for check, r in replies.items() if r})

    def _reply(self, interval: int, query: Query) -> Reply | None:
        kept, seed = self._kept.get(interval, {}), self._spec.flow_seed(interval)
        if not (meters := [kept[name] for name in query.interfaces or (ROUTER,) if name in kept]):
            return None
        try:
            difference = FlowTable.from_bytes(query.difference)
            meter = FlowMeter(self._spec.victims, seed, keep_names=True)
            for each in meters:
                meter.merge(each)
            sent = meter.summary()
            arrived = FlowSummary(sent.table - difference, sent.mix)
        except InputError:  # the controller has other settings, and says so itself
            return None
        return Reply(name_flows(meter, [sent, arrived]).to_bytes())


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
