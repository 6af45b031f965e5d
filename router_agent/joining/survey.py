"""What a joined node tells of its machine: its interfaces, and whose hellos it hears on each."""

import contextlib
import re
import socket
import time
from collections import defaultdict
from collections.abc import Callable
from ipaddress import IPv4Address, IPv6Address
from itertools import islice

from pqm.config.network_keys import NetworkSecrets
from pqm.config.parse.address import Address
from pqm.joining.messages import (
    INTERFACE_NAME,
    MOST_ADDRESSES,
    MOST_HEARD,
    MOST_INTERFACES,
    Interface,
)
from pqm.network.topology import End
from router_agent.network.hello import Announcer
from router_agent.stack.layers import Stack
from router_agent.system import interfaces
from router_agent.system.devices import Device, read_devices

HELLO_SECONDS = 10.0
_FORGOTTEN_AFTER = 3.5 * HELLO_SECONDS
_MOST_ROUTES = 5000  # that are read. A full table's next hops come again and again
_SAME_WIRE = ("macvlan", "macvtap", "ipvlan", "ipvtap")  # as their parent, which hears for them
_OVERLAYS = ("vxlan", "geneve", "gretap", "ip6gretap")


class Surveyor:
    """`stirred` is called when a new neighbour is heard, which should hear of this node soon."""

    def __init__(
        self, node: str, keys: Callable[[], NetworkSecrets | None], stirred: Callable[[], None]
    ) -> None:
        self._node, self._stirred = node, stirred
        self._heard: dict[tuple[str, End], tuple[bytes, float]] = {}  # from which MAC, and when
        self._announcer = Announcer(node, keys, self._hear)

    def close(self) -> None:
        self._announcer.close()

    def survey(self, broker: Address) -> tuple[Interface, ...]:
        """Also sends a hello on each interface. Blocks."""
        stack, own = Stack(read_devices()), _source_towards(broker)
        addresses = defaultdict(list)
        for each in interfaces.addresses():
            addresses[each.device].append(each.value)
        devices = [each for each in stack.devices.values() if _may_be_an_end(stack, each)]
        devices.sort(key=lambda each: (each.index not in addresses, each.index))
        del devices[MOST_INTERFACES:]
        self._announcer.announce(each.name for each in devices if _sends(stack, each))
        heard, gateways = self._by_interface(stack), _gateways()
        found = []
        for device in devices:
            bridge = stack.switch_of(device)
            routed = bridge or device
            found.append(
                Interface(
                    device.name,
                    tuple(sorted(heard[device.name])),
                    tuple(map(str, addresses[routed.index][:MOST_ADDRESSES])),
                    tuple(sorted(gateways[routed.name])[:MOST_ADDRESSES]),
                    tuple(d.name for d in stack.below(device)[1:MOST_INTERFACES] if _is_plain(d)),
                    bridge.name if bridge and _is_plain(bridge) else None,
                    not device.mac or device.kind in _OVERLAYS,
                    any(str(each.ip) == own for each in addresses[routed.index]),
                )
            )
        return tuple(found)

    def _hear(self, interface: str, sender: bytes, end: End, new_run: bool) -> None:
        known = (interface, end) in self._heard
        if end.node != self._node and (known or len(self._heard) < MOST_HEARD):
            self._heard[interface, end] = sender, time.monotonic()
            if new_run or not known:
                self._stirred()

    def _by_interface(self, stack: Stack) -> dict[str, set[End]]:
        """A bridge hides the port that a frame came by, but has learnt its sender."""
        ports = {(each.bridge, each.mac): each.port for each in interfaces.learnt_addresses()}
        found = defaultdict(set)
        for (name, end), (sender, when) in self._heard.copy().items():
            if time.monotonic() - when > _FORGOTTEN_AFTER:
                del self._heard[name, end]
            elif device := stack.by_name.get(name):
                found[stack.devices.get(ports.get((device.index, sender), 0), device).name].add(end)
        return found


def _is_plain(device: Device) -> bool:
    return bool(re.match(INTERFACE_NAME, device.name))


def _may_be_an_end(stack: Stack, device: Device) -> bool:
    master = stack.devices.get(device.master)
    bonded = master and master.kind in ("bond", "team")
    usable = device.up and _is_plain(device)
    return usable and not bonded and device.kind not in ("loopback", "dummy", "ifb", "vrf")


def _sends(stack: Stack, device: Device) -> bool:
    """A bridge's ports send for it."""
    stacked = device.kind in (*_SAME_WIRE, "bridge") and not stack.is_bottom(device)
    return bool(device.mac) and not stacked


def _source_towards(broker: Address) -> str:
    """Connecting a datagram socket sends nothing."""
    with contextlib.suppress(OSError):
        family, kind, _, _, peer = socket.getaddrinfo(*broker, type=socket.SOCK_DGRAM)[0]
        with socket.socket(family, kind) as probe:
            probe.connect(peer)
            return str(probe.getsockname()[0])
    return ""


def _gateways() -> dict[str, set[str]]:
    found = defaultdict(set)
    with contextlib.suppress(OSError), open("/proc/net/route", errors="replace") as routes:
        for name, _, gateway, *_ in map(str.split, islice(routes, 1, _MOST_ROUTES)):
            if number := int(gateway, 16):
                found[name].add(str(IPv4Address(socket.ntohl(number))))
    with contextlib.suppress(OSError), open("/proc/net/ipv6_route", errors="replace") as routes:
        for words in map(str.split, islice(routes, _MOST_ROUTES)):
            if number := int(words[4], 16):
                found[words[-1]].add(str(IPv6Address(number)))
    return found
