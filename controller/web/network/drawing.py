"""The map's geometry and words."""

import math
from collections import defaultdict
from dataclasses import dataclass
from statistics import fmean

from controller.history.model.path_status import STALE, WAITING
from controller.history.network_reader import NetworkStatus
from controller.web.network.layout import lay_out
from controller.web.network.strokes import ON_TOP, Point, Stroke, Strokes
from pqm.formatting import count
from pqm.judging.place import Place
from pqm.network.topology import Link
from pqm.network.verdict import NodeVerdict
from pqm.protocol.verdict import PointState, Status

_ROW_PIXELS, _DENSE_ROW_PIXELS = 64, 40
_THICKEST, _THICKEST_DENSE = 6.0, 4.0  # pixels
_PHONE_COLUMNS = 5  # with more, a phone shows only the names that matter
_DENSE_NODES = 30
_LONGEST_NAME = 14
_APART = 3.0  # percent of the map, between the middles of parallel links


@dataclass(frozen=True, slots=True)
class Dot:
    place: str
    name: str
    at: Point
    shade: str
    tip: str
    edge: bool = False


@dataclass(frozen=True, slots=True)
class Map:
    strokes: list[Stroke]
    dots: list[Dot]
    hubs: list[Dot]  # of shared links
    height: int  # pixels
    dense: bool
    crowded: bool  # on a phone


def draw(network: NetworkStatus) -> Map:
    state = network.state
    layout, wires, nodes = lay_out(state.topology), network.wires, network.nodes
    dense = len(state.nodes) > _DENSE_NODES
    places = {name: _rounded(point) for name, point in layout.places.items()}
    lines = Strokes(wires, places, state.interval, _THICKEST_DENSE if dense else _THICKEST)
    shared = [link for link in state.links if len(link.ends) > 2]
    middles = middles_of([link for link in state.links if len(link.ends) == 2], layout.places)
    strokes = [s for link, at in middles.items() for s in lines.of_cable(link, _rounded(at))]
    strokes += [stroke for link in shared for stroke in lines.of_shared(link)]
    hubs = [
        Dot(
            wire.name, _hub_name(link), places[link.name], lines.shade_of_hub(link), lines.tip(wire)
        )
        for link in shared
        for wire in link.wires
    ]
    dots = [
        Dot(
            Place.router(node.name).key,
            short(node.name),
            places[node.name],
            node_shade(nodes.get(node.name)),
            f"{node.name}\n{_node_tip(nodes.get(node.name))}",
            bool(node.edges),
        )
        for node in state.nodes
    ]
    return Map(
        sorted(strokes, key=lambda stroke: ON_TOP.index(stroke.shade)),
        sorted(dots, key=lambda dot: ON_TOP.index(dot.shade)),
        hubs,
        layout.rows * (_DENSE_ROW_PIXELS if dense and not layout.tiered else _ROW_PIXELS),
        dense,
        layout.columns > _PHONE_COLUMNS and len(state.nodes) > 2 * _PHONE_COLUMNS,
    )


def node_shade(node: NodeVerdict | None) -> str:
    if node is None:
        return WAITING
    if node.figures.status is Status.FAULTY:
        return Status.FAULTY
    return STALE if node.trouble or node.state is PointState.SILENT else node.figures.status.value


def _hub_name(link: Link) -> str:
    names = {end.interface for end in link.ends}
    return short(names.pop()) if len(names) == 1 else "shared link"


def middles_of(links: list[Link], places: dict[str, Point]) -> dict[Link, Point]:
    parallel = defaultdict(list)
    for link in links:
        parallel[tuple(sorted(end.node for end in link.ends))].append(link)
    middles = {}
    for nodes, group in parallel.items():
        xs, ys = zip(*map(places.__getitem__, nodes), strict=True)
        across, down = xs[-1] - xs[0], ys[-1] - ys[0]
        for number, link in enumerate(group):
            aside = (number - (len(group) - 1) / 2) * _APART / math.hypot(across, down)
            middles[link] = fmean(xs) - aside * down, fmean(ys) + 2 * aside * across
    return middles


def _rounded(point: Point) -> Point:
    return round(point[0], 2), round(point[1], 2)


def short(name: str) -> str:
    """Names tend to differ at their ends."""
    half = _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[: half - 1]}…{name[-half:]}"


def _node_tip(node: NodeVerdict | None) -> str:
    if node is None:
        return "not measured"
    forwarded = f"ok, {count(node.figures.sent, 'packet')} forwarded"
    return node.figures.reason or node.trouble or forwarded
