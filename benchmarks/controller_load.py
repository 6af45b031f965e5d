"""The load that controller_scale.py puts on controllers, and how it reads their cost."""

import os
import time
from collections.abc import Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from pqm.config import mqtt
from pqm.config.agent import load_agent
from pqm.config.keyfile import load_keys
from pqm.flows.changes.sightings import BEAT_SECONDS
from pqm.protocol.keys import PathKeys
from pqm.protocol.spec import PathSpec
from tests.support.controllers import Site
from tests.support.reports import Traffic
from tests.support.services import wait_for

INTERVAL = 10.0
SOURCES = 10
TRAFFIC = Traffic(packets=2000, flows=1000)

Messages = list[bytes]  # of one path and interval, by hop: the report, and then the statuses


@dataclass(frozen=True)
class PathLoad:
    spec: PathSpec
    keys: PathKeys
    intervals: list[Messages]  # from interval 1 on


def is_lossy(name: str) -> bool:
    return name.endswith("99")


def site_of(folder: Path, paths: int, port: int) -> Site:
    names = [f"path{number}" for number in range(paths)]
    nodes = {name: f"source{number % SOURCES}" for number, name in enumerate(names)}
    return Site(folder, names, points=5, sources=nodes, broker={"url": f"mqtt://127.0.0.1:{port}"})


def make_load(site: Site, intervals: int) -> list[PathLoad]:
    """On every core, before anything is measured."""
    keyed = []
    for node in sorted(set(site.sources.values())):
        config = load_agent(site.out / node / "agent.toml")
        keys = load_keys(config)
        keyed += [(path.spec, *keys.keyring(path.spec).values()) for path in config.paths]
    specs, path_keys = zip(*keyed, strict=True)
    with ProcessPoolExecutor() as pool:
        return list(pool.map(path_load, specs, path_keys, [intervals] * len(specs), chunksize=10))


def path_load(spec: PathSpec, keys: PathKeys, intervals: int) -> PathLoad:
    link = 2 if is_lossy(spec.name) else None
    # Signatures are stored in one interval of thirty, which must not be the one that is measured.
    start = (time.time() - INTERVAL * intervals) // BEAT_SECONDS * BEAT_SECONDS
    made = [
        TRAFFIC.messages(spec, keys, n, lossy_link=link, ended=start + n * INTERVAL)
        for n in range(1, intervals + 1)
    ]
    return PathLoad(spec, keys, made)


class Agents:
    """Each node's connection to the broker. Every message is published once only."""

    def __init__(self, site: Site, load: Sequence[PathLoad]) -> None:
        self._load = load
        nodes = {node for path in load for node in path.spec.points}
        self._nodes = {node: site.source(node) for node in nodes}
        wait_for(lambda: all(n.subscribed.is_set() for n in self._nodes.values()), "the broker")

    def drain(self, intervals: Sequence[int]) -> float:
        """Sends them as after an outage, and gives the reports that were stored in a second."""
        started = time.monotonic()
        for interval in intervals:
            for first in range(0, len(self._load), 500):  # Mosquitto queues 1,000 for a client
                for path in self._load[first : first + 500]:
                    self._publish(path, interval, [0])
                self._receipts(self._load[first : first + 500], interval)
        return len(intervals) * len(self._load) / (time.monotonic() - started)

    def pace(self, interval: int, statuses: bool) -> list[float]:
        """Spreads an interval's messages over its length. Gives the waits for receipts."""
        started, sent = time.monotonic(), []
        for number, path in enumerate(self._load):
            time.sleep(max(0.0, started + number * INTERVAL / len(self._load) - time.monotonic()))
            self._publish(path, interval, reversed(range(len(path.spec.points) if statuses else 1)))
            sent.append(time.monotonic())
        came = self._receipts(self._load, interval)
        return [end - start for start, end in zip(sent, came, strict=True)]

    def close(self) -> None:
        for node in self._nodes.values():
            node.client.disconnect()

    def _publish(self, path: PathLoad, interval: int, hops: Iterable[int]) -> None:
        for hop in hops:
            topic, data = mqtt.report_topic(path.spec, hop), path.intervals[interval - 1][hop]
            self._nodes[path.spec.points[hop]].client.publish(topic, data, qos=int(hop == 0))

    def _receipts(self, load: Sequence[PathLoad], interval: int) -> list[float]:
        times = []
        for path in load:
            receipts, key = self._nodes[path.spec.points[0]].receipts, (path.spec.name, 1, interval)
            wait_for(lambda r=receipts, k=key: k in r, "a receipt", 120)
            times.append(receipts[key])
        return times


def family_cpu_seconds(pid: int) -> float:
    """With its children's, since PostgreSQL has one for each connection."""
    try:
        fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    except OSError:
        return 0.0  # it has just ended, and its parent has its time
    own = sum(map(int, fields[11:15])) / os.sysconf("SC_CLK_TCK")
    return own + sum(map(family_cpu_seconds, _children(pid)))


def peak_megabytes(pid: int) -> float:
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


def _children(pid: int) -> list[int]:
    found = []
    for stat in Path("/proc").glob("[0-9]*/stat"):
        try:
            if int(stat.read_text().rpartition(")")[2].split()[1]) == pid:
                found.append(int(stat.parent.name))
        except OSError:
            continue
    return found
