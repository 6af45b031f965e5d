"""What `doctor` tries on a node of a network: its cables, its other interfaces and its clock."""

import contextlib
import threading
import time
from collections.abc import Iterator
from statistics import median

import numpy as np

from pqm.config.network import AgentNetwork
from pqm.config.network_keys import NetworkSecrets
from pqm.errors import PqmError
from pqm.network.topology import Port
from pqm.packets.frames import SWITCHED, Frames
from pqm.packets.identity import Parser, Rules
from router_agent.capture.base import TICK, CaptureUnavailable
from router_agent.capture.machine import Machine
from router_agent.doctor.advice import Advice
from router_agent.drops.router import RouterDrops
from router_agent.network import hello
from router_agent.network.bypass import bypass
from router_agent.network.hello import Neighbour
from router_agent.network.router import is_trusted, own_addresses
from router_agent.stack.layers import SWITCHES, Stack
from router_agent.stack.listing import Listing
from router_agent.system import interfaces
from router_agent.system.connections import FOLLOWED, without_tracking
from router_agent.system.conntrack import Events, NoTracking
from router_agent.system.devices import read_devices

_SECONDS = 1.5  # for answers, and for other interfaces' traffic
_RING_BYTES = 4 << 20
_GOOD_CLOCK = 0.05  # seconds, up to which the default interval is always measured


class NetworkDoctor:
    """Each method says what it found, or raises what to do. Several threads may call them."""

    def __init__(self, network: AgentNetwork, keys: NetworkSecrets) -> None:
        self._network, self._keys = network, keys
        self._listing = Listing(Stack(read_devices()), network.ports, network.only_listed)
        self._lock = threading.Lock()
        self._answers: dict[str, list[Neighbour]] | None = None

    def port(self, port: Port) -> str:
        name, stack = port.interface, self._listing.stack
        if not (device := self._listing.named.get(name)):
            return self._pattern(port)
        if not any(map(stack.is_bottom, stack.below(device))):
            said = f"no packet enters or leaves the machine by {name}"
            if port.peers:
                raise PqmError(f"{said}. Name the interface that leads to {port.peers[0]}")
            if device.kind in SWITCHES:
                return "an edge, which has no ports yet"
            raise Advice(f"{said}, so listing it adds nothing")
        if not (device.up and device.carrier):
            raise PqmError(f"{name} is down, or has no carrier. Check it: ip link show {name}")
        if not port.peers and (link := self._listing.link_of(device)):
            return f"an edge, which shares a port with the link on {link}"
        found = {each.end for each in self._neighbours()[name]}
        described = " and ".join(map(str, port.peers))
        if strangers := " and ".join(sorted(map(str, found - set(port.peers)))):
            if not port.peers:
                raise Advice(
                    f"this edge also leads to {strangers}. If they exchange traffic, it is a link"
                )
            if found.issuperset(port.peers):
                raise Advice(
                    f"it leads to {described}, and also to {strangers}. That is right if a node "
                    "bridges to them. If they share this link's switch, add them to its ends"
                )
            raise PqmError(
                f"it leads to {strangers}, and the description says {described}. "
                "Move the cable, or mend the link's ends"
            )
        if silent := " and ".join(str(end) for end in port.peers if end not in found):
            raise Advice(
                f"{silent} does not answer. Start its agent; if that runs and this is Ethernet, "
                "the cable leads elsewhere"
            )
        return f"it leads to {described}" if port.peers else "an edge, which is up"

    def other_interfaces(self) -> str:
        if self._network.only_listed:
            return "they are not this node's"
        if is_trusted(self._network):
            return "whatever is not a link counts as an edge"
        try:
            unlisted = ", ".join(sorted(set(self._forwarding())))
        except CaptureUnavailable as trouble:
            raise PqmError(str(trouble)) from None
        if unlisted:
            raise PqmError(
                f"traffic is forwarded through {unlisted}, which the description does not "
                "list. Add it to a link, or to this node's edges"
            )
        return f"none forwarded a packet in {_SECONDS} s"

    def bypasses(self) -> str:
        with contextlib.closing(RouterDrops.load()) as drops:
            found = bypass(self._listing, drops.tracer.tcx if drops.tracer else None)
        if found:
            raise Advice(
                f"{found} may carry packets past it. "
                "Only the drops that the kernel counts are then put down to this node"
            )
        return "no BPF program or switch chip was found that could carry packets past it"

    def nat(self) -> str:
        try:
            Events().close()
        except NoTracking as trouble:
            raise Advice(without_tracking(trouble, self._network.nat)) from None
        return FOLLOWED

    def clock(self) -> str:
        answers = [each for found in self._neighbours().values() for each in found]
        if not answers:
            raise Advice("no neighbour's agent answers, so it could not be compared")
        ahead = -median(each.ahead for each in answers)
        sure = abs(ahead) - median(each.error for each in answers)
        if sure <= _GOOD_CLOCK:
            return f"within {_GOOD_CLOCK * 1000:.0f} ms of its neighbours'"
        others = ", ".join(sorted({each.end.node for each in answers}))
        way = "ahead of" if ahead > 0 else "behind"
        found = f"it is {abs(ahead) * 1000:,.0f} ms {way} that of {others}. Check NTP on both sides"
        raise PqmError(found) if sure > self._network.spec.margin / 2 else Advice(found)

    def _pattern(self, port: Port) -> str:
        """Or a name that no interface has."""
        if not port.peers and (matches := self._listing.matching(port.interface)):
            return f"edges, of which there are {len(matches)} now"
        if not port.peers and set(port.interface) & set("*?["):
            raise Advice("no interface matches it yet")
        stack = self._listing.stack
        usable = (n for n, d in stack.by_name.items() if any(map(stack.is_bottom, stack.below(d))))
        raise PqmError(f"there is no {port.interface}. Name one of: {', '.join(usable)}")

    def _forwarding(self) -> Iterator[str]:
        """The unlisted interfaces of packets that are neither for this machine nor from it."""
        own, parser = own_addresses(interfaces.addresses()), Parser(Rules())
        with contextlib.ExitStack() as stack:
            machine = Machine(self._network.ports, False, _RING_BYTES, 1)
            stack.callback(machine.close)
            ring = stack.enter_context(contextlib.closing(machine.open()[0]))
            end = time.monotonic() + _SECONDS
            while time.monotonic() < end:
                read = ring.read(TICK)
                assert read.listed is not None
                for batch in parser.parse(
                    Frames(read.frames.data, read.frames.index[read.listed < 2])
                ):
                    records = batch.records
                    ours = own.local.holds(records, "dst") & (records["packet_type"] != SWITCHED)
                    ours |= own.local.holds(records, "src") | own.broadcast.holds(records, "dst")
                    names = machine.stack.view().names
                    yield from filter(None, map(names.get, np.unique(records["interface"][~ours])))

    def _neighbours(self) -> dict[str, list[Neighbour]]:
        with self._lock:
            if self._answers is None:
                names = [port.interface for port in self._network.ports]
                self._answers = hello.ask(names, self._keys, _SECONDS)
            return self._answers
