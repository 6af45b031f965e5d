"""Whose packets a link lost. This explains a verdict, and never changes one.

The verdict says how many packets a link lost, and the operator wants to know from which flows. We
subtract the downstream point's flow table from the upstream one's, peel the difference into a loss
for each flow, and attach the five-tuples that the source sent (names.py). Where too many flows
differ to peel, the source's estimates (overload.py) fill in. describe.py then says what the victims
have in common.

A packet that the two points put in different intervals, a slip, looks like a loss in one of them.
So a flow is listed only if it lost more packets than slipped. The evidence is marked complete only
if the table peeled fully, every such flow has a name, and the losses by flow account for the
verdict's figure. Tables count packets and cannot see their contents, so altered packets show
as loss that no flow accounts for, and altered.py names their flows.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from pqm import formatting
from pqm.flows.evidence import FlowEvidence, FlowLoss
from pqm.flows.key import address_text
from pqm.flows.loss.altered import Altered
from pqm.flows.loss.describe import Victim, describe
from pqm.flows.loss.names import FlowNames, Name, Overload
from pqm.flows.summary import FlowSummary, FlowTable
from pqm.flows.tables.difference import Peeled

# Losses too small to list still help to describe the pattern if all losses add up to this many
# times the slips: slips are then at most a quarter of what is described.
_LOSS_PER_SLIP = 4
# The verdict's count of missing packets is an estimate, whose error grows with all that differs.
# Only a gap beyond this generous share of that is put down to altered packets.
_ESTIMATE_ERROR = 0.3

_TRANSLATED = "flows cannot be followed across this link, which translates addresses"


def explain(
    upstream: FlowSummary,
    downstream: FlowSummary,
    names: FlowNames,
    *,
    sent: int,
    missing: int,
    slack: int,
    nat: bool,
    masked: int = 0,
    altered: Altered | None = None,
) -> FlowEvidence:
    """`slack` packets slipped across the interval's cuts, so a flow must lose more to be named.

    Up to `masked` may have slipped unnoticed, so small losses count only if they add up to more.
    """
    difference = upstream.table - downstream.table
    peeled = difference.peel()
    gained = _gained(peeled)
    if nat and gained > slack:
        return FlowEvidence((), False, _TRANSLATED)
    # More than crossed the link can only come from a forged table.
    lost = {
        flow: count
        for flow, count in zip(peeled.ids.tolist(), peeled.counts.tolist(), strict=True)
        if 0 < count <= sent + slack
    }
    slack = max(slack, _maybe_slips(lost.values(), masked))
    if peeled.complete:
        return _recovered(lost, names, missing, gained, slack, altered)
    overload = names.overloads.get(difference.fingerprint(), Overload({}, ""))
    return _overloaded(lost, overload, names, slack)


def _maybe_slips(losses: Iterable[int], masked: int) -> int:
    """The size up to which all the losses together are no more than may have slipped."""
    total = 0
    for count in sorted(losses):
        if (total := total + count) > masked:
            return min(count - 1, masked)
    return masked


def _gained(peeled: Peeled[FlowTable]) -> int:
    """At least how many packets flows have downstream beyond those that they had upstream."""
    in_cells = np.minimum(peeled.rest.counts, 0).sum(axis=1).min()
    return -int(np.minimum(peeled.counts, 0).sum()) - int(in_cells)


def _recovered(
    lost: dict[int, int],
    names: FlowNames,
    missing: int,
    gained: int,
    slack: int,
    modified: Altered | None,
) -> FlowEvidence:
    sure = {flow: count for flow, count in lost.items() if count > slack}
    total = sum(lost.values())
    hidden = total > sum(sure.values()) + slack  # more small losses than slips can account for
    telling = lost if hidden and _LOSS_PER_SLIP * slack <= total else sure
    victims = [
        Victim(name.key, count, max(name.sent, count))
        for flow, count in telling.items()
        if (name := names.flows.get(flow))
    ]
    unnamed = [count for flow, count in sure.items() if flow not in names.flows]
    tolerance = slack + _ESTIMATE_ERROR * (missing + gained)
    altered = missing - total if missing - total > tolerance else 0
    notes = [describe(victims, names.profile)] if victims else []
    if unnamed:
        notes.append(
            f"{formatting.count(len(unnamed), 'flow')} of unknown addresses "
            f"lost {formatting.count(sum(unnamed), 'packet')}"
        )
    if hidden or (total and not notes and not altered):
        notes.append(
            f"flows that lost up to {formatting.count(slack, 'packet')} are not listed, "
            "as that many slipped between intervals"
        )
    if altered and modified and modified.flows:
        notes.append(_modified(modified, altered))
        flows = _sorted([*_listed(sure, names), *_shares(modified.flows, altered)])
        return FlowEvidence(flows, modified.complete and not (unnamed or hidden), "; ".join(notes))
    if altered and notes:
        notes.append(f"about {altered:,} more were altered or replaced, in flows unknown")
    elif altered:
        notes.append("no flow lost packets by count: they were altered or replaced")
    summary = "; ".join(notes) or "no flow lost packets"
    return FlowEvidence(_listed(sure, names), not (unnamed or hidden or altered), summary)


def _modified(modified: Altered, packets: int) -> str:
    victims = [
        Victim(name.key, loss.missing, name.sent)
        for name, loss in zip(modified.flows, _shares(modified.flows, packets), strict=True)
    ]
    whose = describe(victims, modified.profile)
    if not modified.complete:
        whose += ", and perhaps others"
    estimated = "" if len(victims) == 1 and modified.complete else " (counts by flow are estimates)"
    return f"packets were altered: {whose}{estimated}"


def _shares(flows: Sequence[Name], packets: int) -> list[FlowLoss]:
    """Token sums tell which flows were altered, but not how often."""
    share = min(packets / sum(name.sent for name in flows), 1.0)
    return [_loss(name, max(round(share * name.sent), 1)) for name in flows]


def _overloaded(
    lost: dict[int, int], overload: Overload, names: FlowNames, slack: int
) -> FlowEvidence:
    heavy = {flow: size for flow, size in overload.heavy.items() if flow not in lost}
    flows = _listed({flow: n for flow, n in (lost | heavy).items() if n > slack}, names)
    summary = "too many flows differ to recover them all"
    estimated = any(size > slack for size in heavy.values())
    if estimated:
        summary += "; the largest counts are estimates"
    if overload.pattern:
        summary += f"; the {'other ' if estimated else ''}loss is {overload.pattern}"
    return FlowEvidence(flows, False, summary)


def _listed(lost: dict[int, int], names: FlowNames) -> tuple[FlowLoss, ...]:
    return _sorted([_loss(name, n) for flow, n in lost.items() if (name := names.flows.get(flow))])


def _sorted(flows: list[FlowLoss]) -> tuple[FlowLoss, ...]:
    flows.sort(key=lambda f: (-f.missing, f.sent, f.dst, f.dport, f.src, f.sport))
    return tuple(flows)


def _loss(name: Name, missing: int) -> FlowLoss:
    key = name.key
    src, dst = address_text(key.src), address_text(key.dst)
    sent = max(name.sent, missing)  # a meter that overflowed knows only part of a light flow
    return FlowLoss(src, key.sport, dst, key.dport, key.proto, missing, sent, name.sent_bytes)
