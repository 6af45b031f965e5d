"""What has been lost since the watching began."""

from collections import Counter
from collections.abc import Mapping

from msgspec.structs import replace

from pqm.flows.key import FlowKey, address_text
from pqm.formatting import endpoint, protocol
from pqm.judging.measure import kind_of
from pqm.network.verdict import NetworkVerdict
from pqm.protocol.drops import add_causes
from pqm.protocol.verdict import LinkVerdict, Status
from router_agent.watch.own_drops import OwnDrop

OwnFlows = Mapping[tuple[OwnDrop, FlowKey | None], int]

_MOST_FLOWS = 2000  # then the lighter half is forgotten


class Losses:
    def __init__(self, node: str) -> None:
        self.latest: NetworkVerdict | None = None
        self.statuses: Counter[Status] = Counter()
        self.forwarded = LinkVerdict(node, node, Status.OK)  # the sums of all measured intervals
        self.flows: Counter[str] = Counter()  # missing packets
        self.own: Counter[OwnDrop] = Counter()
        self.own_flows: dict[OwnDrop, Counter[str]] = {}

    def add(self, verdict: NetworkVerdict, own: OwnFlows) -> None:
        self.latest, old, new = verdict, self.forwarded, verdict.nodes[0].figures
        self.statuses[verdict.status] += 1
        if new.measured:
            missing, unexpected = old.missing + new.missing, old.unexpected + new.unexpected
            self.forwarded = replace(
                old,
                kind=kind_of(missing, unexpected),
                sent=old.sent + new.sent,
                missing=missing,
                unexpected=unexpected,
                causes=add_causes([*old.causes, *new.causes]),
            )
        self.flows.update({f"{protocol(f.proto)} {f.name}": f.missing for f in new.flows})
        for (drop, flow), packets in own.items():
            self.own[drop] += packets
            self.own_flows.setdefault(drop, Counter())[service(drop, flow)] += packets
        for flows in (self.flows, *self.own_flows.values()):
            for name, _ in (
                flows.most_common()[_MOST_FLOWS // 2 :] if len(flows) > _MOST_FLOWS else ()
            ):
                del flows[name]


def service(drop: OwnDrop, flow: FlowKey | None) -> str:
    """A client's port changes with each try, and is left out."""
    if flow is None:
        return "other flows"
    target = endpoint(address_text(flow.dst), flow.dport)
    return f"{protocol(flow.proto)} {address_text(flow.src)} → {target}"
