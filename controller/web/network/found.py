"""The picture of the cables that nodes have found, beside those that are described."""

from collections.abc import Callable
from dataclasses import dataclass

from controller.web.network.drawing import Dot, Map, middles_of, short
from controller.web.network.layout import lay_out
from controller.web.network.strokes import Stroke
from pqm.joining.proposal import Proposal
from pqm.network.topology import Node, Topology

FindCables = Callable[[], Proposal | None]  # None where machines cannot join

_ROW_PIXELS, _DENSE_NODES = 52, 30


@dataclass(frozen=True, slots=True)
class Drift:
    map: Map | None
    lines: list[tuple[str, str]]  # each change's shade and words


def drift(proposal: Proposal | None) -> Drift | None:
    """None while the nodes find just what is described."""
    if proposal is None or not (proposal.changes or proposal.unheard):
        return None
    lines = [("found", f"Found: {link.name}") for link in proposal.added]
    lines += [("stale", f"Now cabled otherwise: {link.name}") for link in proposal.replaced]
    lines += [("stale", f"No hello crosses: {link.name}") for link in proposal.unheard]
    lines += [("found", f"Edges of {n}: {', '.join(each)}") for n, each in proposal.edges.items()]
    lines += [("found", f"NAT on {node}") for node in proposal.nat]
    return Drift(_draw(proposal), lines)


def _draw(proposal: Proposal) -> Map | None:
    described = proposal.described
    shades = dict.fromkeys(described.links, "plain")
    shades |= dict.fromkeys((*proposal.replaced, *proposal.unheard), "stale")
    shades |= dict.fromkeys(proposal.added, "found")
    names = {*described.by_name, *proposal.edges, *(e.node for link in shades for e in link.ends)}
    if not names:
        return None
    edges = {node.name: node.edges for node in described.nodes} | dict(proposal.edges)
    nodes = tuple(Node(name, edges.get(name, ())) for name in sorted(names))
    layout = lay_out(Topology(nodes, tuple(shades)))
    places = layout.places
    middles = middles_of([link for link in shades if len(link.ends) == 2], places)
    strokes = [
        Stroke("", places[end.node], middles.get(link) or places[link.name], 3, shade, link.name)
        for link, shade in shades.items()
        for end in link.ends
    ]
    known = dict.fromkeys(described.by_name, "plain")
    dots = [
        Dot("", short(name), places[name], known.get(name, "found"), name, bool(edges.get(name)))
        for name in sorted(names)
    ]
    return Map(strokes, dots, [], layout.rows * _ROW_PIXELS, len(nodes) > _DENSE_NODES, False)
