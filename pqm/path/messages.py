"""Verdicts in plain words."""

from pqm.delay import Delay
from pqm.findings.finding import Finding
from pqm.formatting import count, packets_of, percent
from pqm.protocol.recording import Surroundings
from pqm.protocol.verdict import Kind, LinkVerdict, PointState, PointVerdict

_UNMEASURED = {
    PointState.RESTARTED: "{0} started, stalled or lost its interface, and counts as restarted",
    PointState.OVERRUN: "{0}'s capture ring overran{1}; raise its ring size or its workers",
    PointState.LATE: "{0} is late: it missed a marker, or cut too far from the source",
    PointState.SILENT: "{0} is silent: no report came from it, and it may be restarting",
    PointState.FORGED: "{0}'s report counts as forged: it failed authentication",
    PointState.UNKNOWN: "{0}'s state is unknown: its report did not get through",
}


def unmeasured(point: PointVerdict) -> str:
    drops = f" and dropped {point.ring_drops:,} frames" if point.ring_drops else ""
    return _UNMEASURED[point.state].format(point.name, drops)


def alarm(link: LinkVerdict, point: PointVerdict) -> str:
    if link.kind is Kind.SILENT:
        return f"{link.name} is silent: the link or {point.name}'s agent is down"
    if link.kind is Kind.FORGED:
        return f"{link.name} delivered a forged report, which failed authentication"
    if point.state is PointState.SILENT:
        return f"{link.name} is evasive: {point.name}'s reports come and go"
    return f"{link.name} is evasive, with too many intervals unmeasured: {unmeasured(point)}"


def fault(link: LinkVerdict) -> str:
    if link.kind is Kind.DROP:
        return f"{link.name} dropped {packets_of(link.missing, link.sent)}"
    if link.kind is Kind.MODIFY:
        return f"{link.name} modified {packets_of(min(link.missing, link.unexpected), link.sent)}"
    injected = f"injected {count(link.unexpected, 'packet')}"
    if link.kind is Kind.INJECT:
        share = f" ({percent(link.unexpected / link.sent)})" if link.sent else ""
        return f"{link.name} {injected} among {link.sent:,}{share}"
    return f"{link.name} dropped {packets_of(link.missing, link.sent)} and {injected}"


def pooled_fault(link: LinkVerdict, differing: float, packets: int) -> str:
    return f"{fault(link)}; in its last intervals, {packets_of(round(differing), packets)} differed"


def averaged_fault(link: LinkVerdict) -> str:
    return f"{fault(link)}, on average over its last intervals, which had boundary skew"


def delayed(link: LinkVerdict) -> str:
    return (
        f"{link.name} held markers or packets back for longer than the margin, or lost some: "
        f"{packets_of(link.missing, link.sent)} missing, {link.unexpected:,} unexpected"
    )


def too_few(link: LinkVerdict) -> str:
    differing = max(link.differing, 1)
    return f"too few packets to judge {link.name}: {differing:,} of {link.sent:,} differed"


def part_of(part: LinkVerdict, whole: LinkVerdict) -> str:
    return f"{part.name} accounts for most of what the path's ends differ by: {whole.reason}"


def counted(link: LinkVerdict) -> str:
    return f"{fault(link)} while no sketches could be compared, by their counts"


def with_finding(link: LinkVerdict, finding: Finding) -> str:
    only = "; only counts were compared" if link.counts_only else ""
    return f"{link.name}: {finding.text}{only}"


def link_down(link: LinkVerdict, finding: Finding) -> str:
    return f"{link.name} was down at {link.upstream}'s interface: {finding.text}"


def vouched(reason: str, stretch: LinkVerdict) -> str:
    return f"{reason}; {stretch.name} stayed under its threshold"


def agent_stopped(node: str) -> str:
    return f"{node}'s agent is not heard, though the traffic passes it"


def agent_failing(point: PointVerdict) -> str:
    return f"{point.name}'s agent leaves too many intervals unmeasured: {unmeasured(point)}"


def address_lost(node: str) -> str:
    return (
        f"{node}'s configured address is no longer its own, so its neighbours cannot reach its "
        "agent: correct the address in the description, and run `pqm init` again"
    )


def rerouted(source: str, interface: str) -> str:
    return f"the traffic and markers now leave {source} by {interface}, which is not on this path"


def returned(source: str) -> str:
    return f"the traffic and markers leave {source} along this path again"


def markers_astray(source: str, interface: str) -> str:
    return (
        f"the markers leave {source} by {interface}, though the traffic does not: "
        'set marker_to to an address that is routed along the path, or set cut = "clock"'
    )


def nothing_selected(source: str, surroundings: Surroundings) -> str:
    seen = f"the path selects none of about {count(surroundings.unselected, 'packet')} at {source}"
    if address := surroundings.masquerade:
        return (
            f"{seen}. Those for its dst come from {source}'s own address, so NAT is the likely "
            f"cause: set src to {address}"
        )
    return f"{seen}. If it is not idle, check its src, dst and ignore"


def slow(subject: str, delay: Delay) -> str:
    return (
        f"{subject} delays packets by {delay.rise_ms:,.0f} ms more than usual, "
        f"and one in twenty by {delay.p95_rise_ms:,.0f} ms"
    )
