"""Which incident a fault belongs to, and what that incident is then about. No I/O.

One cause shows in many ways: on every path that crosses it, as a link in one interval and as a
stretch around that link in the next, or as a node's silence and the silence of the links into it.
Places are compared by their nodes' names. An incident is always about the narrowest place that
any of its paths has named, and loss that was measured is never put down to a silent node.
"""

from collections.abc import Iterable

from msgspec.structs import replace

from controller.history.model.fault import ObservedFault
from controller.history.model.incident import AGENT_SILENT, Incident, Span


def inside(inner: Span, outer: Span) -> bool:
    return any(outer[n : n + len(inner)] == inner for n in range(len(outer)))


def cause_of(fault: ObservedFault, incidents: Iterable[Incident]) -> Incident | None:
    """The one that fits best: of the same place, of the same sort, with this path, the oldest."""
    fitting = [incident for incident in incidents if _explains(incident, fault)]
    return min(fitting, key=lambda incident: _rank(incident, fault), default=None)


def silent_into(node: str, incident: Incident) -> bool:
    """Whether all that it knows is that no report comes from that node across one link."""
    return len(incident.span) > 1 and incident.span[-1] == node and incident.only_silent


def refocused(incident: Incident, fault: ObservedFault) -> Incident:
    """The incident, about the place that this fault shows to be its cause."""
    span = fault.span
    if len(span) == 1:
        moved = silent_into(span[0], incident)
        return replace(incident, link=None, via=(), node=span[0]) if moved else incident
    if incident.about_an_agent:
        if fault.only_silent:
            return incident
    elif len(span) >= len(incident.span) and not _narrows_own_part(incident, fault):
        return incident
    elif span != incident.span and (span[0], span[-1]) == incident.link:
        return incident  # the same place, on a path that has no point inside it
    parts = tuple(replace(p, span=span) if inside(span, p.span) else p for p in incident.parts)
    if not inside(span, incident.points):
        incident = replace(incident, path=fault.path, points=fault.points)
    return replace(incident, link=(span[0], span[-1]), via=span[1:-1], node=None, parts=parts)


def _explains(incident: Incident, fault: ObservedFault) -> bool:
    # A network tells a router from a wire, and a path does not.
    if incident.place_key or fault.place:
        return incident.place_key == fault.place
    span = fault.span
    if len(span) == 1:
        known = any(part.span == span and not part.clear for part in incident.parts)
        return known or incident.node == span[0] or silent_into(span[0], incident)
    if incident.about_an_agent:
        return incident.node == span[-1] and (fault.only_silent or _was_cut_off(incident, span))
    own = (part.span for part in incident.parts if part.path == fault.path and len(part.span) > 1)
    return any(_same_place(span, place) for place in (incident.span, *own))


def _same_place(a: Span, b: Span) -> bool:
    # Two stretches with the same ends and other points inside are two routes.
    same_ends = (a[0], a[-1]) == (b[0], b[-1]) and min(len(a), len(b)) == 2
    return same_ends or inside(a, b) or inside(b, a)


def _was_cut_off(incident: Incident, span: Span) -> bool:
    """Whether a node seemed silent only because this link, its one way to be heard, was down."""
    links = {part.span for part in incident.parts if len(part.span) > 1}
    return links == {span} and incident.kind != AGENT_SILENT


def _narrows_own_part(incident: Incident, fault: ObservedFault) -> bool:
    """The incident's link may be a stretch on this path, which has points inside it."""
    return any(
        (part.span[0], part.span[-1]) == incident.link and inside(fault.span, part.span)
        for part in incident.parts
        if part.path == fault.path and part.span != fault.span
    )


def _rank(incident: Incident, fault: ObservedFault) -> tuple[bool, bool, bool, int]:
    member = any(part.path == fault.path and not part.clear for part in incident.parts)
    other_sort = incident.about_an_agent != (len(fault.span) == 1)
    return incident.span != fault.span, other_sort, not member, incident.id
