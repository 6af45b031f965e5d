"""Where each node stands on the map. The same topology always gives the same places.

A fabric is drawn in tiers, as its designers draw it, and nodes that all share one link in a ring.
Any other network is laid out by NetworkX's springs, and each node then takes the nearest free cell
of a grid, so that no two names overlap. A shared link has a place too, under its name.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from statistics import fmean

import networkx as nx
import numpy as np

from pqm.network.topology import Topology

_WIDEST_TIER = 14  # nodes whose names fit side by side
_LARGEST_RING = 48  # nodes
_CELLS_PER_NODE = 3
_MOST_COLUMNS = 15
_SPRINGS_BELOW = 500  # nodes. From here on NetworkX's springs need SciPy, and ForceAtlas2 does not


@dataclass(frozen=True, slots=True)
class Layout:
    places: dict[str, tuple[float, float]]  # in percent of the width and the height
    columns: int
    rows: int
    tiered: bool = False


@lru_cache(maxsize=2)
def lay_out(topology: Topology) -> Layout:
    graph = nx.Graph()
    graph.add_nodes_from(topology.by_name)
    if len(graph) == 1:
        return Layout(dict.fromkeys(graph, (50.0, 40.0)), 1, 2)
    for link in topology.links:
        nodes = [end.node for end in link.ends]
        graph.add_edges_from([nodes] if len(nodes) == 2 else [(n, link.name) for n in nodes])
    hubs = [name for name in graph if name not in topology.by_name]
    if len(hubs) == 1 and graph.degree[hubs[0]] == len(topology.nodes) <= _LARGEST_RING:
        return _in_a_ring(list(topology.by_name), hubs[0])
    tiers = list(nx.bfs_layers(graph, [node.name for node in topology.nodes if node.edges]))
    order = {name: at for at, name in enumerate(graph)}
    tiers = [sorted(tier, key=order.__getitem__) for tier in tiers]
    tier_of = {name: number for number, tier in enumerate(tiers) for name in tier}
    if (
        len(tier_of) == len(graph)
        and len(tiers[0]) > 2
        and max(map(len, tiers)) <= _WIDEST_TIER
        and all(tier_of[a] != tier_of[b] for a, b in graph.edges)
    ):
        return _in_tiers(graph, tiers)
    return _on_a_grid(list(graph), _sprung(graph))


def _in_a_ring(names: list[str], hub: str) -> Layout:
    """Clockwise from the top."""
    places, across = {hub: (50.0, 48.0)}, min(44, 16 + 2 * len(names))
    for at, name in enumerate(names):
        angle = math.tau * at / len(names)
        places[name] = 50 + across * math.sin(angle), 48 - 40 * math.cos(angle)
    return Layout(places, len(names) // 2, max(6, round(len(names) * 0.45)))


def _in_tiers(graph: nx.Graph, tiers: list[list[str]]) -> Layout:
    places: dict[str, tuple[float, float]] = {}
    for number, tier in enumerate(tiers):
        if number:  # above its neighbours, so that fewer links cross
            tier.sort(key=lambda name: fmean(places[n][0] for n in graph[name] if n in places))
        y = 100 - 100 * (number + 0.5) / len(tiers)
        places |= {name: (100 * (at + 0.5) / len(tier), y) for at, name in enumerate(tier)}
    return Layout(places, max(map(len, tiers)), 2 * len(tiers) + 1, tiered=True)


def _sprung(graph: nx.Graph) -> np.ndarray:
    """With the longest axis across the page."""
    if len(graph) < _SPRINGS_BELOW:
        start = nx.spectral_layout(graph) if nx.is_connected(graph) else nx.circular_layout(graph)
        shake = np.random.default_rng(1).normal(0, 0.02, (len(graph), 2))
        start = {name: start[name] + shake[at] for at, name in enumerate(graph)}
        found = nx.spring_layout(graph, pos=start, iterations=200, seed=1)
    else:
        found = nx.forceatlas2_layout(graph, max_iter=50, seed=1)
    points = np.array([found[name] for name in graph], float)
    points -= points.mean(axis=0)
    turned: np.ndarray = points @ np.linalg.svd(points, full_matrices=False)[2].T
    return turned if turned[0, 0] <= 0 else -turned


def _on_a_grid(names: list[str], points: np.ndarray) -> Layout:
    cells = _CELLS_PER_NODE * len(names)
    columns = min(math.ceil(math.sqrt(1.5 * cells)), max(_MOST_COLUMNS, math.isqrt(cells) * 3 // 4))
    rows = math.ceil(cells / columns)
    if len(names) < _MOST_COLUMNS:
        columns, rows = columns | 1, rows | 1  # so that there is a middle
    size = np.ptp(points, axis=0)
    wanted = (points - points.min(axis=0)) / np.maximum(size, 1e-9)
    wanted[:, size < size.max() / 20] = 0.5  # a chain stays straight
    grid = np.array([(x, y) for y in range(rows) for x in range(columns)], float)
    taken, places = np.zeros(len(grid), bool), {}
    for at in np.argsort(np.abs(wanted - 0.5).sum(axis=1), kind="stable"):
        distances = np.square(grid - wanted[at] * (columns - 1, rows - 1)).sum(axis=1)
        taken[cell := np.where(taken, np.inf, distances).argmin()] = True
        x, y = 100 * (grid[cell] + 0.5) / (columns, rows)
        places[names[at]] = float(x), float(y)
    return Layout(places, columns, rows)
