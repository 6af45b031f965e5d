"""A fault in plain words, from its values, and what to do about it.

The same words serve one interval's verdict and a whole incident, on any place.
"""

from collections.abc import Sequence
from typing import Protocol

from msgspec.structs import replace

from pqm.findings.finding import DOWN, Finding
from pqm.formatting import count, packets_of, percent
from pqm.judging.place import Place, PlaceKind
from pqm.protocol.drops import REASONS, LossCause, joined_causes
from pqm.protocol.verdict import Kind, LinkVerdict, Status

AGAINST_OVERRUNS = "raise its ring size or its workers, or hash headers only with payload = false"
WIRE_COMMAND = "ip -s -s link show"

_CULPRITS = tuple(each.culprit.partition("{")[0] for each in REASONS.values() if each.culprit)
_FINDINGS_TOLD = 2
_CAUSES_TOLD = 3
_WORTH_TELLING = 0.1  # of a loss; a smaller rest is as likely to be packets near a cut
_NO_FIGURES = {
    Kind.SILENT: "was silent: it carried no report from {far}",
    Kind.FORGED: "delivered a forged report, which failed authentication",
    Kind.EVASIVE: "was evasive: too many of its intervals went unmeasured",
}


class Figures(Protocol):
    """A `LinkVerdict`, or an incident's sums."""

    @property
    def kind(self) -> str | None: ...
    @property
    def sent(self) -> int: ...
    @property
    def missing(self) -> int: ...
    @property
    def unexpected(self) -> int: ...
    @property
    def rise_ms(self) -> float: ...
    @property
    def findings(self) -> Sequence[Finding]: ...
    @property
    def causes(self) -> Sequence[LossCause]: ...
    @property
    def unadmitted(self) -> int: ...


def worded(place: Place, figures: LinkVerdict) -> LinkVerdict:
    """A judge's last step. Until it, a fault's `reason` is at most a clause on how it was found."""
    if figures.status is not Status.FAULTY:
        return figures
    counted = "; only counts were compared" if figures.counts_only else ""
    return replace(figures, reason=fault(place, figures, figures.reason) + counted)


def fault(place: Place, figures: Figures, how: str = "") -> str:
    """Begins in lower case, since it may begin with a node's name. `how` says how it was found."""
    findings, why = figures.findings, causes(place, figures)
    if any(finding.kind == DOWN for finding in findings):
        lost = f", and {harm(figures)}" if figures.missing else ""
        return f"{place.name} was down{lost}{how}"
    if figures.kind == Kind.FORGED and place.kind is PlaceKind.ROUTER:
        return f"{place.name} sent a forged report, which is sealed but malformed"
    if words := _NO_FIGURES.get(Kind(figures.kind or Kind.MIXED)):
        return f"{place.name} {words.format(far=place.nodes[-1])}{how}"
    inside = f" around {', '.join(place.nodes[1:-1])}" if place.kind is PlaceKind.STRETCH else ""
    head = f"{place.name} {harm(figures)}{inside}"
    if figures.kind == Kind.DROP and (culprit := _culprit(figures)):
        where = "" if place.kind is PlaceKind.ROUTER else f" on {place.name}"
        head, why = f"{culprit} {harm(figures)}{where}{_by_rules(figures)}", ""
    elif figures.kind == Kind.DROP and findings and not figures.missing:
        head = place.name + inside
    clauses = [finding.text for finding in findings[:_FINDINGS_TOLD]]
    if len(findings) > _FINDINGS_TOLD:
        clauses.append(f"and {count(len(findings) - _FINDINGS_TOLD, 'more finding')}")
    details = "; ".join(filter(None, [*clauses, why]))
    return f"{head}{how}: {details}" if details else head + how


def capitalised(place: Place, words: str) -> str:
    """A node's name keeps its case."""
    is_name = words.split(" ")[0].removesuffix("'s") in place.nodes and not words.startswith(
        _CULPRITS
    )
    return words if is_name else words[:1].upper() + words[1:]


