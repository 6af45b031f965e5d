"""Loss that stays under the threshold but does not stop, summed over a place's recent verdicts."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce

from controller.history.model.grouping import summed_flows
from controller.history.model.incident import MOST_FINDINGS, largest_first
from pqm.findings.finding import Finding, merged
from pqm.flows.evidence import FlowLoss
from pqm.judging.place import Place
from pqm.protocol.verdict import LinkVerdict, Status

INTERVALS = 60  # as many as the page's chart shows at first
_LASTING = 3  # intervals with loss: one or two may be a single burst across a cut


@dataclass(frozen=True, slots=True)
class SlightLoss:
    place: Place
    intervals: int  # ok ones, over which the rest is summed
    lossy: int  # those of them that lost packets
    sent: int
    missing: int
    flows: list[FlowLoss]  # worst first
    findings: list[Finding]  # on a path where they raise no alarm


def slight_losses(recent: Iterable[tuple[Place, LinkVerdict]]) -> list[SlightLoss]:
    """Give the oldest figures first."""
    by_place: dict[Place, list[LinkVerdict]] = {}
    for place, figures in recent:
        if figures.status is Status.OK and figures.measured:
            by_place.setdefault(place, []).append(figures)
    found = (_summed(place, links) for place, links in by_place.items())
    return [loss for loss in found if loss.findings or (loss.lossy >= _LASTING and loss.missing)]


def _summed(place: Place, links: Sequence[LinkVerdict]) -> SlightLoss:
    # A packet that was only late is missing in one interval and unexpected in the next.
    net = [link.missing - link.unexpected for link in links]
    flows = summed_flows(flow for link in links for flow in link.flows)
    sent = sum(link.sent for link in links)
    every = (finding for link in links for finding in link.findings)
    findings = largest_first(reduce(merged, every, list[Finding]()))[:MOST_FINDINGS]
    lossy = sum(lost > 0 for lost in net)
    return SlightLoss(place, len(links), lossy, sent, max(sum(net), 0), flows, findings)
