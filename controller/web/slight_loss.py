"""Loss that stays under the threshold but does not stop, summed over a path's recent verdicts."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

from controller.history.model.grouping import summed_flows
from controller.history.model.incident import MOST_FINDINGS, Link, largest_first
from controller.history.model.stored_verdict import StoredVerdict
from pqm.findings.finding import Finding, merged
from pqm.flows.evidence import FlowLoss
from pqm.protocol.verdict import LinkVerdict, Status

INTERVALS = 60  # as many as the page's chart shows at first
_LASTING = 3  # intervals with loss: one or two may be a single burst across a cut


@dataclass(frozen=True, slots=True)
class SlightLoss:
    link: Link
    intervals: int  # ok ones, over which the rest is summed
    lossy: int  # those of them that lost packets
    sent: int
    missing: int
    flows: list[FlowLoss]  # worst first
    findings: list[Finding]  # on a path where they raise no alarm


def slight_losses(verdicts: Sequence[StoredVerdict]) -> list[SlightLoss]:
    by_link: dict[Link, list[LinkVerdict]] = {}
    for verdict in sorted(verdicts, key=lambda verdict: verdict.time):
        for link in verdict.links + verdict.stretches:
            if link.status is Status.OK and link.measured:
                by_link.setdefault(link.ends, []).append(link)
    found = (_summed(ends, links) for ends, links in by_link.items())
    return [loss for loss in found if loss.findings or (loss.lossy >= _LASTING and loss.missing)]


def _summed(ends: Link, links: Sequence[LinkVerdict]) -> SlightLoss:
    # A packet that was only late is missing in one interval and unexpected in the next.
    net = [link.missing - link.unexpected for link in links]
    flows = summed_flows(flow for link in links for flow in link.flows)
    sent = sum(link.sent for link in links)
    every = (finding for link in links for finding in link.findings)
    findings = largest_first(reduce(merged, every, list[Finding]()))[:MOST_FINDINGS]
    lossy = sum(lost > 0 for lost in net)
    return SlightLoss(ends, len(links), lossy, sent, max(sum(net), 0), flows, findings)
