"""One [[paths]] entry of a description, unfolded into the points of one or both directions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from pqm.config import common
from pqm.config.agent import (
    ARRIVING,
    CAPTURE_SETTINGS,
    POINT_SETTINGS,
    AgentPath,
    default_direction,
    stream_socket,
)
from pqm.config.parse import values
from pqm.config.parse.address import Address, address
from pqm.config.parse.table import Readers, Table, suggestion

AgentPaths = tuple[AgentPath, ...]  # one direction of a path, as each of its agents sees it

PATH_DEFAULTS: Readers = {**common.SPEC_SETTINGS, **CAPTURE_SETTINGS}
PATH_KEYS = ("name", "points", "reverse", "marker_to", *PATH_DEFAULTS)

# A config that lacks these is from an earlier release, and keeps to what that did.
NEW_DEFAULTS = {"findings": True, "max_delay": 0.1}
_VIEW: Readers = {key: CAPTURE_SETTINGS[key] for key in ("src", "dst", "tunnels", "tap")}
_ONE_WAY_KEYS = (*POINT_SETTINGS, *_VIEW, "address")
_POINT_KEYS = ("node", "in", "out", "reverse", *_ONE_WAY_KEYS)


@dataclass(frozen=True, slots=True)
class _Point:
    """A point as one direction sees it."""

    node: str
    address: Address
    table: Table
    overrides: Table  # where this direction's `interface` and `direction` stand
    sides: tuple[str, str]  # the keys that name the arriving and the leaving interface
    view: Mapping[str, Any]


def read_directions(
    table: Table, defaults: Mapping[str, Any], nodes: Mapping[str, Address]
) -> list[AgentPaths]:
    settings = {**NEW_DEFAULTS, **defaults, **table.given(PATH_DEFAULTS)}
    hops = [_point(point, settings, nodes) for point in table.tables("points", _POINT_KEYS)]
    if len(hops) < 2:
        raise table.error("points", 'list at least 2, each like {node = "r1", out = "eth1"}')
    name = table.get("name", values.name)
    directions = [_direction(table, name, settings, hops)]
    if table.holds_table("reverse"):
        back = table.table("reverse", ("name", "marker_to"))
    elif table.get("reverse", values.flag):
        back = Table(table.file, "", {}, ())
    else:
        return directions
    name = back.get("name", values.name) or (name and f"{name[: values.MAX_NAME - 8]}-reverse")
    return [
        *directions,
        _direction(back, name, settings, [_turned(point) for point in reversed(hops)]),
    ]


def _point(table: Table, settings: Mapping[str, Any], nodes: Mapping[str, Address]) -> _Point:
    node = table.need("node", values.name)
    if node not in nodes:
        raise table.error("node", f"{node!r} is not under [nodes]. {suggestion(node, nodes)}")
    table.table("reverse", _ONE_WAY_KEYS)  # a mistake there is an error even while it is unused
    view = {key: settings[key] for key in CAPTURE_SETTINGS if key in settings} | table.given(_VIEW)
    own = table.get("address", address(nodes[node].port)) or nodes[node]
    return _Point(node, own, table, table, ("in", "out"), view)


def _turned(point: _Point) -> _Point:
    overrides = point.table.table("reverse", _ONE_WAY_KEYS)
    swapped = {"src": point.view.get("dst", ()), "dst": point.view.get("src", ())}
    return replace(
        point,
        address=overrides.get("address", address(point.address.port)) or point.address,
        overrides=overrides,
        sides=("out", "in"),
        view={**point.view, **swapped, **overrides.given(_VIEW)},
    )


def _direction(
    table: Table, name: str | None, settings: Mapping[str, Any], hops: Sequence[_Point]
) -> AgentPaths:
    points = tuple(point.node for point in hops)
    name = name or f"{points[0]}-{points[-1]}"[: values.MAX_NAME].strip()
    chosen = {key: settings[key] for key in common.SPEC_SETTINGS if key in settings}
    spec = common.make_spec(table, name, points, chosen)
    marker_to = table.get("marker_to", address(hops[-1].address.port)) or hops[-1].address
    return tuple(
        AgentPath(
            spec,
            hop,
            *_capture_place(point, hop),
            **point.view,
            upstream=hops[hop - 1].address if hop else None,
            downstream=hops[hop + 1].address if hop + 1 < len(hops) else None,
            marker_to=marker_to if hop + 1 < len(hops) else None,
            address=point.address,
        )
        for hop, point in enumerate(hops)
    )


def _capture_place(point: _Point, hop: int) -> tuple[str, str]:
    given = point.overrides.given(POINT_SETTINGS)
    direction = given.get("direction", default_direction(hop))
    side = point.sides[0 if direction == ARRIVING else 1]
    interface = given.get("interface") or point.table.get(side, values.text)
    if not interface:
        way = "the reverse direction" if point.overrides is not point.table else "the path"
        raise point.table.error(
            "",
            f"{way} is captured {direction} at {point.node!r}. Name that interface with {side!r}",
        )
    if stream_socket(interface) is None and len(interface.encode()) > 127:
        raise point.table.error(side, "is too long for an interface's name")
    return interface, direction
