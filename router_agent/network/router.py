"""What the agent sees of its own router: its addresses, its carriers and its other interfaces."""

import time
from collections.abc import Callable
from ipaddress import ip_interface

from pqm.config.network import AgentNetwork
from pqm.config.network_keys import NetworkSecrets
from pqm.network.addresses import AddressSet, packed
from pqm.network.recording.node import RouterState
from pqm.network.recording.recording import OwnAddresses
from router_agent.network.hello import HelloResponder
from router_agent.network.unlisted import UnlistedWatch
from router_agent.system import interfaces, netlink


class RouterWatch:
    """Call `look` a few times a second. A node that reads streams has no router to look at."""

    def __init__(
        self, node: str, network: AgentNetwork, keys: Callable[[], NetworkSecrets]
    ) -> None:
        self.own = OwnAddresses()
        self._network, self._real = network, network.streams is None
        self._names = [port.interface for port in network.ports]
        self._subnets: tuple[bytes, ...] = ()
        self._readdressed = 0.0  # when
        self._links: dict[str, tuple[netlink.LinkState, float]] = {}  # each with since when
        if self._real:
            self._changes = interfaces.Changes()
            self._unlisted = UnlistedWatch(self._names)
            self._hello = HelloResponder(node, keys)
            self._read(0.0)

    def look(self) -> None:
        if self._real:
            if self._changes.any():
                self._read(time.time())
            self._unlisted.sample(self.own)

    def state(self, interval: int) -> RouterState:
        if not self._real:
            return RouterState()
        self.look()
        spec = self._network.spec
        began = spec.end_of(interval - 1) - spec.margin
        down = {name for name, (link, _) in self._links.items() if not link.up}
        changed = {name for name, (_, since) in self._links.items() if since > began}
        return RouterState(
            self.own.local.prefixes,
            self._subnets,
            self._readdressed > began,
            frozenset(down | changed),
            frozenset(down - changed),
            self._unlisted.take(),
        )

    def close(self) -> None:
        if self._real:
            self._changes.close()
            self._unlisted.close()
            self._hello.close()

    def _read(self, now: float) -> None:
        for name in self._names:
            link = netlink.link_state(name)
            if name not in self._links or self._links[name][0] != link:
                self._links[name] = link, now
        self._unlisted.refresh()
        own = read_own_addresses()
        if own.local.digest != self.own.local.digest:
            self._readdressed = now
        self.own = own
        edges = {port.interface for port in self._network.ports if not port.peers}
        subnets = {packed(address) for name, address in interfaces.addresses() if name in edges}
        self._subnets = tuple(sorted(subnets))


def read_own_addresses() -> OwnAddresses:
    """Without those that no packet on a wire bears, or that are never counted."""
    found = [ip_interface(address) for _, address in interfaces.addresses()]
    found = [each for each in found if not (each.ip.is_loopback or each.ip.is_link_local)]
    subnets = [each.network for each in found if each.version == 4 and each.network.prefixlen < 31]
    return OwnAddresses(
        AddressSet(packed(str(each.ip)) for each in found),
        AddressSet(packed(str(subnet.broadcast_address)) for subnet in subnets),
    )
