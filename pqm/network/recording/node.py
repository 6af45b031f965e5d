"""From one interval's recordings of all a node's interfaces to its report."""

import collections
import secrets
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from msgspec.structs import replace

from pqm.network.recording import nat
from pqm.network.recording.counter import Counter
from pqm.network.recording.loops import loops_of
from pqm.network.recording.moves import MoveWatch
from pqm.network.recording.naming import ROUTER, FlowMemory, largest_names, sender_name
from pqm.network.recording.peers import LINK
from pqm.network.recording.recording import (
    BORDER,
    COPIED,
    DROPPED,
    ENDING,
    EXPIRED,
    INSIDE,
    MADE,
    NEIGHBOUR,
    OWN,
    TRANSIT,
    UNSURE,
    UNTRACKED,
    PortRecording,
    checked_addresses,
)
from pqm.network.report import (
    MOST_ADDRESSES,
    MOST_SILENT_HOSTS,
    MOST_UNLISTED,
    Dropped,
    NodeReport,
    PortReport,
    Reach,
    Side,
    Tally,
)
from pqm.network.spec import NetworkSpec
from pqm.network.topology import KERNEL, OTHERS, Port
from pqm.protocol.drops import MOST_DROPS, Drop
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
    reach: Mapping[str, Reach] = field(default_factory=dict)  # by the interface of each link
    missing: frozenset[str] = frozenset()  # links' interfaces that do not exist
    unseen: str = ""  # what may carry packets past the capture
    tracking: bool = False  # it translates addresses, and its connections are followed
    drop_kinds: Mapping[int, Drop] = field(default_factory=dict)  # as a `KernelRecorder` has them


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
        senders: dict[str, Counter] = {}
        ports = {p.interface: self._port(p, recordings, router, senders) for p in self._ports}
        entered, left, to_it, from_it = (
            Counter.sum(
                c for (_, way), r in recordings.items() if way == leaving for c in r.of_kind(*kinds)
            )
            for kinds in ((TRANSIT, INSIDE), (OWN,))
            for leaving in (False, True)
        )
        counts, circling, silent = (
            sum((getattr(each, name) for each in recordings.values()), collections.Counter[Any]())
            for name in ("counts", "circling", "silent")
        )
        kernel = recordings.get((KERNEL.interface, False))
        whole = all(
            each.state is PointState.OK for each in recordings.values() if each is not kernel
        )
        whole &= not (kernel and kernel.ring_drops)  # of the packets that it made
        tracked, tallies = router.tracking and not counts[UNTRACKED], None
        if whole and not router.readdressed:
            if self._translates and not tracked:
                tallies = self._by_counts(entered, left, to_it, from_it)
            elif tracked == router.tracking:
                tallies = self._tally("entered", entered), self._tally("left", left)
        self.flows.keep(self._interval, senders | {ROUTER: entered})
        # Through NAT, what it forwards bears its own address.
        kinds = (TRANSIT, OWN) if self._translates and not tracked else (TRANSIT, INSIDE)
        links = [port.interface for port in self._ports if port.peers]
        forwarded = {n: Counter.sum(recordings[n, True].of_kind(*kinds)) for n in links}
        return NodeReport(
            self._spec.fingerprint,
            ports,
            entered=tallies[0] if tallies else None,
            left=tallies[1] if tallies else None,
            own_packets=to_it.packets + from_it.packets - counts[INSIDE],
            expired=counts[EXPIRED],
            addresses=router.addresses[:MOST_ADDRESSES],
            subnets=router.subnets[:MOST_ADDRESSES],
            unlisted=self._unlisted(recordings, router),
            moves=self._moves.observe(
                {n: c.meter.flows() for n, c in forwarded.items() if c.meter}
            ),
            names=largest_names(self._spec, self._interval, [entered, from_it]),
            whole=(OTHERS.interface, False) in recordings,
            flooded=counts[COPIED],
            unseen=router.unseen,
            missing=tuple(sorted(router.missing))[:MOST_UNLISTED],
            tracked=tracked,
            finishes_tunnels=True,
            hashed=self._hashed(kernel, router) if kernel else (),
            made=counts[MADE],
            loops=loops_of(circling),
            silent_hosts={
                host + bytes([8 * len(host)]): n
                for host, n in silent.most_common(MOST_SILENT_HOSTS)
            },
        )

    def _hashed(self, kernel: PortRecording, router: RouterState) -> tuple[Dropped, ...]:
        found = [
            Dropped(router.drop_kinds[int(number)], counter.tally(0, counter.packets))
            for (kind, number), counter in kernel.counters.items()
            if kind == DROPPED
            and kernel.state is PointState.OK
            and int(number) in router.drop_kinds
        ]
        return tuple(sorted(found, key=lambda each: -each.tally.packets)[:MOST_DROPS])

    def _port(
        self, port: Port, recordings: Recordings, router: RouterState, senders: dict[str, Counter]
    ) -> PortReport:
        """Notes in `senders` what left by each of its wires."""
        name = port.interface if (port.interface, False) in recordings else OTHERS.interface
        came, went = recordings[name, False], recordings[name, True]
        down, signature = port.interface in router.down, None
        if not port.peers:  # no wire starts at an edge
            return PortReport(
                down, Side(came.state, came.ring_drops), Side(went.state, went.ring_drops)
            )
        peers = [peer.node for peer in port.peers] if len(port.peers) > 1 else []
        sides = []
        for leaving, recording in ((False, came), (True, went)):
            apart = peers if name in recording.plan.links else []
            wires = {whose: recording.on_the_wire(whose) for whose in (LINK, *apart)}
            sides.append(self._side(port, leaving, recording, wires))
        senders |= {sender_name(name, whose): wire for whose, wire in wires.items()}
        if went.state is PointState.OK:
            signature = Counter.sum(wires.values()).signature()
        counts = came.counts + went.counts
        reach = router.reach.get(name)
        return PortReport(
            down, sides[0], sides[1], signature, reach, counts[ENDING], counts[UNSURE]
        )

    def _side(
        self, port: Port, leaving: bool, recording: PortRecording, wires: Mapping[str, Counter]
    ) -> Side:
        if recording.state is not PointState.OK:
            return Side(recording.state, recording.ring_drops)
        place, table = (port.interface, leaving), recording.plan.links.get(port.interface)
        further = {
            kind: self._tally((place, kind), recording.counter(kind), addresses.digest)
            for kind, addresses in checked_addresses(port, recording.plan).items()
        }
        tallies = {
            whose: self._tally((place, TRANSIT, whose), wire, table.basis(whose) if table else b"")
            for whose, wire in wires.items()
        }
        outer = further.get(NEIGHBOUR), further.get(BORDER)
        return Side(PointState.OK, 0, tallies.pop(LINK), *outer, tallies)

    def _unlisted(self, recordings: Recordings, router: RouterState) -> dict[str, int]:
        """A node that is not trusted has no edges, and a stranger on one of its links is one."""
        found = collections.Counter(router.unlisted)
        if not self._translates and all(port.peers for port in self._ports):
            for port in self._ports:
                for leaving in (False, True):
                    found[port.interface] += recordings[port.interface, leaving].forwarded.total()
        return dict((+found).most_common(MOST_UNLISTED))

    def _by_counts(
        self, entered: Counter, left: Counter, to_it: Counter, from_it: Counter
    ) -> tuple[Tally, Tally] | None:
        if (counts := nat.forwarded(entered, left, to_it, from_it)) is None:
            return None
        end = self._spec.start_ns(self._interval + 1)
        came, went = (
            Tally(packets, 0, 0, Totals(*self._running(name, packets), end))
            for name, packets in zip(("came", "went"), counts, strict=True)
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
