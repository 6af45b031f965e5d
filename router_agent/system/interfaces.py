"""The addresses on the machine's interfaces and behind its bridges, over rtnetlink."""

import contextlib
import errno
import socket
import struct
from ipaddress import IPv4Interface, IPv6Interface, ip_interface
from typing import NamedTuple

from router_agent.system import netlink

# From linux/rtnetlink.h, if_addr.h and neighbour.h.
_ADDRESS, _NEIGHBOUR = struct.Struct("4BI"), struct.Struct("B3xiH2x")
_GET_ADDRESS, _GET_NEIGHBOUR, _AF_BRIDGE = 22, 30, 7
_IFA_ADDRESS, _IFA_LOCAL, _NDA_LLADDR, _NDA_MASTER, _NUD_PERMANENT = 1, 2, 2, 9, 0x80
_ADDRESS_EVENTS = 0x10 | 0x100


class Address(NamedTuple):
    device: int
    value: IPv4Interface | IPv6Interface


class Learnt(NamedTuple):
    """An entry of a bridge's forwarding database."""

    mac: bytes
    port: int
    bridge: int


def addresses() -> list[Address]:
    """Without those that no packet on a wire bears, or that are never counted."""
    found = []
    for header, values in netlink.dump(_GET_ADDRESS, bytes(_ADDRESS.size)):
        family, length, _, _, index = _ADDRESS.unpack(header)
        address = values.get(_IFA_LOCAL) or values.get(_IFA_ADDRESS)
        if address and family in (socket.AF_INET, socket.AF_INET6):
            found.append(Address(index, ip_interface((address, length))))
    return [a for a in found if not (a.value.ip.is_loopback or a.value.ip.is_link_local)]


def learnt_addresses() -> list[Learnt]:
    """Without the addresses of the bridges' own ports."""
    found = []
    for header, values in netlink.dump(_GET_NEIGHBOUR, _NEIGHBOUR.pack(_AF_BRIDGE, 0, 0)):
        _, port, state = _NEIGHBOUR.unpack(header)
        if _NDA_MASTER in values and not state & _NUD_PERMANENT:
            found.append(
                Learnt(values[_NDA_LLADDR], port, *struct.unpack("I", values[_NDA_MASTER]))
            )
    return found


class AddressChanges:
    def __init__(self) -> None:
        self._socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
        self._socket.bind((0, _ADDRESS_EVENTS))
        self._socket.setblocking(False)

    def any(self) -> bool:
        """Whether an address has changed since the last call."""
        changed = False
        with contextlib.suppress(BlockingIOError):
            while True:
                try:
                    self._socket.recv(1)
                except OSError as error:
                    if error.errno != errno.ENOBUFS:
                        raise
                changed = True
        return changed

    def close(self) -> None:
        self._socket.close()
