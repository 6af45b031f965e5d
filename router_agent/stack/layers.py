"""Which devices lie on which.

Linux shows a packet at every layer of a stack: port, bond, bridge, VLAN, macvlan, VRF. It enters
and leaves the machine only at the bottom: by a network card, a veth, a tap or a tunnel.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

from router_agent.system.devices import Device

SWITCHES = ("bridge", "openvswitch")
_BUILT_ON_A_PARENT = ("vlan", "macvlan", "macvtap", "ipvlan", "ipvtap")
_MASTERS = (*SWITCHES, "bond", "team", "vrf")
# These show again what passes another device, or show no packets of a network.
_NEVER_BOTTOM = (*_MASTERS, "ifb", "loopback", "can", "monitor", "nlmon")


class Stack:
    def __init__(self, devices: Mapping[int, Device]) -> None:
        self.devices = devices = _with_userspace_switch(devices)
        self.by_name = {device.name: device for device in devices.values()}
        self._uppers: dict[int, list[Device]] = defaultdict(list)
        self._lowers: dict[int, list[Device]] = defaultdict(list)
        # Their frames are taken above them: a DSA switch's conduit, and the virtual function that
        # carries some of a Hyper-V or virtio card's traffic.
        self._conduits = set()
        # Open vSwitch's ports have its datapath as master. Its own interfaces have no tie to that.
        internal = [each for each in devices.values() if each.kind == "openvswitch"]
        datapaths = {each.master for each in devices.values()} & {each.index for each in internal}
        for device in devices.values():
            if (master := devices.get(device.master)) and master.kind in _MASTERS:
                self._lay(master, device)
            elif master:
                self._conduits.add(device.index)
            if (parent := devices.get(device.parent)) and parent is not device:
                if device.kind in _BUILT_ON_A_PARENT:
                    self._lay(device, parent)
                elif device.kind in ("dsa", "") and device.mac and parent.parent != device.index:
                    self._conduits.add(parent.index)
            if device.kind == "openvswitch" and device.index not in datapaths:
                for datapath in datapaths:
                    self._lay(device, devices[datapath])

    def is_bottom(self, device: Device) -> bool:
        """A container's macvlan or VLAN is, since its parent is in another namespace."""
        stacked = device.kind in _NEVER_BOTTOM or device.index in self._conduits
        return not (stacked or self._lowers.get(device.index))

    def children(self, device: Device) -> list[Device]:
        """The devices that each take some of its frames, by their tag or address."""
        return [each for each in self._uppers.get(device.index, ()) if each.index != device.master]

    def members(self, device: Device) -> list[Device]:
        return [each for each in self._lowers.get(device.index, ()) if each.master == device.index]

    def switch_of(self, device: Device) -> Device | None:
        """The bridge whose port it is."""
        master = self.devices.get(device.master)
        return master if master and master.kind in SWITCHES else None

    def above(self, device: Device, stop: Iterable[int] = ()) -> list[Device]:
        """Itself and all that lies on it, the nearest first, short of the indexes in `stop`."""
        return _reached(device, self._uppers.get, stop)

    def below(self, device: Device) -> list[Device]:
        """Itself and all that it lies on."""
        return _reached(device, self._lowers.get, ())

    def _lay(self, upper: Device, lower: Device) -> None:
        self._uppers[lower.index].append(upper)
        self._lowers[upper.index].append(lower)


def _with_userspace_switch(devices: Mapping[int, Device]) -> Mapping[int, Device]:
    """Open vSwitch's userspace datapath is no port's master. It only makes each promiscuous."""
    datapath = next((each for each in devices.values() if each.name == "ovs-netdev"), None)
    if datapath is None:
        return devices
    free = (each for each in devices.values() if each.promiscuous and not each.master)
    ports = {each.index: replace(each, master=datapath.index) for each in free}
    return {**devices, **ports, datapath.index: replace(datapath, kind="openvswitch")}


def _reached(
    start: Device, step: Callable[[int], list[Device] | None], stop: Iterable[int]
) -> list[Device]:
    found, seen = [start], {start.index, *stop}
    for device in found:
        for each in step(device.index) or ():
            if each.index not in seen:
                seen.add(each.index)
                found.append(each)
    return found
