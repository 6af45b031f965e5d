"""A path as a chain of points and links, each with a status and a few words."""

from dataclasses import dataclass, replace
from itertools import pairwise

from controller.history.model.incident import AGENT_SILENT, SOURCE_SILENT, Incident, Link
from controller.history.model.path_status import STALE, WAITING, PathStatus
from controller.web.wording import KINDS, POINT_STATES, STATUS_TERMS, Term
from pqm.formatting import count, percent
from pqm.protocol.verdict import Kind, LinkVerdict, PointState, Status

_SUSPECT = STATUS_TERMS["also suspect"]


@dataclass(frozen=True, slots=True)
class Piece:
    shade: str  # its CSS class and icon
    title: str = ""
    note: str = ""
    meaning: str = ""  # of the term that it shows


@dataclass(frozen=True, slots=True)
class Chain:
    points: list[Piece]
    links: list[Piece]


def present(status: PathStatus) -> Chain:
    state, latest = status.state, status.state.latest
    if latest is None or status.status == STALE:
        points = [Piece(WAITING, name) for name in state.points]
        source = KINDS[SOURCE_SILENT] if latest else STATUS_TERMS[WAITING]
        points[0] = _point(state.points[0], source)
        unknown = Piece(WAITING, "Unknown", meaning="Without a report, no link can be judged.")
        return Chain(points, [unknown] * len(state.links))
    points = [
        _point(point.name, KINDS[AGENT_SILENT] if point.trouble else POINT_STATES[point.state])
        for point in latest.points
    ]
    links = [
        _link(link) if link is own else _in_stretch(_link(link), link.ends, own.upstream)
        for own, link in zip(latest.links, latest.covering, strict=True)
    ]
    return Chain(points, links)


def of_incident(incident: Incident) -> Chain:
    """Only what the incident holds against a link or a node. The others are left blank."""
    term, nodes = KINDS[incident.kind], incident.place.nodes
    points = [
        _point(name, term) if (name,) == nodes else Piece("plain", name) for name in incident.points
    ]
    marked = dict.fromkeys(incident.suspects, _marked(_SUSPECT))
    harm = _harm(incident.kind, incident.sent, incident.missing, incident.unexpected)
    piece, outer = _marked(term, harm), (nodes[0], nodes[-1])
    for ends in pairwise(nodes):
        marked[ends] = piece if ends == outer else _in_stretch(piece, outer, ends[0])
    return Chain(points, [marked.get(ends, Piece("plain")) for ends in pairwise(incident.points)])


def _in_stretch(piece: Piece, stretch: Link, upstream: str) -> Piece:
    """A link that was judged only with its neighbours. The first of them shows the figure."""
    words = f"{piece.note} on" if piece.note and upstream == stretch[0] else "part of"
    return replace(piece, note=f"{words} {' → '.join(stretch)}")


def _point(name: str, term: Term) -> Piece:
    return Piece(term.shade, name, "" if term.value == PointState.OK else term.word, term.meaning)


def _marked(term: Term, note: str = "") -> Piece:
    """A link that shows a term."""
    return Piece(term.shade, term.word, note, term.meaning)


def _link(link: LinkVerdict) -> Piece:
    if link.status is not Status.FAULTY:
        counted = link.status is Status.OK and link.measured
        return _marked(STATUS_TERMS[link.status], count(link.sent, "packet") if counted else "")
    kind = link.kind or Kind.MIXED
    harm = _harm(kind, link.sent if link.measured else 0, link.missing, link.unexpected)
    harm = harm and f"{harm} now"  # as against the incident's figure, which covers all of it
    return _marked(KINDS[kind], harm)


def _harm(kind: str, sent: int, missing: int, unexpected: int) -> str:
    if not sent:
        return ""
    if kind == Kind.INJECT:
        return f"{percent(unexpected / sent)} injected"
    if kind == Kind.MODIFY:
        return f"{percent(min(missing, unexpected) / sent)} modified"
    return f"{percent(missing / sent)} dropped"
