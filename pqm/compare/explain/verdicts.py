"""A link's verdict from exact counts and findings, where an examination replaces the sketches."""

import numpy as np
from msgspec.structs import replace

from pqm.compare.examine.tally import LinkTally
from pqm.findings.finding import Finding
from pqm.flows.evidence import FlowEvidence, FlowLoss
from pqm.flows.key import address_text, keys_of
from pqm.flows.loss.describe import Profile, Victim, describe
from pqm.judging import sentences
from pqm.judging.low_traffic import FEWEST_TO_BLAME
from pqm.judging.measure import kind_of
from pqm.protocol.verdict import LinkVerdict, Status

_MOST_FLOWS = 5000


def judge_tally(
    link: LinkVerdict, tally: LinkTally, findings: list[Finding], share: float, decisive: bool
) -> LinkVerdict:
    """`share` is the threshold. With `decisive`, a finding makes the link faulty under it too."""
    sketched = link
    link = replace(
        link.without_flows(),
        status=Status.OK,
        kind=None,
        reason="",
        measured=True,
        sent=tally.sent,
        missing=tally.missing,
        unexpected=tally.unexpected + tally.modified.count,
        threshold=max(tally.sent * share, FEWEST_TO_BLAME),
        findings=tuple(findings),
    )
    if link.differing >= link.threshold or (findings and decisive):
        link = replace(link, status=Status.FAULTY, kind=kind_of(link.missing, link.unexpected))
        flows = _flows(tally)
        if tally.partial and sketched.flows_complete:  # those cover the whole files
            flows = FlowEvidence(sketched.flows, True, sketched.flows_summary)
        return replace(link, reason=f"{link.name} {sentences.harm(link)}").with_flows(flows)
    if link.differing and link.differing >= link.sent * share:
        return replace(link, status=Status.INCONCLUSIVE, reason=sentences.too_few(link.name, link))
    return link


def _flows(tally: LinkTally) -> FlowEvidence:
    missing = tally.flows["lost"] + tally.flows["modified"]
    order = np.lexsort((tally.flows["packets"], -missing))[: np.count_nonzero(missing)]
    if not len(order):
        return FlowEvidence((), True, "no flow lost packets")
    flows, missing = tally.flows[order[:_MOST_FLOWS]], missing[order[:_MOST_FLOWS]]
    victims = list(map(Victim, keys_of(flows), missing.tolist(), flows["packets"].tolist()))
    listed = tuple(
        FlowLoss(address_text(k.src), k.sport, address_text(k.dst), k.dport, k.proto, n, sent, size)
        for (k, n, sent), size in zip(victims, flows["bytes"].tolist(), strict=True)
    )
    if tally.partial:
        return FlowEvidence(listed, False, "counted only in the time around the loss")
    if tally.all_flows and len(order) == len(flows):
        return FlowEvidence(listed, True, describe(victims, Profile.of(tally.flows)))
    return FlowEvidence(listed, False, f"more than {len(flows):,} flows; the worst are listed")
