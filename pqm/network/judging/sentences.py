"""A network's verdicts in plain words."""

from collections.abc import Sequence

from pqm.formatting import count, packets_of
from pqm.network.checks import check
from pqm.network.checks.check import Outcome
from pqm.network.verdict import Reroute
from pqm.protocol.verdict import Kind, LinkVerdict, PointState

_AGENT = {
    PointState.RESTARTED: "{0}'s agent or one of its interfaces has just started",
    PointState.OVERRUN: "{0}'s capture ring overran; raise its ring size or its workers",
    PointState.SILENT: "no report came from {0}",
    PointState.UNKNOWN: "{0} has other settings than the controller: copy its folder afresh",
}
_OPEN = {
    check.SKEWED: "{0} is not measured: the clocks are too far apart for so short an interval",
    check.UNSETTLED: "{0} lacks packets that may only be late; the next interval will tell",
    check.TOO_FEW: "{0} had too few packets to tell a fault from chance",
    check.MALFORMED: "{0} is not measured: a report on it is malformed",
}


def agent(name: str, state: PointState, offset: float | None) -> str:
    if state is PointState.LATE:
        way = "ahead" if (offset or 0) > 0 else "behind"
        return f"{name}'s clock is {_seconds(abs(offset or 0))} {way}: check NTP"
    return _AGENT[state].format(name)


def harm(subject: str, figures: LinkVerdict) -> str:
    lost = packets_of(figures.missing, figures.sent)
    injected = f"injected {count(figures.unexpected, 'packet')}"
    match figures.kind:
        case Kind.DROP:
            words = f"dropped {lost}"
        case Kind.MODIFY:
            words = f"modified {packets_of(min(figures.missing, figures.unexpected), figures.sent)}"
        case Kind.INJECT:
            words = f"{injected} among {figures.sent:,}"
        case _:
            words = f"dropped {lost} and {injected}"
    return f"{subject} {words}" + ("; only counts were compared" if figures.counts_only else "")


def undecided(subject: str, outcome: Outcome) -> str:
    if outcome.why == check.LATE:
        return (
            f"{subject} is not measured: packets cross it up to {_seconds(outcome.lag)} late, "
            "which is more than the margin"
        )
    changing = "{0} is not measured while its keys, links or addresses change"
    return _OPEN.get(outcome.why, changing).format(subject)


def unlisted(name: str, interfaces: Sequence[str]) -> str:
    return (
        f"{name} forwards traffic through {', '.join(interfaces)}, which the description does not "
        "list: add it to a link, or to the node's edges"
    )


def by_neighbours(sentence: str, suspects: Sequence[str]) -> str:
    others = f", unless {_either(suspects)} lies" if suspects else ""
    return f"{sentence}, by its neighbours' reports{others}"


def by_edges(figures: LinkVerdict, nodes: Sequence[str]) -> str:
    return f"{harm('the network', figures)} between its edges, in {_either(nodes)}; none admits it"


def part_of(sentence: str, whole: LinkVerdict) -> str:
    return f"{sentence}, the largest part of the {whole.differing:,} that differ around it"


def reroute(move: Reroute) -> str:
    return (
        f"{count(move.flows, 'flow')} with {count(move.packets, 'packet')} moved from the link "
        f"{move.old.name} to {move.new.name}"
    )


def _either(names: Sequence[str]) -> str:
    if len(names) > 4:
        return f"{', '.join(names[:3])} or one of {len(names) - 3:,} others"
    return " or ".join(filter(None, (", ".join(names[:-1]), names[-1])))


def _seconds(seconds: float) -> str:
    return f"{seconds * 1000:.0f} ms" if seconds < 1 else f"{seconds:,.1f} s"
