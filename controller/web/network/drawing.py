"""The map's geometry and words. Each half of a link is the wire that leaves by that end."""

import math
from collections import defaultdict
from dataclasses import dataclass
from statistics import fmean

from controller.history.model.path_status import STALE, WAITING
from controller.history.network_reader import NetworkStatus
from controller.web.network.layout import lay_out
from pqm.formatting import count
from pqm.judging.place import Place
from pqm.network.topology import Link
from pqm.network.verdict import NodeVerdict, WireVerdict
from pqm.protocol.verdict import PointState, Status

Point = tuple[float, float]

_ROW_PIXELS, _DENSE_ROW_PIXELS = 64, 40
_THINNEST, _THICKEST, _THICKEST_DENSE = 1.2, 8.0, 4.0  # pixels
_PHONE_COLUMNS = 5  # with more, a phone shows only the names that matter
_DENSE_NODES = 30
_LONGEST_NAME = 14
_APART = 3.0  # percent of the map, between the middles of parallel links
_ON_TOP = (Status.OK, WAITING, Status.INCONCLUSIVE, STALE, Status.FAULTY)


@dataclass(frozen=True, slots=True)
class Stroke:
    place: str
    start: Point
    end: Point
    width: float
    shade: str
    tip: str
    down: bool


@dataclass(frozen=True, slots=True)
class Dot:
    place: str
    name: str
    at: Point
    shade: str
    tip: str
    edge: bool


@dataclass(frozen=True, slots=True)
class Map:
    strokes: list[Stroke]
    dots: list[Dot]
    height: int  # pixels
    dense: bool
    crowded: bool  # on a phone


def draw(network: NetworkStatus) -> Map:
    state = network.state
    layout, wires, nodes = lay_out(state.topology), network.wires, network.nodes
    dense = len(state.nodes) > _DENSE_NODES
    most = max((wire.bytes for wire in wires.values()), default=0) or 1
    thickest = _THICKEST_DENSE if dense else _THICKEST
    strokes = []
    for link, middle in _middles(state.links, layout.places).items():
        for wire in link.wires:
            seen = wires.get(wire.name)
            load = math.sqrt(seen.bytes / most) if seen else 0
            width = round(_THINNEST + (thickest - _THINNEST) * load, 1)
            shade = seen.figures.status.value if seen else WAITING
            tip = f"{wire.name}\n{_wire_tip(seen, state.interval)}"
            for end in wire.senders:
                ends = _rounded(layout.places[end.node]), _rounded(middle)
                strokes.append(
                    Stroke(wire.name, *ends, width, shade, tip, bool(seen and seen.down))
                )
    dots = [
        Dot(
            Place.router(node.name).key,
            _short(node.name),
            _rounded(layout.places[node.name]),
            node_shade(nodes.get(node.name)),
            f"{node.name}\n{_node_tip(nodes.get(node.name))}",
            bool(node.edges),
        )
        for node in state.nodes
    ]
    return Map(
        sorted(strokes, key=lambda stroke: _ON_TOP.index(stroke.shade)),
        sorted(dots, key=lambda dot: _ON_TOP.index(dot.shade)),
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


def bit_rate(octets: float, seconds: float) -> str:
    rate = 8 * octets / seconds
    for unit in "bit/s", "kbit/s", "Mbit/s":
        if rate < 999.5:
            return f"{rate:.3g} {unit}"
        rate /= 1000
    return f"{rate:,.1f} Gbit/s"


def _middles(links: tuple[Link, ...], places: dict[str, Point]) -> dict[Link, Point]:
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


def _short(name: str) -> str:
    """Names tend to differ at their ends."""
    half = _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[: half - 1]}…{name[-half:]}"


def _wire_tip(wire: WireVerdict | None, interval: float) -> str:
    if wire is None:
        return "not measured"
    return wire.figures.reason or f"ok, {bit_rate(wire.bytes, interval)}"


def _node_tip(node: NodeVerdict | None) -> str:
    if node is None:
        return "not measured"
    forwarded = f"ok, {count(node.figures.sent, 'packet')} forwarded"
    return node.figures.reason or node.trouble or forwarded
