"""What only a network's verdicts say, in plain words."""

from collections.abc import Mapping, Sequence

from pqm.formatting import count
from pqm.judging.sentences import AGAINST_OVERRUNS, too_few
from pqm.network import addresses
from pqm.network.checks import check
from pqm.network.checks.check import Outcome
from pqm.network.report import NodeReport
from pqm.network.topology import End
from pqm.network.verdict import Reroute
from pqm.protocol.verdict import PointState

_AGENT = {
    PointState.RESTARTED: "{0}'s agent or one of its interfaces has just started",
    PointState.OVERRUN: "{0}'s capture ring overran; " + AGAINST_OVERRUNS,
    PointState.SILENT: "no report came from {0}",
    PointState.FORGED: "{0}'s report is malformed, and counts as forged",
    PointState.UNKNOWN: "{0} has other settings than the controller: copy its folder afresh",
}
_OPEN = {
    check.SKEWED: "{0} is not measured: the clocks are too far apart for so short an interval",
    check.ALIKE: "{0} differs by packets whose headers are alike, which may only be under way",
    check.UNSETTLED: "{0} lacks packets that may only be late; the next interval will tell",
}


def agent(name: str, state: PointState, offset: float | None) -> str:
    if state is PointState.LATE:
        way = "ahead" if (offset or 0) > 0 else "behind"
        return f"{name}'s clock is {_seconds(abs(offset or 0))} {way}: check NTP"
    return _AGENT[state].format(name)


def undecided(subject: str, outcome: Outcome) -> str:
    if outcome.why == check.LATE:
        return (
            f"{subject} is not measured: packets cross it up to {_seconds(outcome.lag)} late, "
            "which is more than the margin"
        )
    if outcome.faulty or outcome.slow:
        return f"{subject} is not confirmed by the nodes around it, which see a fault"
    if outcome.why == check.TOO_FEW:
        return too_few(subject, outcome.figures)
    changing = "{0} is not measured while its keys, links or addresses change"
    return _OPEN.get(outcome.why, changing).format(subject)


def excuse(name: str, report: NodeReport) -> str:
    """Why its packets may not add up, by its own word."""
    if report.unlisted:
        return (
            f"{name} forwards traffic through {', '.join(sorted(report.unlisted))} that is of no "
            "described link: add that interface to a link, or give the node edges"
        )
    if report.unseen:
        return unseen(name, report.unseen)
    return f"{name} floods frames to several links" if report.flooded else ""


def silent_hosts(hosts: Mapping[bytes, int]) -> str:
    if not hosts:
        return ""
    first, *others = sorted(hosts, key=lambda host: -hosts[host])
    more = f" and {count(len(others), 'other host')} do" if others else " does"
    sent = f"{count(sum(hosts.values()), 'packet')} could not be delivered"
    return f"{addresses.text(first)}{more} not answer, and may be switched off: {sent}"


def unseen(name: str, what: str) -> str:
    return f"{name} cannot be checked: {what} carries packets past its capture"


def no_plan(name: str) -> str:
    return f"{name}'s agent has had no plan from the controller: check its load and the broker"


def missing(name: str, interfaces: Sequence[str]) -> str:
    return f"{name} has no interface {_either(interfaces)}: correct the description"


def unsure(end: End) -> str:
    return (
        f"{end} exchanges traffic with a router that is not an end of its link: add that router "
        "to the link, or give the link's other nodes edges"
    )


def by_neighbours(suspects: Sequence[str]) -> str:
    others = f", unless {_either(suspects)} lies" if suspects else ""
    return f", by its neighbours' reports{others}"


def disputed(down: Sequence[str], up: Sequence[str]) -> str:
    return f", by the word of {_either(down)}, though {_either(up)} has carrier" if up else ""


def contradicts(neighbour: str) -> str:
    return f", or lies about {neighbour}: its reports contradict those of the routers around it"


def by_edges(others: Sequence[str]) -> str:
    return ", by the edges' reports" + (f", unless it was {_either(others)}" if others else "")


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
