"""A path as a chain of points and links, each with a status and a few words."""

from dataclasses import dataclass

from controller.history.model.incident import Incident
from controller.history.model.path_status import STALE, WAITING, PathStatus
from controller.web.wording import FILTERS
from pqm.formatting import count, percent
from pqm.protocol.verdict import Kind, LinkVerdict, Status


@dataclass(frozen=True, slots=True)
class Piece:
    status: str  # its CSS class and icon
    title: str = ""
    note: str = ""


@dataclass(frozen=True, slots=True)
class Chain:
    points: list[Piece]
    links: list[Piece]


def present(status: PathStatus) -> Chain:
    state, latest = status.state, status.state.latest
    if latest is None or status.status == STALE:
        points = [Piece(WAITING, name) for name in state.points]
        points[0] = Piece(status.status, state.points[0], "No report")
        return Chain(points, [Piece(WAITING, "Unknown")] * len(state.links))
    points = []
    for point in latest.points:
        shade, words = FILTERS["point_state"](point.state)
        points.append(Piece(shade, point.name, "" if shade == Status.OK else words))
    blamed = latest.blamed
    return Chain(points, [_link(link, link is blamed) for link in latest.links])


def of_incident(incident: Incident) -> Chain:
    """Only what the incident holds against a link. The others are left blank."""
    points = [Piece("plain", name) for name in incident.points]
    if incident.link is None:
        points[0] = Piece(STALE, incident.points[0], "No report")
    marked = dict.fromkeys(incident.suspects, Piece("suspect", "Also suspect"))
    if incident.link:
        harm = _harm(incident.kind, incident.sent, incident.missing, incident.unexpected)
        marked[incident.link] = Piece(Status.FAULTY, FILTERS["kind"](incident.kind), harm)
    links = zip(incident.points, incident.points[1:], strict=False)
    return Chain(points, [marked.get(link, Piece("plain")) for link in links])


def _link(link: LinkVerdict, blamed: bool) -> Piece:
    if link.status is Status.INCONCLUSIVE:
        return Piece(link.status, "Inconclusive")
    if link.status is Status.OK:
        return Piece(link.status, "OK", count(link.sent, "packet") if link.measured else "")
    kind = link.kind or Kind.MIXED
    harm = _harm(kind, link.sent if link.measured else 0, link.missing, link.unexpected)
    harm = harm and f"{harm} now"  # as against the incident's figure, which covers all of it
    if blamed:
        return Piece(link.status, FILTERS["kind"](kind), harm)
    return Piece("suspect", "Also suspect", harm)


def _harm(kind: str, sent: int, missing: int, unexpected: int) -> str:
    if not sent:
        return ""
    if kind == Kind.INJECT:
        return f"{percent(unexpected / sent)} added"
    if kind == Kind.MODIFY:
        return f"{percent(min(missing, unexpected) / sent)} altered"
    return f"{percent(missing / sent)} lost"
