"""The drops of a network's router: inside it, or on the wire's side of one of its interfaces."""

import contextlib
import dataclasses
import itertools
from collections import Counter
from collections.abc import Mapping, Sequence

from msgspec.structs import replace

from pqm.config.network import AgentNetwork
from pqm.network.addresses import AddressSet, unpacked
from pqm.network.recording.recording import DROPPED, PortRecording
from pqm.network.report import Dropped as Hashed
from pqm.network.report import NodeReport
from pqm.protocol.drops import Drop, DropAccount
from pqm.protocol.verdict import PointState
from router_agent.clock import SECOND, wall_offset
from router_agent.drops.account import READING_DELAY, DropMeter, Where, kind_of
from router_agent.drops.base import Dropped, Selector, Stage, Wanted
from router_agent.drops.counters import Interfaces
from router_agent.drops.feed import DroppedPacket
from router_agent.drops.kernel.btf import Unavailable
from router_agent.drops.kernel.layout import KernelDrop, Sign
from router_agent.drops.router import RouterDrops, dropped_as
from router_agent.stack.listing import Listing
from router_agent.stack.watch import StackWatch

# The router's check leaves out packets whose TTL ran out, and those of a blocked bridge port.
_NEVER_COUNTED = ("ttl", "BRIDGE_INGRESS_STP_STATE")
_MOST_KINDS = 4096


class NodeDrops:
    def __init__(
        self, drops: RouterDrops, network: AgentNetwork, stack: StackWatch, own: AddressSet
    ) -> None:
        self._drops, self._spec, self._own = drops, network.spec, own
        self._nat = network.nat
        self._wanted: dict[Wanted, int] = {}  # the tracer's watches for the packets themselves
        watch = drops.watch(self._selector())
        self._meter = DropMeter(
            watch,
            lambda drop: place_drop(stack.view().listing, drop),
            self._spec.interval,
            not network.nat or drops.connections is not None,
        )
        self._is_new = True  # its first interval began before it did
        self._ask_for_packets()

    def add_to(
        self,
        report: NodeReport,
        interval: int,
        own: AddressSet,
        hashed: Mapping[Drop, int] | None = None,
    ) -> NodeReport:
        hashed = hashed if Wanted.PACKETS in self._wanted else None
        cut = self._spec.end_of(interval) - wall_offset() / SECOND
        account, was_new, self._is_new = self._meter.cut(cut, hashed), self._is_new, False
        if own.digest != self._own.digest:
            self._own = own
            self._meter.change(self._drops.watch(self._selector()))
            self._forget_packets()
        self._ask_for_packets()
        self._meter.expect_cut(cut)
        report = replace(report, hashed=() if hashed is None else agreed(report.hashed, account))
        return replace(report, drops=None if was_new else account, dropped=self._meter.totals())

    def close(self) -> None:
        self._meter.close()
        self._forget_packets()

    def _ask_for_packets(self) -> None:
        """A packet for the router's own address may be one that NAT would have passed on."""
        tracer, connections = self._drops.tracer, self._drops.connections
        if not (tracer and self._drops.feed):
            return
        with contextlib.suppress(Unavailable):  # no room in its table, so they are only counted
            if Wanted.PACKETS not in self._wanted:
                transit = dataclasses.replace(self._selector(), wanted=Wanted.PACKETS)
                self._wanted[Wanted.PACKETS] = tracer.watch(transit)
            translates = connections and connections.translations.active
            if translates and Wanted.UNTRANSLATED not in self._wanted:
                to_it = Selector(ignore=self._spec.ignore, wanted=Wanted.UNTRANSLATED)
                self._wanted[Wanted.UNTRANSLATED] = tracer.watch(to_it)

    def _forget_packets(self) -> None:
        while self._wanted and self._drops.tracer:
            self._drops.tracer.forget(self._wanted.popitem()[1])

    def _selector(self) -> Selector:
        own = tuple(map(unpacked, self._own.prefixes))
        lag = self._spec.margin + READING_DELAY
        return Selector(ignore=self._spec.ignore, not_to=own, lag=lag, behind_nat=self._nat)


def agreed(hashed: Sequence[Hashed], account: DropAccount) -> tuple[Hashed, ...]:
    """Those that are all that the account has of their kind, under whichever rules."""
    counted = Counter[Drop]()
    for drop in account.drops:
        counted[drop.kind] += drop.packets
    return tuple(each for each in hashed if counted[each.kind] == each.tally.packets)


class DropKinds:
    """Numbers the kinds of drop for a `KernelRecorder`, using the oldest number again."""

    def __init__(self) -> None:
        self.by_number: dict[int, Drop] = {}  # which any thread may read
        self._numbers: dict[Drop, int] = {}
        self._coming = itertools.cycle(range(_MOST_KINDS))

    def numbers(self, listing: Listing, packets: Sequence[DroppedPacket]) -> list[int | None]:
        """None for a packet that the router's check does not miss."""
        cases = [(each.reason, each.drop, each.routed) for each in packets]
        found = {case: self._number(listing, *case) for case in set(cases)}
        return [found[case] for case in cases]

    def hashed_in(self, recording: PortRecording | None) -> dict[Drop, int] | None:
        """None unless the recording has every dropped packet."""
        if recording is None or recording.state is not PointState.OK:
            return None
        tallies = recording.counters.items()
        return {self.by_number[int(n)]: c.packets for (name, n), c in tallies if name == DROPPED}

    def _number(self, listing: Listing, reason: str, drop: KernelDrop, routed: bool) -> int | None:
        dropped = dropped_as(reason, drop, 1, Interfaces(listing.stack))
        where = place_drop(listing, dropped)
        is_bridged = (came_by := listing.stack.devices.get(drop.came_by)) and came_by.master
        would_expire = Sign.LAST_HOP in drop.signs and not (routed or is_bridged)
        if where is None or where.port or would_expire:
            return None
        if (kind := kind_of(dropped, where)) not in self._numbers:
            number = next(self._coming)
            self._numbers.pop(self.by_number.get(number, kind), None)
            self._numbers[kind], self.by_number[number] = number, kind
        return self._numbers[kind]


def place_drop(listing: Listing, drop: Dropped) -> Where | None:
    """Packets are captured at the bottom of the stack, so all above that is inside the router."""
    by_name = listing.stack.by_name
    device = by_name.get(drop.interface)
    at_bottom = device is None or listing.stack.is_bottom(device)
    if drop.all_traffic and drop.stage is not Stage.ROUTER and not at_bottom:
        return None  # a bond's counters add up its members'
    if drop.stage is Stage.ARRIVAL or (drop.stage is Stage.DEPARTURE and at_bottom):
        link = device and listing.link_of(device)
        return Where(drop.stage is Stage.ARRIVAL, link) if link else None
    if drop.reason in _NEVER_COUNTED:
        return None
    if drop.arrived_on is None:  # a counter does not say
        return Where(False) if device is None or listing.is_watched(device) else None
    # A packet that the router made came by no interface.
    came_by = (by_name.get(name) for name in drop.arrived_on)
    watched = (listing.is_watched(each) if each else not listing.only_listed for each in came_by)
    return Where(False, arrived=_listed_name(listing, drop.arrived)) if any(watched) else None


def _listed_name(listing: Listing, interface: str) -> str:
    """Its own, or that of the nearest one in its stack which the description lists."""
    device, stack = listing.stack.by_name.get(interface), listing.stack
    layers = stack.above(device) + stack.below(device) if device else []
    return next((each.name for each in layers if each.index in listing.numbers), interface)
