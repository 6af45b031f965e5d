"""Which of the wires' signatures to keep, to say later where and when traffic was seen."""

from collections.abc import Mapping

from pqm.flows.changes.sightings import Sighting, is_worth_keeping
from pqm.flows.changes.signature import Signature
from pqm.network.report import NodeReport, PortReport
from pqm.network.topology import Wire

# Storing one takes about a millisecond. The rest of a large network's wait for the next intervals.
MOST_AT_ONCE = 400


class WireSightings:
    """Give it each interval once, in order."""

    def __init__(self, wires: list[Wire], interval: float) -> None:
        self._wires, self._interval = {wire.name: wire for wire in wires}, interval
        self._before: dict[str, Signature] = {}
        self._kept: dict[str, Sighting] = {}

    def observe(self, reports: Mapping[str, NodeReport], ended: float) -> list[Sighting]:
        found = []
        for name, wire in self._wires.items():
            if (signature := _signature(wire, reports)) is None:
                continue
            before, self._before[name] = self._before.get(name, signature), signature
            now = Sighting(name, signature, ended, self._interval)
            if is_worth_keeping(now, signature.same_flows(before), self._kept.get(name)):
                found.append(now)
        found.sort(key=lambda each: last.ended if (last := self._kept.get(each.place)) else 0.0)
        self._kept |= {each.place: each for each in found[:MOST_AT_ONCE]}
        return found[:MOST_AT_ONCE]


def _signature(wire: Wire, reports: Mapping[str, NodeReport]) -> Signature | None:
    """Where several ends send on one wire, that of the busiest."""
    ports = (reports[node].ports.get(name) for node, name in wire.senders if node in reports)
    busiest = max(filter(None, ports), key=_sent, default=None)
    return Signature.reported(busiest.signature) if busiest else None


def _sent(port: PortReport) -> int:
    return port.leaving.wire.packets if port.leaving.wire else 0
