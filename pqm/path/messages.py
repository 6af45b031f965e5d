"""What is wrong with a path's points, in plain words."""

from msgspec.structs import replace

from pqm.formatting import count, packets_of
from pqm.judging import sentences
from pqm.judging.place import Place
from pqm.protocol.recording import Surroundings
from pqm.protocol.verdict import Kind, LinkVerdict, PointState, PointVerdict

HELD = "held markers or packets back for longer than the margin, or lost some"

_UNMEASURED = {
    PointState.OK: "{0}'s sketch could not be compared with the source's",
    PointState.RESTARTED: "{0} started, stalled or lost its interface, and counts as restarted",
    PointState.OVERRUN: "{0}'s capture ring overran{1}; " + sentences.AGAINST_OVERRUNS,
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


def worded(place: Place, link: LinkVerdict) -> LinkVerdict:
    if link.reason != HELD:
        return sentences.worded(place, link)
    figures = f"{packets_of(link.missing, link.sent)} missing, {link.unexpected:,} unexpected"
    return replace(link, reason=f"{place.name} {HELD}: {figures}")


def link_down(source: str) -> str:
    return f" while {source}'s interface was down"


def not_compared(points: tuple[str, ...]) -> str:
    return f"the path's ends, {points[0]} and {points[-1]}, could not be compared"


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
