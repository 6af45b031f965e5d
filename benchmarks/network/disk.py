"""How much disk a network's history takes."""

import random
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from benchmarks.table import Row
from controller.history.network_store import NetworkHistory
from controller.history.store import History
from pqm.config.network import NetworkConfig
from pqm.delay import Delay
from pqm.network.spec import NetworkSpec
from pqm.network.topology import End, Link, Node, Topology
from pqm.network.verdict import NetworkVerdict, NodeVerdict, WireVerdict
from pqm.protocol.verdict import LinkVerdict, PointState, Status

_INTERVAL, _IN_AN_HOUR, _FIRST = 10, 360, 169_999_920  # the first interval starts an hour
_RINGS = {4: (1,), 20: (1, 3), 100: (1, 2, 7, 19)}  # routers, and how far on their neighbours are
_REASON = "all routers and wires are within their thresholds"


def disk(quick: bool) -> Iterator[Row]:
    """Stores three hours of healthy verdicts with random figures in SQLite.

    The first hour fills the rows of single intervals, which are kept for no longer. So only the
    growth after it is scaled to 30 days.
    """
    for routers, steps in list(_RINGS.items())[: 1 if quick else None]:
        topology = _ring(routers, steps)
        first, _, third = _hourly_sizes(topology, 3)
        total = first + (third - first) / 2 * 24 * 30
        what = f"30 days' history of {routers} routers and {len(topology.links)} links"
        yield what, f"{total / 1e6:,.0f} MB", "", "", None


def _ring(routers: int, steps: tuple[int, ...]) -> Topology:
    links = (
        Link((End(f"r{n}", f"to{step}"), End(f"r{(n + step) % routers}", f"from{step}")))
        for n in range(routers)
        for step in steps
    )
    return Topology(tuple(Node(f"r{n}", ("lan",)) for n in range(routers)), tuple(links))


def _hourly_sizes(topology: Topology, hours: int) -> Iterator[int]:
    chance = random.Random(1)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "history.db")
        with closing(History(str(file))) as history:
            network = NetworkHistory(history)
            config = NetworkConfig(NetworkSpec(interval=_INTERVAL), topology)
            network.register(config, _FIRST * _INTERVAL)
            for number in range(1, hours * _IN_AN_HOUR + 1):
                verdict = _verdict(topology, _FIRST + number, chance)
                network.store(verdict, [], b"", verdict.ended)
                if number % _IN_AN_HOUR == 0:
                    yield _bytes_in_use(file)


def _verdict(topology: Topology, interval: int, chance: random.Random) -> NetworkVerdict:
    def figures(near: str, far: str) -> LinkVerdict:
        sent, missing = chance.randrange(50_000, 150_000), chance.randrange(5)
        delay = Delay(*(chance.random() * most for most in (1, 3, 1, 9)))
        return LinkVerdict(
            near, far, Status.OK, None, True, sent, missing, threshold=sent // 150, delay=delay
        )

    wires = tuple(WireVerdict(w, figures(w.nodes[0], w.nodes[-1])) for w in topology.wires)
    nodes = tuple(
        NodeVerdict(n.name, PointState.OK, figures(n.name, n.name)) for n in topology.nodes
    )
    ended = interval * _INTERVAL
    return NetworkVerdict(interval, ended, Status.OK, _REASON, wires, nodes, figures("", ""))


def _bytes_in_use(file: Path) -> int:
    with closing(sqlite3.connect(file)) as database:
        pages, free, size = (
            database.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("page_count", "freelist_count", "page_size")
        )
    return int((pages - free) * size)
