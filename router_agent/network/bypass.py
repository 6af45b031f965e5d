"""What may carry packets through the machine without their passing its capture."""

import contextlib
import struct
from collections import Counter
from collections.abc import Iterator, Sequence

from router_agent.drops.kernel.btf import Unavailable
from router_agent.drops.kernel.tcx import TcxFinder
from router_agent.stack.listing import Listing
from router_agent.system import netlink
from router_agent.system.devices import Device

# From linux/rtnetlink.h and pkt_sched.h.
_GET_QDISC, _GET_FILTER, _KIND, _OPTIONS = 38, 46, 1, 2
_TC = struct.Struct("4xi4xI4x")  # index and parent
_CLSACT, _HOOKS = 0xFFFFFFF1, (0xFFFFFFF2, 0xFFFFFFF3)
_BPF_ACTION = struct.pack("HH4s", 8, _KIND, b"bpf")
_PORTS_OF_A_CARD = 4  # a chip with more is a switch, and may route by itself


def bypass(listing: Listing, tcx: TcxFinder | None) -> str:
    """The first that is found, in words, or nothing."""
    devices = [d for d in listing.stack.devices.values() if d.up and listing.is_watched(d)]
    devices.sort(key=lambda device: device.index not in listing.links)
    with contextlib.suppress(OSError, Unavailable):
        return next(_programs(devices, tcx), "") or switch_chip(devices)
    return ""


def _programs(devices: Sequence[Device], tcx: TcxFinder | None) -> Iterator[str]:
    yield from (f"an XDP program on {device.name}" for device in devices if device.xdp)
    attached = tcx.interfaces() if tcx else set()
    queues = (_TC.unpack(header) for header, _ in netlink.dump(_GET_QDISC, bytes(_TC.size)))
    filtered = {index for index, parent in queues if parent == _CLSACT}
    for device in devices:
        if device.index in attached or (device.index in filtered and _filters_by_bpf(device)):
            yield f"a BPF program on {device.name}"


def _filters_by_bpf(device: Device) -> bool:
    return any(
        values.get(_KIND) == b"bpf\0" or _BPF_ACTION in values.get(_OPTIONS, b"")
        for hook in _HOOKS
        for _, values in netlink.dump(_GET_FILTER, _TC.pack(device.index, hook))
    )


def switch_chip(devices: Sequence[Device]) -> str:
    """It switches between those of its ports that share a bridge. DSA's chips do not route."""
    ports = [device for device in devices if device.switch and device.carrier]
    bridged = Counter((port.switch, port.master) for port in ports if port.master)
    routed = Counter(port.switch for port in devices if port.kind != "dsa")
    for port in ports:
        if bridged[port.switch, port.master] > 1 or routed[port.switch] > _PORTS_OF_A_CARD:
            return f"the switch chip of {port.name}"
    return ""