def harm(figures: Figures) -> str:
    """Such as "dropped 19 of 969 packets (2%)"."""
    sent, missing, unexpected = figures.sent, figures.missing, figures.unexpected
    injected = f"injected {count(unexpected, 'packet')}"
    match figures.kind:
        case Kind.DELAY:
            return f"delayed packets by {figures.rise_ms:,.0f} ms more than usual"
        case Kind.DROP:
            return f"dropped {packets_of(missing, sent) if missing else 'packets'}"
        case Kind.MODIFY:
            return f"modified {packets_of(min(missing, unexpected), sent)}"
        case Kind.INJECT:
            share = f" ({percent(unexpected / sent)})" if sent else ""
            return f"{injected} among {sent:,}{share}"
    return f"dropped {packets_of(missing, sent)} and {injected}"


def too_few(subject: str, figures: LinkVerdict) -> str:
    differing = max(figures.differing, 1)
    return f"too few packets to judge {subject}: {differing:,} of {figures.sent:,} differed"


def part_of(whole: LinkVerdict) -> str:
    return f", the largest part of the {whole.differing:,} that differ around it"


def causes(place: Place, figures: Figures) -> str:
    """Such as "at core, its firewall (390), a full queue on eth1 (7)", or nothing."""
    by_node: dict[str, list[LossCause]] = {}
    for cause in _unexpected(figures):
        by_node.setdefault(cause.node, []).append(cause)
    clauses = [
        ("" if place.nodes == (node,) else f"at {node}, ") + _listed(own, figures.missing)
        for node, own in by_node.items()
    ]
    if lost := wire_loss(figures):
        what = f"another {lost:,}" if clauses else "the loss"
        hint = "" if place.kind is PlaceKind.WIRE else ", which points to the wire"
        clauses.append(f"no router admits to {what}{hint}")
    return "; ".join(clauses)


def wire_loss(figures: Figures) -> int:
    """Packets that no router admits to, where they are enough to point to the wire.

    Beside a forged or withheld report, the routers' word points to nothing.
    """
    telling = figures.unadmitted > _WORTH_TELLING * figures.missing
    return figures.unadmitted if telling and figures.kind not in _NO_FIGURES else 0


def next_steps(place: Place, figures: Figures) -> list[str]:
    """A sentence with the command to run for each cause, the largest first."""
    ends = " and ".join(dict.fromkeys(place.nodes[:1] + place.nodes[-1:]))
    if figures.kind in _NO_FIGURES:
        return [f"On {ends}, run: pqm-agent doctor"]
    steps = [(cause.packets, cause.node, cause.command) for cause in _unexpected(figures)]
    if lost := wire_loss(figures):
        steps.append((lost, ends, WIRE_COMMAND))
    steps.sort(key=lambda step: -step[0])
    return list(dict.fromkeys(f"On {where}, run: {command}" for _, where, command in steps))


def _unexpected(figures: Figures) -> list[LossCause]:
    return [cause for cause in joined_causes(figures.causes) if not cause.expected]


def _culprit(figures: Figures) -> str:
    """Such as "the firewall on west", if that alone accounts for the loss."""
    found = _unexpected(figures)
    is_one = len({(each.node, each.reason, each.interface) for each in found}) == 1
    return found[0].culprit if is_one and _is_all(found, figures.missing) else ""


def _by_rules(figures: Figures) -> str:
    """Such as ", by the rule 'old quota' in inet fw forward", or nothing."""
    found = _unexpected(figures)
    rules = [(f"the {each.rule.words}", each) for each in found if each.rule]
    if len(rules) == 1 and _is_all([rules[0][1]], sum(each.packets for each in found)):
        return f", by {rules[0][0]}"
    told = [f"{words} ({each.packets:,})" for words, each in rules[:_CAUSES_TOLD]]
    if rest := sum(each.packets for _, each in rules[_CAUSES_TOLD:]):
        told.append(f"and more ({rest:,})")
    return f", by {', '.join(told)}" if told else ""


def _is_all(found: Sequence[LossCause], missing: int) -> bool:
    return missing - sum(cause.packets for cause in found) <= _WORTH_TELLING * missing


def _listed(own: Sequence[LossCause], missing: int) -> str:
    if len(own) == 1 and _is_all(own, missing):
        return own[0].detail
    told = [f"{cause.detail} ({cause.packets:,})" for cause in own[:_CAUSES_TOLD]]
    if rest := sum(cause.packets for cause in own[_CAUSES_TOLD:]):
        told.append(f"and more ({rest:,})")
    return ", ".join(told)
