"""Which VLAN tags and other encapsulations the kernel takes off the frames of one interface.

A capture sees a frame before the kernel finds that no interface has its tag, or that it does not
speak MPLS or PPPoE there. Identities leave all of these out, so a neighbour could add one and have
the loss put down to the next link. The ring therefore passes such frames over. What is accepted is
read from the kernel's list of interfaces, and again whenever that changes.
"""

import contextlib
import socket
import struct
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

ANYTHING = (
    0xFFFFFFFF  # in place of an interface's index: it hands frames on whole, as a bridge does
)

# From linux/netlink.h, rtnetlink.h, if_link.h and if_arp.h.
_NEW_LINK, _GET_LINK, _DUMP, _LINK_EVENTS, _IFF_UP, _ARPHRD_PPP = 16, 18, 0x301, 1, 1, 512
_NAME, _PARENT, _MASTER, _INFO, _PARENT_NAMESPACE = 3, 5, 10, 18, 37
_KIND, _DATA, _VLAN_ID, _VLAN_PROTOCOL = 1, 2, 1, 5
_MESSAGE, _LINK = struct.Struct("IHH8x"), struct.Struct("xxHiI4x")
_BUFFER = 1 << 16


@dataclass(frozen=True, slots=True)
class Device:
    index: int
    name: str = ""
    kind: str = ""
    parent: int = 0
    master: int = 0
    tag: int = 0  # a VLAN's EtherType << 16 | its id
    up: bool = True


class Accepted(NamedTuple):
    """In the form that `_ring.walk` takes."""

    start: int  # the interface's index, or ANYTHING
    vlans: bytes = b""  # sorted rows: an index, a tag, and the index of the interface for that tag
    mpls: bool = False
    pppoe: bool = False


def accepted_by(
    index: int, devices: Sequence[Device], takes_mpls: Callable[[str], bool]
) -> Accepted:
    by_index = {device.index: device for device in devices}
    children = defaultdict(list)
    for device in devices:
        if device.up:
            children[device.parent].append(device)
    rows: list[tuple[int, int, int]] = []
    names: list[str] = []

    def follow(device: Device) -> int:
        while (master := by_index.get(device.master)) and master.kind in ("bond", "team"):
            device = master
        if master and master.kind != "vrf":
            return ANYTHING
        sharing = [each for each in children[device.index] if each.kind in ("macvlan", "ipvlan")]
        for receiver in (device, *sharing):
            names.append(receiver.name)
            for vlan in children[receiver.index]:
                if vlan.tag:
                    rows.append((device.index, vlan.tag, follow(vlan)))
        return device.index

    start = follow(by_index.get(index, Device(index)))
    vlans = b"".join(struct.pack("3I", *row) for row in sorted(rows))
    pppoe = any(device.kind == "ppp" for device in devices)
    return Accepted(start, vlans, any(map(takes_mpls, names)), pppoe)


class Encapsulations:
    """Follows one interface's set-up."""

    def __init__(self, interface: str) -> None:
        self._index = socket.if_nametoindex(interface)
        with contextlib.ExitStack() as stack:
            self.events, self._requests = (
                stack.enter_context(socket.socket(socket.AF_NETLINK, socket.SOCK_RAW))
                for _ in range(2)
            )
            self.events.bind((0, _LINK_EVENTS))
            self.events.setblocking(False)
            self.reload()
            self.close = stack.pop_all().close

    def reload(self) -> None:
        """Call when `events` is readable."""
        with contextlib.suppress(OSError):  # no more events, or too many to keep
            while True:
                self.events.recv(_BUFFER)
        self._devices = list(_list_devices(self._requests))
        self.accepted = accepted_by(self._index, self._devices, _takes_mpls)

    def check_mpls(self) -> None:
        """Call now and then: switching MPLS on or off makes no event for the interface."""
        if _MPLS_SETTINGS.is_dir():
            self.accepted = accepted_by(self._index, self._devices, _takes_mpls)


_MPLS_SETTINGS = Path("/proc/sys/net/mpls/conf")


def _takes_mpls(interface: str) -> bool:
    try:
        return (_MPLS_SETTINGS / interface / "input").read_text().strip() != "0"
    except OSError:
        return False


def _list_devices(netlink: socket.socket) -> Iterator[Device]:
    netlink.send(_MESSAGE.pack(_MESSAGE.size + _LINK.size, _GET_LINK, _DUMP) + bytes(_LINK.size))
    while data := netlink.recv(_BUFFER):
        while data:
            size, kind, _ = _MESSAGE.unpack_from(data)
            if kind != _NEW_LINK:
                return
            yield read_device(data[_MESSAGE.size : size])
            data = data[size + -size % 4 :]


def read_device(message: bytes) -> Device:
    hardware, index, flags = _LINK.unpack_from(message)
    found = _attributes(message[_LINK.size :])
    info = _attributes(found[_INFO])
    kind, tag = "ppp" if hardware == _ARPHRD_PPP else _text(info[_KIND]), 0
    if kind == "vlan":
        vlan = _attributes(info[_DATA])
        tag = int.from_bytes(vlan[_VLAN_PROTOCOL]) << 16 | _number(vlan[_VLAN_ID])
    parent = 0 if found[_PARENT_NAMESPACE] else _number(found[_PARENT])
    master, up = _number(found[_MASTER]), bool(flags & _IFF_UP)
    return Device(index, _text(found[_NAME]), kind, parent, master, tag, up)


def _attributes(data: bytes) -> dict[int, bytes]:
    found, at = defaultdict[int, bytes](bytes), 0
    while at + 4 <= len(data):
        size, kind = struct.unpack_from("HH", data, at)
        found[kind & 0x3FFF] = data[at + 4 : at + size]
        at += max(size + -size % 4, 4)
    return found


def _number(data: bytes) -> int:
    return int.from_bytes(data, "little")


def _text(data: bytes) -> str:
    return data.rstrip(b"\0").decode(errors="surrogateescape")
