"""All the router's interfaces and addresses, and word of their changes, over rtnetlink."""

import contextlib
import errno
import socket
import struct
from ipaddress import ip_address
from typing import NamedTuple

from router_agent.system import netlink

# From linux/rtnetlink.h, if_link.h, if_addr.h and if.h.
_LINK, _ADDRESS = struct.Struct("BxHiII"), struct.Struct("4BI")
_GET_LINK, _GET_ADDRESS = 18, 22
_IFLA_IFNAME, _IFLA_LINK, _IFLA_MASTER, _IFLA_LINK_NETNSID = 3, 5, 10, 37
_IFA_ADDRESS, _IFA_LOCAL, _IFF_LOOPBACK = 1, 2, 8
_LINKS_AND_ADDRESSES = 0x1 | 0x10 | 0x100


class InterfaceInfo(NamedTuple):
    name: str
    master: int  # the index of its bridge or bond, or 0
    lower: int  # of the device that it is built on, or 0
    loopback: bool


def interfaces() -> dict[int, InterfaceInfo]:
    """By index."""
    found = {}
    for header, values in netlink.dump(_GET_LINK, bytes(_LINK.size)):
        _, _, index, flags, _ = _LINK.unpack(header)
        master, lower = (
            struct.unpack("I", values.get(key, bytes(4)))[0] for key in (_IFLA_MASTER, _IFLA_LINK)
        )
        name = values[_IFLA_IFNAME].rstrip(b"\0").decode(errors="replace")
        elsewhere = _IFLA_LINK_NETNSID in values
        found[index] = InterfaceInfo(
            name, master, 0 if elsewhere else lower, bool(flags & _IFF_LOOPBACK)
        )
    return found


def addresses() -> list[tuple[str, str]]:
    """Each with its interface's name, as ("eth0", "192.0.2.1/24")."""
    names, found = interfaces(), []
    for header, values in netlink.dump(_GET_ADDRESS, bytes(_ADDRESS.size)):
        family, length, _, _, index = _ADDRESS.unpack(header)
        address = values.get(_IFA_LOCAL) or values.get(_IFA_ADDRESS)
        if address and index in names and family in (socket.AF_INET, socket.AF_INET6):
            found.append((names[index].name, f"{ip_address(address)}/{length}"))
    return found


class Changes:
    def __init__(self) -> None:
        self._socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
        self._socket.bind((0, _LINKS_AND_ADDRESSES))
        self._socket.setblocking(False)

    def any(self) -> bool:
        """Whether an interface or an address has changed since the last call."""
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
