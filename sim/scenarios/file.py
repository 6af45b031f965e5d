"""Scenarios as TOML. docs/reference/simulator.md lists the keys."""

from dataclasses import replace
from pathlib import Path

from pqm.config import names
from pqm.config.parse import values
from pqm.config.parse.lenient_toml import read_document
from pqm.config.parse.table import Readers, Table
from pqm.errors import InputError
from sim.scenarios.faults import Fault, parse_fault
from sim.scenarios.network import Demand, Detour, NetworkFault, NetworkScenario, Pair
from sim.scenarios.scenario import MAX_FLOWS, MAX_RATE, RouteChange, Scenario, Traffic

VERSION = 1

_TOP: Readers = {"interval": values.seconds, "duration": values.seconds}
_TIMES: Readers = {"start": values.seconds, "end": values.seconds}
_LOAD: Readers = {"flows": values.whole(1, MAX_FLOWS), "rate": values.whole(1, MAX_RATE)}
_SECTIONS = ("paths", "links", "traffic", "faults", "reroutes", names.KEY)


def load_scenario(file: Path) -> Scenario:
    top = Table(file, "", read_document(file), ("version", *_TOP, *_SECTIONS))
    if (version := top.get("version", values.text)) not in (None, str(VERSION)):
        raise top.error("version", f"{version!r} is unknown. This pqm reads version {VERSION}")
    paths = _paths(top)
    links = tuple(table.need("ends", _pair) for table in top.tables("links", ("ends",)))
    routers = {node for link in links for node in link}
    traffic, demands = [], []
    for table in top.tables("traffic", ("name", "path", "pcap", "from", "to", *_LOAD)):
        if "from" in table or "to" in table:
            demands.append(_demand(table))
        else:
            traffic.append(_traffic(table))
    faults, network_faults = [], []
    for table in top.tables("faults", ("fault", "path", "to", "rule", *_TIMES)):
        fault, to = _fault(table), table.get("to", values.name) or ""
        if to or fault.node in routers or not paths:
            network_faults.append(NetworkFault(fault, to))
        else:
            faults.append(fault)
    moves = top.tables("reroutes", ("traffic", "to", "avoid", *_TIMES))
    reroutes = [_reroute(table) for table in moves if "avoid" not in table]
    detours = [Detour(t.need("avoid", _pair), **t.given(_TIMES)) for t in moves if "avoid" in t]
    settings = top.given(_TOP)
    settings[names.KEY] = names.read(top)
    traffic = traffic or [Traffic(path, path) for path in paths]
    try:
        if links or demands or network_faults or detours:
            parts = tuple(demands), tuple(network_faults), tuple(detours)
            settings["network"] = NetworkScenario(links, *parts)
        return Scenario(paths, tuple(traffic), tuple(faults), tuple(reroutes), **settings)
    except InputError as error:
        raise top.error("", str(error)) from None


def _paths(top: Table) -> dict[str, tuple[str, ...]]:
    paths = {}
    for table in top.tables("paths", ("name", "points")):
        name = table.need("name", values.name)
        if name in paths:
            raise table.error("name", f"two paths are named {name!r}")
        paths[name] = table.need("points", values.list_of(values.name))
    return paths


def _traffic(table: Table) -> Traffic:
    path, pcap = table.need("path", values.name), table.get("pcap", values.file)
    name = table.get("name", values.name) or path
    return Traffic(name, path, pcap=pcap and table.file.parent / pcap, **table.given(_LOAD))


def _pair(value: object) -> Pair:
    match values.list_of(values.name)(value):
        case (one, other):
            return one, other
    raise InputError('must be two nodes, such as ["leaf1", "spine1"]')


def _demand(table: Table) -> Demand:
    for key in ("path", "pcap"):
        if key in table:
            raise table.error(key, "is for a path's traffic, and `from` and `to` for a network's")
    return Demand(
        table.need("from", values.name), table.need("to", values.name), **table.given(_LOAD)
    )


def _fault(table: Table) -> Fault:
    fault = table.need("fault", lambda value: parse_fault(values.text(value)))
    fault = table.get("rule", lambda value: replace(fault, rule=values.text(value))) or fault
    return replace(fault, **table.given({"path": values.name, **_TIMES}))


def _reroute(table: Table) -> RouteChange:
    traffic, path = table.need("traffic", values.name), table.need("to", values.name)
    return RouteChange(traffic, path, **table.given(_TIMES))
