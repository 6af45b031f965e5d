"""What the agent sees of its own router: its addresses, its carriers and its other interfaces."""

import contextlib
import time
from collections import Counter
from collections.abc import Callable, Sequence

from pqm.config.network import AgentNetwork
from pqm.config.network_keys import NetworkSecrets
from pqm.network.addresses import AddressSet, packed
from pqm.network.recording.node import Recordings, RouterState
from pqm.network.recording.recording import OwnAddresses
from pqm.network.topology import OTHERS
from router_agent.drops.kernel.tcx import TcxFinder
from router_agent.network.bypass import bypass
from router_agent.network.hello import HelloResponder
from router_agent.network.reach import Ends
from router_agent.stack.listing import Listing
from router_agent.stack.watch import StackWatch
from router_agent.system import interfaces, netlink
from router_agent.system.interfaces import Address


class RouterWatch:
    """A node that reads streams has no router to look at."""

    def __init__(self) -> None:
        self.own = OwnAddresses()

    def look(self) -> Listing | None:
        """Call it a few times a second."""
        return None

    def state(self, recordings: Recordings) -> RouterState:
        return RouterState()

    def close(self) -> None:
        """There is nothing to close."""


class MachineWatch(RouterWatch):
    def __init__(
        self,
        node: str,
        network: AgentNetwork,
        stack: StackWatch,
        keys: Callable[[], NetworkSecrets] | None,
        tcx: TcxFinder | None,
    ) -> None:
        super().__init__()
        self._network, self._stack, self._tcx = network, stack, tcx
        self._bypass = ""  # at the end of the interval before
        self._readdressed = 0.0  # when
        self._links: dict[str, tuple[netlink.LinkState | None, float]] = {}  # each with since when
        self._changes = interfaces.AddressChanges()
        self._hello = HelloResponder(node, keys, self._listed_name) if keys else None
        self._addresses: list[Address] = []
        self._listing = stack.view().listing
        self._read_addresses(0.0)
        self._read_links(0.0)

    def look(self) -> Listing:
        before, self._listing = self._listing, self._stack.view().listing
        readdressed = self._changes.any()
        if readdressed:
            self._read_addresses(time.time())
        if readdressed or before is not self._listing:
            self._read_links(time.time())
        return self._listing

    def state(self, recordings: Recordings) -> RouterState:
        listing, spec = self.look(), self._network.spec
        any_one = next(iter(recordings.values()))
        began = spec.end_of(any_one.interval - 1) - spec.margin
        present = {name: (link, since) for name, (link, since) in self._links.items() if link}
        down = {name for name, (link, _) in present.items() if not link.up}
        changed = {name for name, (_, since) in present.items() if since > began}
        peers = {name: table.peer_macs for name, table in any_one.plan.links.items()}
        learnt = []
        with contextlib.suppress(OSError):
            learnt = interfaces.learnt_addresses() if self._ends.bridged else []
        before, self._bypass = self._bypass, bypass(listing, self._tcx)
        trusted = is_trusted(self._network)
        return RouterState(
            self.own.local.prefixes,
            self._ends.edge_subnets() if trusted else (),
            self._readdressed > began,
            frozenset(down | changed),
            frozenset(down - changed),
            {} if trusted else self._unlisted(recordings),
            self._ends.reach(learnt, peers),
            frozenset(p.interface for p in listing.ports if p.peers).difference(present),
            self._bypass or before,
        )

    def close(self) -> None:
        self._changes.close()
        if self._hello:
            self._hello.close()

    def _listed_name(self, interface: str, sender: bytes) -> str | None:
        listing = self._listing
        if (device := listing.stack.by_name.get(interface)) is None:
            return interface
        if device.kind == "bridge":  # which hides the port that the frame came by
            learnt = interfaces.learnt_addresses()
            ports = (
                each.port for each in learnt if (each.mac, each.bridge) == (sender, device.index)
            )
            device = listing.stack.devices.get(next(ports, 0), device)
        return (listing.link_of(device) or interface) if listing.is_watched(device) else None

    def _unlisted(self, recordings: Recordings) -> dict[str, int]:
        names, found = self._stack.view().names, Counter[str]()
        for leaving in (False, True):
            for number, packets in recordings[OTHERS.interface, leaving].forwarded.items():
                found[names.get(number, "an interface that has gone")] += packets
        return found

    def _read_links(self, now: float) -> None:
        self._ends = Ends(self._listing, self._addresses)
        for port in self._network.ports:
            name, link = port.interface, None
            if device := self._listing.named.get(name):
                link = netlink.LinkState(device.up and device.carrier, device.carrier_changes)
            if name not in self._links or self._links[name][0] != link:
                self._links[name] = link, now

    def _read_addresses(self, now: float) -> None:
        self._addresses = [a for a in interfaces.addresses() if self._listing.is_own(a.device)]
        own = own_addresses(self._addresses)
        if own.local.digest != self.own.local.digest:
            self._readdressed = now
        self.own = own


def is_trusted(network: AgentNetwork) -> bool:
    return network.nat or not all(port.peers for port in network.ports)


def own_addresses(addresses: Sequence[Address]) -> OwnAddresses:
    found = [each.value for each in addresses]
    subnets = [each.network for each in found if each.version == 4 and each.network.prefixlen < 31]
    return OwnAddresses(
        AddressSet(packed(str(each.ip)) for each in found),
        AddressSet(packed(str(subnet.broadcast_address)) for subnet in subnets),
    )
