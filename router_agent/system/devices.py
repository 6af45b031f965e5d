"""The machine's network devices as rtnetlink describes them, and a table that follows them."""

import errno
import socket
import struct
from collections import defaultdict
from dataclasses import dataclass, replace

from router_agent.system import netlink

# From linux/rtnetlink.h, if_link.h, if_bridge.h, if_arp.h and if.h.
LINK = struct.Struct("BxHiI4x")  # family, hardware type, index and flags
GET_LINK, _NEW_LINK, _DELETE_LINK, _LINK_EVENTS, _AF_BRIDGE = 18, 16, 17, 1, 7
_ADDRESS, _NAME, _PARENT, _MASTER, _PORT_INFO, _INFO, _FAMILY_INFO = 1, 3, 5, 10, 12, 18, 26
_WANTED, _CARRIER_CHANGES, _SWITCH_ID, _PARENT_NAMESPACE, _XDP = 29, 35, 36, 37, 43
_KIND, _DATA, _MEMBER_KIND, _MEMBER_DATA = 1, 2, 4, 5
_VLAN_ID, _VLAN_PROTOCOL, _VLAN_FILTERING, _XDP_ATTACHED, _STATE = 1, 5, 7, 2, 1
_WITH_VLANS, _PORT_VLAN, _PVID = 4, 2, 2
_FORWARDING, _BACKUP = b"\3", b"\1"
_IFF_UP, _IFF_PROMISC, _IFF_LOWER_UP = 1, 0x100, 0x10000
_ETHERNET = 1
_KINDS_OF_HARDWARE = {280: "can", 512: "ppp", 772: "loopback", 803: "monitor", 824: "nlmon"}
_EVENT_BUFFER = 1 << 20  # bytes, if net.core.rmem_max allows


@dataclass(frozen=True, slots=True)
class Device:
    index: int
    name: str = ""
    kind: str = ""  # as `ip link` has it. A network card has none
    parent: int = 0  # what it is built on, or a veth's peer, if that is in this namespace
    master: int = 0  # its bridge, bond or VRF
    mac: bytes = b""  # none unless it is Ethernet
    tag: int = 0  # a VLAN's EtherType << 16 | its id
    up: bool = True
    carrier: bool = True
    carrier_changes: int = 0
    standby: bool = False  # its bond or spanning tree discards what arrives on it
    filters_vlans: bool = False  # of a bridge
    xdp: bool = False
    switch: bytes = b""  # the id of the switch chip whose port it is
    promiscuous: bool = False  # set as a flag, which a capture does not do


def read_devices() -> dict[int, Device]:
    """By index."""
    found = (device_of(*each) for each in netlink.dump(GET_LINK, bytes(LINK.size)))
    return {device.index: device for device in found}


def device_of(header: bytes, attributes: dict[int, bytes]) -> Device:
    _, hardware, index, flags = LINK.unpack(header)
    found = defaultdict(bytes, attributes)
    info = _nested(found[_INFO])
    kind, tag = _KINDS_OF_HARDWARE.get(hardware) or _text(info[_KIND]), 0
    data = _nested(info[_DATA] if kind in ("vlan", "bridge") else b"")
    if kind == "vlan":
        tag = int.from_bytes(data[_VLAN_PROTOCOL]) << 16 | _number(data[_VLAN_ID])
    state, member_of = _nested(info[_MEMBER_DATA])[_STATE], _text(info[_MEMBER_KIND])
    return Device(
        index,
        _text(found[_NAME]),
        kind,
        0 if found[_PARENT_NAMESPACE] else _number(found[_PARENT]),
        _number(found[_MASTER]),
        found[_ADDRESS] if hardware == _ETHERNET else b"",
        tag,
        bool(flags & _IFF_UP),
        bool(flags & _IFF_LOWER_UP),
        _number(found[_CARRIER_CHANGES]),
        state != _FORWARDING if member_of == "bridge" else (member_of, state) == ("bond", _BACKUP),
        kind == "bridge" and any(data[_VLAN_FILTERING]),
        any(_nested(found[_XDP])[_XDP_ATTACHED]),
        found[_SWITCH_ID],
        bool(flags & _IFF_PROMISC),
    )


def read_port_vlans() -> dict[int, int]:
    """For each bridge port that has one, the VLAN of its untagged frames."""
    header, found = LINK.pack(_AF_BRIDGE, 0, 0, 0), {}
    for port, values in netlink.dump(GET_LINK, header, {_WANTED: struct.pack("I", _WITH_VLANS)}):
        for number, value in netlink.read_attributes(values.get(_FAMILY_INFO, b"")):
            if number == _PORT_VLAN and _number(value[:2]) & _PVID:
                found[LINK.unpack(port)[2]] = _number(value[2:4])
    return found


class DeviceTable:
    """The kernel's events keep it, so a change costs no question, and waits for no lock."""

    def __init__(self) -> None:
        self._events = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
        try:
            self._events.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _EVENT_BUFFER)
            self._events.bind((0, _LINK_EVENTS))
            self._events.setblocking(False)
            self.devices = read_devices()
        except OSError:
            self._events.close()
            raise
        self._overflowed = False

    def update(self) -> bool:
        """Whether there was any event. `devices` is then a new dictionary."""
        events = self._waiting()
        if self._overflowed:
            self.devices, self._overflowed = read_devices(), False
            return True
        if events:
            self.devices = dict(self.devices)
        for kind, body in events:
            self._apply(kind, body[: LINK.size], dict(netlink.read_attributes(body[LINK.size :])))
        return bool(events)

    def close(self) -> None:
        self._events.close()

    def _waiting(self) -> list[tuple[int, bytes]]:
        events: list[tuple[int, bytes]] = []
        while True:
            try:
                events += netlink.read_messages(self._events.recv(1 << 16))
            except BlockingIOError:
                return events
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    raise
                self._overflowed = True

    def _apply(self, kind: int, header: bytes, attributes: dict[int, bytes]) -> None:
        family, _, index, _ = LINK.unpack(header)
        if family == _AF_BRIDGE:  # only such an event tells of the spanning tree
            state = _nested(attributes.get(_PORT_INFO, b""))[_STATE]
            if kind == _NEW_LINK and state and index in self.devices:
                self.devices[index] = replace(self.devices[index], standby=state != _FORWARDING)
        elif kind == _DELETE_LINK:
            self.devices.pop(index, None)
        elif kind == _NEW_LINK and not family and _CARRIER_CHANGES in attributes:  # not Wi-Fi's
            self.devices[index] = device_of(header, attributes)


def _nested(data: bytes) -> dict[int, bytes]:
    return defaultdict(bytes, netlink.read_attributes(data))


def _number(data: bytes) -> int:
    return int.from_bytes(data, "little")


def _text(data: bytes) -> str:
    return data.rstrip(b"\0").decode(errors="replace")
