"""The drops of a network's router: inside it, or on the wire's side of one of its interfaces."""

from msgspec.structs import replace

from pqm.config.network import AgentNetwork
from pqm.network.addresses import AddressSet, unpacked
from pqm.network.report import NodeReport
from router_agent.clock import SECOND, wall_offset
from router_agent.drops.account import READING_DELAY, DropMeter, Where
from router_agent.drops.base import Dropped, Selector, Stage
from router_agent.drops.router import RouterDrops
from router_agent.stack.listing import Listing
from router_agent.stack.watch import StackWatch

# The router's check leaves out packets whose TTL ran out, and those of a blocked bridge port.
_NEVER_COUNTED = ("ttl", "BRIDGE_INGRESS_STP_STATE")


class NodeDrops:
    def __init__(
        self, drops: RouterDrops, network: AgentNetwork, stack: StackWatch, own: AddressSet
    ) -> None:
        self._drops, self._spec, self._own = drops, network.spec, own
        watch = drops.watch(self._selector())
        self._meter = DropMeter(
            watch,
            lambda drop: place_drop(stack.view().listing, drop),
            self._spec.interval,
            not network.nat,
        )
        self._is_new = True  # its first interval began before it did

    def add_to(self, report: NodeReport, interval: int, own: AddressSet) -> NodeReport:
        cut = self._spec.end_of(interval) - wall_offset() / SECOND
        account, was_new, self._is_new = self._meter.cut(cut), self._is_new, False
        if own.digest != self._own.digest:
            self._own = own
            self._meter.change(self._drops.watch(self._selector()))
        self._meter.expect_cut(cut)
        return replace(report, drops=None if was_new else account, dropped=self._meter.totals())

    def close(self) -> None:
        self._meter.close()

    def _selector(self) -> Selector:
        own = tuple(map(unpacked, self._own.prefixes))
        return Selector(ignore=self._spec.ignore, not_to=own, lag=self._spec.margin + READING_DELAY)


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
    return Where(False) if any(watched) else None
