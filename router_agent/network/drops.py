"""The drops of a network's router: inside it, or on the wire's side of one of its interfaces."""

from msgspec.structs import replace

from pqm.config.network import AgentNetwork
from pqm.network.addresses import AddressSet, unpacked
from pqm.network.report import NodeReport
from router_agent.clock import SECOND, wall_offset
from router_agent.drops.account import READING_DELAY, DropMeter, Where
from router_agent.drops.base import Dropped, Selector, Stage
from router_agent.drops.router import RouterDrops


class NodeDrops:
    def __init__(self, drops: RouterDrops, network: AgentNetwork, own: AddressSet) -> None:
        self._drops, self._spec, self._own = drops, network.spec, own
        self._ports = {port.interface for port in network.ports}
        self._wired = {port.interface for port in network.ports if port.peers}
        watch = drops.watch(self._selector())
        self._meter = DropMeter(watch, self._where, self._spec.interval, not network.nat)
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

    def _where(self, drop: Dropped) -> Where | None:
        """The router's check leaves out packets whose TTL ran out, and those that it made."""
        if drop.stage is Stage.ARRIVAL:
            ports = self._wired & (drop.arrived_on or frozenset())
            return Where(True, min(ports)) if ports else None
        if drop.stage is Stage.DEPARTURE or self._ports & drop.left_on:
            ports = self._wired & drop.left_on
            return Where(False, min(ports)) if ports else None
        is_transit = drop.arrived_on is None or self._ports & drop.arrived_on
        return Where(False) if is_transit and drop.reason != "ttl" else None
