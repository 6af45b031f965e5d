"""One [[paths]] entry of a description, unfolded into the points of one or both directions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from pqm.config import common
from pqm.config.agent import (
    ARRIVING,
    CAPTURE_SETTINGS,
    POINT_SETTINGS,
    UNIX,
    AgentPath,
    default_direction,
)
from pqm.config.parse import values
from pqm.config.parse.address import Address, address
from pqm.config.parse.table import Readers, Table, suggestion

Route = tuple[AgentPath, ...]

PATH_DEFAULTS: Readers = {**common.SPEC_SETTINGS, **CAPTURE_SETTINGS}
PATH_KEYS = ("name", "points", "reverse", "marker_to", *PATH_DEFAULTS)

_VIEW: Readers = {key: CAPTURE_SETTINGS[key] for key in ("src", "dst", "tunnels", "tap")}
_ONE_WAY_KEYS = (*POINT_SETTINGS, *_VIEW, "address")
_POINT_KEYS = ("node", "in", "out", "reverse", *_ONE_WAY_KEYS)


@dataclass(frozen=True, slots=True)
class _Stop:
    """A point as one direction sees it."""

    node: str
    address: Address
    table: Table
    overrides: Table  # where this direction's `interface` and `direction` stand
    sides: tuple[str, str]  # the keys that name the arriving and the leaving interface
    view: Mapping[str, Any]


def read_routes(
    table: Table, defaults: Mapping[str, Any], nodes: Mapping[str, Address]
) -> list[Route]:
    settings = {**defaults, **table.given(PATH_DEFAULTS)}
    stops = [_stop(point, settings, nodes) for point in table.tables("points", _POINT_KEYS)]
    if len(stops) < 2:
        raise table.error("points", 'list at least 2, each like {node = "r1", out = "eth1"}')
    name = table.get("name", values.name)
    routes = [_route(table, name, settings, stops)]
    if table.holds_table("reverse"):
        back = table.table("reverse", ("name", "marker_to"))
    elif table.get("reverse", values.flag):
        back = Table(table.file, "", {}, ())
    else:
        return routes
    name = back.get("name", values.name) or (name and f"{name[: values.MAX_NAME - 8]}-reverse")
    return [*routes, _route(back, name, settings, [_turned(stop) for stop in reversed(stops)])]


def _stop(table: Table, settings: Mapping[str, Any], nodes: Mapping[str, Address]) -> _Stop:
    node = table.need("node", values.name)
    if node not in nodes:
        raise table.error("node", f"{node!r} is not under [nodes]. {suggestion(node, nodes)}")
    table.table("reverse", _ONE_WAY_KEYS)  # a slip there is an error even while it is unused
    view = {key: settings[key] for key in CAPTURE_SETTINGS if key in settings} | table.given(_VIEW)
    own = table.get("address", address(nodes[node].port)) or nodes[node]
    return _Stop(node, own, table, table, ("in", "out"), view)


def _turned(stop: _Stop) -> _Stop:
    overrides = stop.table.table("reverse", _ONE_WAY_KEYS)
    swapped = {"src": stop.view.get("dst", ()), "dst": stop.view.get("src", ())}
    return replace(
        stop,
        address=overrides.get("address", address(stop.address.port)) or stop.address,
        overrides=overrides,
        sides=("out", "in"),
        view={**stop.view, **swapped, **overrides.given(_VIEW)},
    )


def _route(
    table: Table, name: str | None, settings: Mapping[str, Any], stops: Sequence[_Stop]
) -> Route:
    points = tuple(stop.node for stop in stops)
    name = name or f"{points[0]}-{points[-1]}"[: values.MAX_NAME].strip()
    chosen = {key: settings[key] for key in common.SPEC_SETTINGS if key in settings}
    spec = common.make_spec(table, name, points, chosen)
    marker_to = table.get("marker_to", address(stops[-1].address.port)) or stops[-1].address
    return tuple(
        AgentPath(
            spec,
            hop,
            *_capture_place(stop, hop),
            **stop.view,
            upstream=stops[hop - 1].address if hop else None,
            downstream=stops[hop + 1].address if hop + 1 < len(stops) else None,
            marker_to=None if hop else marker_to,
        )
        for hop, stop in enumerate(stops)
    )


def _capture_place(stop: _Stop, hop: int) -> tuple[str, str]:
    given = stop.overrides.given(POINT_SETTINGS)
    direction = given.get("direction", default_direction(hop))
    side = stop.sides[0 if direction == ARRIVING else 1]
    interface = given.get("interface") or stop.table.get(side, values.text)
    if not interface:
        way = "the reverse direction" if stop.overrides is not stop.table else "the path"
        raise stop.table.error(
            "", f"{way} is captured {direction} at {stop.node!r}. Name that interface with {side!r}"
        )
    if not interface.lower().startswith(UNIX) and len(interface.encode()) > 127:
        raise stop.table.error(side, "is too long for an interface's name")
    return interface, direction
