"""What a large network costs its controller, and an agent."""

import asyncio
import contextlib
import os
import random
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import replace

from benchmarks.table import Row, cpu_seconds
from pqm.config.mqtt import report_topic
from pqm.network import addresses
from pqm.network.keys import channel_keys
from pqm.network.messages import NodeStatus, seal_message
from pqm.network.report import NodeReport, PortReport, Side, Tally, seal_node_report
from pqm.packets.records import RECORD
from pqm.protocol.verdict import PointState
from pqm.sketch.sketch import Sketch
from pqm_mqtt import connect
from router_agent.settings import load_settings
from sim.loopback import Loopback
from sim.monitor import Layout, Monitor
from sim.supervisor import Supervisor
from tests.support.network_lab import NetworkLab


def scale(quick: bool) -> Iterator[Row]:
    """A real controller and its broker get sealed reports over one connection for each router.

    All wires carry one recorded pair of tallies, each with its counters in another order.
    """
    routers, intervals = (50, 2) if quick else (500, 4)
    chance, names = random.Random(1), [f"r{n}" for n in range(routers)]
    pairs = [
        (names[n], names[(n + step) % routers]) for n in range(routers) for step in (1, 2, 7, 19)
    ]
    nodes = {n: {"address": f"198.18.{at // 250}.{at % 250 + 1}"} for at, n in enumerate(names)}
    for name in chance.sample(names, routers // 5):
        nodes[name]["edges"] = "lan"
    links = [{"ends": [f"{a}:{b}", f"{b}:{a}"]} for a, b in pairs]
    with Supervisor() as supervisor:
        monitor = Monitor(supervisor, Loopback(supervisor).free_tcp_address(), None)
        monitor.start_controller(Layout(nodes, [], links=links), {"interval": 10})
        monitor.wait_for_controller()
        folders = supervisor.folder / "nodes"
        agents = {name: load_settings(folders / name / "agent.toml") for name in names}
        reports, pid = _reports(agents, nodes), supervisor.children["controller"].pid
        costs, size, last = asyncio.run(_publish(agents, reports, monitor, pid, intervals))
        peak = int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0]) / 1e6
    what = f"{routers} routers and {len(pairs):,} links"
    yield (
        f"Controller's CPU for an interval of {what}",
        f"{max(costs[1:]):.1f} s",
        "",
        "under 10 s",
        max(costs[1:]) < 10,
    )
    yield "Its peak memory", f"{peak:.2f} GB", "", "under 1 GB", peak < 1
    yield "A report of 8 links", f"{size / 1000:.0f} kB", "", "", None
    yield "The verdict", last, "", "ok", last == "ok"


def _reports(agents: dict[str, Any], nodes: dict[str, Any]) -> dict[str, NodeReport]:
    lab, taken = NetworkLab("ab", "ab", interval=10).send("a", "b", 10_000, 1000), {}
    lab.delay = 0.02
    lab.lies = {name: lambda report, name=name: taken.update({name: report}) for name in "ab"}
    lab.run(4)
    recorded = taken["a"].ports["to-b"].leaving.wire, taken["b"].ports["to-a"].arriving.wire
    signature = taken["a"].ports["to-b"].signature
    own = {name: addresses.packed(node["address"]) for name, node in nodes.items()}
    inner = addresses.digest(own[name] for name, node in nodes.items() if "edges" not in node)

    def tally(got: bool, *key: object, basis: bytes | None = None) -> Tally:
        real, turn = recorded[got], random.Random(str(key)).randrange(1 << 30)
        within, margin = (
            Sketch.of(np.roll(Sketch.from_bytes(data).counters, turn), bytes(4)).to_bytes()
            for data in (real.within, real.margin)
        )
        turned = replace(real, within=within, margin=margin)
        return turned if basis is None else replace(turned, flows=b"", basis=basis)

    def side(node: str, port: Any, got: bool) -> Side:
        if not port.peers:
            return Side(PointState.OK)
        ends = (node, port.peers[0].node)[:: -1 if got else 1]
        theirs = addresses.digest([own[port.checks]]) if port.checks else None
        around = tally(got, node, port, basis=theirs) if theirs else None
        border = tally(got, node, port, 1, basis=inner) if port.border else None
        return Side(PointState.OK, 0, tally(got, ends), around, border)

    return {
        name: replace(
            taken["a"],
            ports={
                p.interface: PortReport(False, side(name, p, True), side(name, p, False), signature)
                for p in each.config.network.ports
            },
            settings=each.config.network.spec.fingerprint,
            entered=tally(False, name),
            left=tally(True, name),
            addresses=(own[name],),
            subnets=(),
        )
        for name, each in agents.items()
    }


async def _publish(
    agents: dict[str, Any],
    reports: dict[str, NodeReport],
    monitor: Monitor,
    pid: int,
    intervals: int,
) -> tuple[list[float], int, str]:
    def cpu() -> float:
        fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    costs, first = [], int(time.time() / 10) - intervals
    async with contextlib.AsyncExitStack() as stack:
        opening = {name: connect(each.login, lambda *_: None, 300) for name, each in agents.items()}
        clients = {name: await stack.enter_async_context(each) for name, each in opening.items()}
        for interval in range(first, first + intervals):
            before = cpu()
            for name, each in agents.items():
                spec, keys = (
                    each.config.network.spec,
                    channel_keys({1: each.keys.network.keys[1].own})[1],
                )
                sealed = seal_node_report(spec, name, keys, 1, interval, reports[name])
                status = seal_message(
                    spec.channel(name), keys, 1, NodeStatus(interval, time.time(), first, b"")
                )
                for message in (sealed, status):
                    await clients[name].publish(report_topic(spec.channel(name)), message, qos=1)
            verdict = await asyncio.to_thread(next, monitor.verdicts(600))
            costs.append(cpu() - before)
    return costs, len(sealed), "ok" if verdict["verdict"] == "ok" else verdict["reason"]


def agent(quick: bool) -> Iterator[Row]:
    """Only the list of the routers' addresses grows with the network, at a node with edges."""
    records = np.zeros(4096, RECORD)
    records["version"], known = (
        4,
        [addresses.packed(f"198.{18 + n % 2}.{n // 250}.{n % 250}") for n in range(5000)],
    )
    records["dst"] = np.frombuffer(
        b"".join(random.randbytes(4) + bytes(12) for _ in records), "V16"
    )
    for size in (5, 5000):
        routers = addresses.AddressSet(known[:size])
        cost = cpu_seconds(lambda: routers.holds(records, "dst"), 200) / len(records)  # noqa: B023
        yield (
            f"Testing a packet against {size:,} routers' addresses",
            f"{cost * 1e9:.1f} ns",
            "",
            "",
            None,
        )
