"""From one interval's recordings of all a node's interfaces to its report."""

import secrets
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

from msgspec.structs import replace

from pqm.network.recording import nat
from pqm.network.recording.counter import Counter
from pqm.network.recording.moves import MoveWatch
from pqm.network.recording.naming import ROUTER, FlowMemory, largest_names
from pqm.network.recording.port import (
    BORDER,
    NEIGHBOUR,
    OWN,
    TRANSIT,
    PortRecording,
    checked_addresses,
)
from pqm.network.report import MOST_ADDRESSES, NodeReport, PortReport, Side, Tally
from pqm.network.spec import NetworkSpec
from pqm.network.topology import Port
from pqm.protocol.totals import Totals
from pqm.protocol.verdict import PointState

Recordings: TypeAlias = Mapping[tuple[str, bool], PortRecording]  # by interface, and if leaving

_EPOCHS = 1 << 53


@dataclass(frozen=True, slots=True)
class RouterState:
    """What the agent saw of its router during an interval."""

    addresses: tuple[bytes, ...] = ()
    subnets: tuple[bytes, ...] = ()
    readdressed: bool = False  # its addresses changed, so it may have taken own packets for transit
    down: frozenset[str] = frozenset()  # at any time
    stayed_down: frozenset[str] = frozenset()  # all the time, so they passed nothing unseen
    unlisted: dict[str, int] = field(default_factory=dict)


class NodeReporter:
    """Give it each interval once, in order."""

    def __init__(self, spec: NetworkSpec, ports: tuple[Port, ...], translates: bool) -> None:
        self.flows = FlowMemory(spec)
        self._spec, self._ports, self._translates = spec, ports, translates
        self._moves = MoveWatch([port.interface for port in ports if port.peers])
        self._totals: dict[object, tuple[int, int, int]] = {}  # epoch, packets, latest interval
        self._interval = 0

    def report(self, recordings: Recordings, router: RouterState) -> NodeReport:
        for (interface, _), recording in recordings.items():
            self._interval = recording.interval
            if interface in router.stayed_down:
                recording.state = PointState.OK
        wires = {
            place: Counter.sum(recording.counters[name] for name in (TRANSIT, OWN))
            for place, recording in recordings.items()
        }
        ports = {}
        for port in self._ports:
            places = (port.interface, False), (port.interface, True)
            arriving, leaving = (self._side(port, at, recordings[at], wires[at]) for at in places)
            signature = wires[port.interface, True].signature() if leaving.wire else None
            down = port.interface in router.down
            ports[port.interface] = PortReport(down, arriving, leaving, signature)
        entered, left, to_it, from_it = (
            Counter.sum(r.counters[name] for (_, way), r in recordings.items() if way == leaving)
            for name in (TRANSIT, OWN)
            for leaving in (False, True)
        )
        whole = all(each.state is PointState.OK for each in recordings.values())
        tallies = None
        if whole and not router.readdressed:
            tallies = self._router(entered, left, to_it, from_it)
        links = [port.interface for port in self._ports if port.peers]
        senders = {ROUTER: entered} | {name: wires[name, True] for name in links}
        self.flows.keep(self._interval, senders)
        # Through NAT, what it forwards bears its own address.
        forwarded = {
            n: senders[n] if self._translates else recordings[n, True].counters[TRANSIT]
            for n in links
        }
        return NodeReport(
            self._spec.fingerprint,
            ports,
            entered=tallies[0] if tallies else None,
            left=tallies[1] if tallies else None,
            own_packets=to_it.packets + from_it.packets,
            expired=sum(recording.expired for recording in recordings.values()),
            addresses=router.addresses[:MOST_ADDRESSES],
            subnets=router.subnets[:MOST_ADDRESSES],
            unlisted=router.unlisted,
            moves=self._moves.observe(
                {n: c.meter.flows() for n, c in forwarded.items() if c.meter}
            ),
            names=largest_names(self._spec, self._interval, [entered, from_it]),
        )

    def _side(self, port: Port, place: object, recording: PortRecording, wire: Counter) -> Side:
        if recording.state is not PointState.OK or not port.peers:  # no wire starts at an edge
            return Side(recording.state, recording.ring_drops)
        further = {
            name: self._tally((place, name), recording.counters[name], addresses.digest)
            for name, addresses in checked_addresses(port, recording.plan).items()
        }
        tallies = self._tally(place, wire), further.get(NEIGHBOUR), further.get(BORDER)
        return Side(PointState.OK, 0, *tallies)

    def _router(
        self, entered: Counter, left: Counter, to_it: Counter, from_it: Counter
    ) -> tuple[Tally, Tally] | None:
        if not self._translates:
            return self._tally("entered", entered), self._tally("left", left)
        if (counts := nat.forwarded(entered, left, to_it, from_it)) is None:
            return None
        end = self._spec.start_ns(self._interval + 1)
        came, went = (
            Tally(packets, 0, 0, Totals(*self._running(name, packets), end))
            for name, packets in zip(("entered", "left"), counts, strict=True)
        )
        return came, replace(went, trailing=left.trailing + from_it.trailing)

    def _tally(self, name: object, counter: Counter, basis: bytes = b"") -> Tally:
        return counter.tally(*self._running(name, counter.packets), basis)

    def _running(self, name: object, packets: int) -> tuple[int, int]:
        """The epoch and total. An interval without this tally ends its epoch."""
        epoch, total, latest = self._totals.get(name, (0, 0, None))
        if latest != self._interval - 1:
            epoch, total = secrets.randbelow(_EPOCHS), 0
        self._totals[name] = epoch, total + packets, self._interval
        return epoch, total + packets
