"""The stack in the form in which capture/stack.h follows each frame up it."""

import struct
from collections.abc import Iterator, Mapping, Set
from enum import IntFlag
from typing import NamedTuple

from router_agent.stack.layers import SWITCHES, Stack
from router_agent.stack.listing import Listing
from router_agent.system.devices import Device

_LAYER, _STEP = struct.Struct("3IHH"), struct.Struct("QII")
_BY_TAG, _DOT1Q = 1 << 48, 0x8100 << 16


class _Flag(IntFlag):
    CAPTURED = 1
    LINK = 2
    STANDBY = 4
    SWITCH_PORT = 8
    MPLS = 16


class Table(NamedTuple):
    layers: bytes = b""  # one for each device, by index
    steps: bytes = b""  # from a device, by a tag or a MAC address, to the device that has it
    pppoe: bool = False  # whether the kernel takes PPPoE off
    only_listed: bool = False


def table_of(listing: Listing, mpls: Set[int], port_vlans: Mapping[int, int]) -> Table:
    """`mpls` has the indexes of the devices that take MPLS."""
    stack, layers, steps = listing.stack, [], dict[tuple[int, int], int]()
    for index, device in sorted(stack.devices.items()):
        switch, listed = stack.switch_of(device), _listed_as(listing, device)
        flags = (
            _Flag.CAPTURED.value * listing.is_captured(device)
            | _Flag.LINK.value * (listed in listing.links)
            | _Flag.STANDBY.value * device.standby
            | _Flag.SWITCH_PORT.value * bool(switch)
            | _Flag.MPLS.value * (index in mpls)
        )
        vlan = port_vlans.get(index, 0) if switch and switch.filters_vlans else 0
        number = listing.numbers.get(listed, 0)
        layers.append(_LAYER.pack(index, device.master, vlan and _DOT1Q | vlan, number, flags))
        steps |= {(index, key): target for key, target in _steps(stack, device)}
    packed = (_STEP.pack(key, index, target) for (index, key), target in sorted(steps.items()))
    pppoe = any(device.kind == "ppp" for device in stack.devices.values())
    return Table(b"".join(layers), b"".join(packed), pppoe, listing.only_listed)


def _listed_as(listing: Listing, device: Device) -> int:
    """An ipvlan's frames look like its parent's, so listing the one lists the other."""
    sharing = [each for each in listing.stack.children(device) if each.kind == "ipvlan"]
    indexes = [each.index for each in (device, *sharing)]
    known = (i for listed in (listing.links, listing.numbers) for i in indexes if i in listed)
    return next(known, device.index)


def _steps(stack: Stack, device: Device) -> Iterator[tuple[int, int]]:
    """A step to the device itself marks an address as its own. Of two alike, the later counts."""
    for own in (device, *(stack.members(device) if device.kind == "bridge" else ())):
        if own.mac:
            yield int.from_bytes(own.mac, "little"), device.index
    for child in stack.children(device):
        for each in stack.children(child) if child.kind == "ipvlan" else [child]:
            if each.up and each.tag:
                yield _BY_TAG | each.tag, each.index
            elif each.up and each.kind in (
                "macvlan",
                *SWITCHES,
            ):  # a macvtap's frames are a guest's
                yield int.from_bytes(each.mac, "little"), each.index
