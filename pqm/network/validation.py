"""Checks a node's report whole, before any of it is judged or kept.

Its seal shows only who wrote it. Types and ranges are checked as it is decoded. Here follow its
order, its sizes, its times and its names.
"""

from collections.abc import Iterator, Sequence

from msgspec.structs import replace

from pqm.errors import InputError, Refused
from pqm.network.addresses import unpacked
from pqm.network.report import MOST_UNLISTED, NodeReport, PortReport, Tally
from pqm.network.spec import NetworkSpec
from pqm.network.topology import Port
from pqm.protocol.verdict import PointState
from pqm.sketch.samples import TimedPackets
from pqm.sketch.sketch import Sketch

_OWN_STATES = (PointState.OK, PointState.RESTARTED, PointState.OVERRUN)
_MOST_NEW_PORTS = 256  # that an agent has been told of, and its controller not yet
_BASIS_BYTES = 8


def checked(
    spec: NetworkSpec, ports: Sequence[Port], interval: int, report: NodeReport
) -> NodeReport:
    """The report without the ports that are not described. Raises Refused."""
    known = {port.interface for port in ports}
    new = {name: port for name, port in report.ports.items() if name not in known}
    try:
        _require(len(new) <= _MOST_NEW_PORTS, "it has too many ports")
        reaches = [port.reach for port in report.ports.values() if port.reach]
        on_links = (prefix for each in reaches for prefix in (*each.subnets, *each.prefixes))
        named = *report.silent_hosts, *(loop.prefix for loop in report.loops)
        for prefix in {*report.addresses, *report.subnets, *on_links, *named}:
            unpacked(prefix)
        for tally in _tallies(report):
            _check_tally(spec, interval, tally)
    except InputError as error:
        raise Refused("forged", str(error)) from None
    report = replace(report, missing=tuple(name for name in report.missing if name in known))
    if not new:
        return report
    # An edge has no tallies, and no more can have passed it than passed the router.
    most = max((t.packets for t in (report.entered, report.left) if t), default=0)
    unlisted = report.unlisted | {name: _packets(port, most) for name, port in new.items()}
    return replace(
        report,
        ports={name: port for name, port in report.ports.items() if name in known},
        unlisted=dict(sorted(unlisted.items(), key=lambda each: -each[1])[:MOST_UNLISTED]),
    )


def _packets(port: PortReport, otherwise: int) -> int:
    sides = port.arriving.wire, port.leaving.wire
    return sum(tally.packets if tally else otherwise for tally in sides)


def _tallies(report: NodeReport) -> Iterator[Tally]:
    yield from filter(None, (report.entered, report.left))
    yield from (each.tally for each in report.hashed)
    for port in report.ports.values():
        for side in (port.arriving, port.leaving):
            _require(side.state in _OWN_STATES, "a port has a state that only a judge gives")
            yield from filter(None, (side.wire, side.neighbour, side.border, *side.pairs.values()))


def _check_tally(spec: NetworkSpec, interval: int, tally: Tally) -> None:
    start, end = spec.start_ns(interval), spec.start_ns(interval + 1)
    totals = tally.totals
    _require(totals.time == end, "its totals were read at another time")
    _require(totals.packets >= tally.packets, "its totals lack the interval's packets")
    _require(tally.expiring <= tally.short_lived <= tally.packets, "its TTL counts do not add up")
    _require(len(tally.basis) in (0, _BASIS_BYTES), "its digest of addresses has the wrong size")
    slack = spec.start_ns(1)  # frames that two processors stamped may be a little out of order
    for first, last in totals.pauses:
        _require(start - slack <= first < last <= end + slack, "a pause lies outside its interval")
    for sketch in filter(None, (tally.within, tally.margin)):
        Sketch.from_bytes(sketch, spec.bins)
    if tally.timed:
        timed = TimedPackets.from_bytes(tally.timed, start)
        _require((timed.ids[1:] > timed.ids[:-1]).all(), "its timed packets are out of order")
        inside = (timed.times >= start - slack) & (timed.times <= end + slack)
        _require(inside.all(), "it timed a packet outside its interval")


def _require(holds: object, otherwise: str) -> None:
    if not holds:
        raise InputError(otherwise)
