"""Questions to the kernel about routes and interfaces, over rtnetlink. None needs a privilege."""

import socket
import struct
from collections.abc import Iterator, Mapping
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import NamedTuple

# From linux/netlink.h, rtnetlink.h, if_link.h and if.h.
_MESSAGE, _ATTRIBUTE = struct.Struct("IHHII"), struct.Struct("HH")
_LINK, _ROUTE = struct.Struct("BxHiII"), struct.Struct("8BI")
_REQUEST, _ERROR, _GET_LINK, _GET_ROUTE = 1, 2, 18, 26
_DONE, _DUMP = 3, 0x300
_IFLA_IFNAME, _IFLA_CARRIER_CHANGES = 3, 35
_RTA_DST, _RTA_OIF, _RTA_IP_PROTO, _RTA_SPORT, _RTA_DPORT = 1, 4, 27, 28, 29
_UP_WITH_CARRIER = 0x1 | 0x10000
_RTN_LOCAL = 2
_ATTRIBUTE_NUMBER = 0x3FFF  # the other bits are flags


class LinkState(NamedTuple):
    up: bool = False  # and with a carrier
    changes: int = 0  # of its carrier, so far


def link_state(interface: str) -> LinkState:
    name = {_IFLA_IFNAME: interface.encode() + b"\0"}
    if (answer := _ask(_GET_LINK, _LINK.pack(0, 0, 0, 0, 0), name)) is None:
        return LinkState()
    changes = dict(read_attributes(answer[_LINK.size :])).get(_IFLA_CARRIER_CHANGES, bytes(4))
    up = _LINK.unpack_from(answer)[3] & _UP_WITH_CARRIER == _UP_WITH_CARRIER
    return LinkState(up, struct.unpack("I", changes)[0])


def interface_towards(host: str, sport: int, dport: int) -> str | None:
    """The interface by which such a UDP datagram would leave, or None if there is no route."""
    ports = {_RTA_SPORT: sport.to_bytes(2), _RTA_DPORT: dport.to_bytes(2)}
    answer = _route(host, {_RTA_IP_PROTO: bytes([socket.IPPROTO_UDP]), **ports}) or b""
    index = dict(read_attributes(answer[_ROUTE.size :])).get(_RTA_OIF)
    try:
        return socket.if_indextoname(struct.unpack("I", index)[0]) if index else None
    except OSError:
        return None


def is_own(host: str) -> bool:
    """Whether the address is this machine's."""
    answer = _route(host, {})
    return answer is not None and _ROUTE.unpack_from(answer)[7] == _RTN_LOCAL


@lru_cache(maxsize=1024)
def plain_address(host: str) -> IPv4Address | IPv6Address:
    """As it is on the wire: an IPv6 socket writes IPv4 addresses as mapped ones."""
    address = ip_address(host.partition("%")[0])
    return getattr(address, "ipv4_mapped", None) or address


def _route(host: str, attributes: Mapping[int, bytes]) -> bytes | None:
    address = plain_address(host)
    family = socket.AF_INET if address.version == 4 else socket.AF_INET6
    header = _ROUTE.pack(family, address.max_prefixlen, 0, 0, 0, 0, 0, 0, 0)
    return _ask(_GET_ROUTE, header, {_RTA_DST: address.packed, **attributes})


def dump(
    kind: int, header: bytes, attributes: Mapping[int, bytes] | None = None, protocol: int = 0
) -> Iterator[tuple[bytes, dict[int, bytes]]]:
    """The header and attributes of each object of a kind, such as every interface. 0 is routing."""
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, protocol) as kernel:
        kernel.send(_request(kind, _REQUEST | _DUMP, header, attributes or {}))
        while answers := kernel.recv(1 << 16):
            for answered, body in read_messages(answers):
                if answered in (_ERROR, _DONE):
                    return
                yield body[: len(header)], dict(read_attributes(body[len(header) :]))


def _ask(kind: int, body: bytes, attributes: Mapping[int, bytes]) -> bytes | None:
    try:
        with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as kernel:
            kernel.send(_request(kind, _REQUEST, body, attributes))
            answered, answer = next(read_messages(kernel.recv(1 << 16)))
    except OSError:
        return None
    return None if answered == _ERROR else answer


def _request(kind: int, flags: int, body: bytes, attributes: Mapping[int, bytes]) -> bytes:
    for number, value in attributes.items():
        body += (
            _ATTRIBUTE.pack(_ATTRIBUTE.size + len(value), number) + value + bytes(-len(value) % 4)
        )
    return _MESSAGE.pack(_MESSAGE.size + len(body), kind, flags, 0, 0) + body


def read_messages(data: bytes) -> Iterator[tuple[int, bytes]]:
    """The kind and body of each."""
    at = 0
    while at < len(data):
        length, kind, *_ = _MESSAGE.unpack_from(data, at)
        yield kind, data[at + _MESSAGE.size : at + length]
        at += length + -length % 4


def read_attributes(data: bytes) -> Iterator[tuple[int, bytes]]:
    at, head, unpack = 0, _ATTRIBUTE.size, _ATTRIBUTE.unpack_from
    last = len(data) - head
    while at <= last:
        length, number = unpack(data, at)
        yield number & _ATTRIBUTE_NUMBER, data[at + head : at + length]
        at += length + -length % 4 or head
