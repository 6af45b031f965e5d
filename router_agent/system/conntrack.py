"""The connections that the kernel translates, by netlink. Asking takes CAP_NET_ADMIN."""

import contextlib
import ctypes
import errno
import socket
import struct
from collections.abc import Iterator
from pathlib import Path

from pqm.errors import PqmError
from pqm.flows.key import PORTED, FlowKey
from pqm.network.recording.translations import Translation
from router_agent.system import netlink

# From linux/netfilter/nfnetlink.h and nfnetlink_conntrack.h.
_NETFILTER, _HEADER = 12, 4
_NEW, _GET, _DELETE = 0x100, 0x101, 0x102
_NEW_AND_DESTROYED = 1 | 4
_ORIGINAL, _REPLY, _ADDRESSES, _PROTOCOL = 1, 2, 1, 2
_SRC4, _DST4, _SRC6, _DST6 = 1, 2, 3, 4
_NUMBER, _SPORT, _DPORT, _ICMP_ID, _ICMP6_ID = 1, 2, 3, 4, 7
_SO_ATTACH_FILTER, _SO_RCVBUFFORCE = 26, 33

_EVENT_BUFFER = 8 << 20  # bytes, which Linux doubles: about 12,000 events
_MOST_AT_ONCE = 20_000  # events. With more, they come faster than they can be read
_EVENTS_SETTING = Path("/proc/sys/net/netfilter/nf_conntrack_events")


class NoTracking(PqmError):
    """The text says why."""


class Events:
    """Of translated connections only. Making it raises NoTracking."""

    def __init__(self) -> None:
        try:
            with contextlib.ExitStack() as opening:
                events = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETFILTER)
                self._socket = opening.enter_context(events)
                steps = ctypes.create_string_buffer(_translated_only())
                program = struct.pack("HP", len(steps) // 8, ctypes.addressof(steps))
                events.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, program)
                events.bind((0, _NEW_AND_DESTROYED))
                events.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _EVENT_BUFFER)
                with contextlib.suppress(PermissionError):  # in a user namespace
                    events.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _EVENT_BUFFER)
                events.setblocking(False)
                if _EVENTS_SETTING.read_text().strip() == "0":
                    raise NoTracking("net.netfilter.nf_conntrack_events is 0")
                opening.pop_all()
        except PermissionError:
            raise NoTracking("the agent lacks CAP_NET_ADMIN") from None
        except OSError:
            raise NoTracking("the kernel has no nf_conntrack_netlink with events") from None

    def read(self) -> tuple[list[tuple[bool, Translation]], bool]:
        """Each connection with whether it began or ended, and whether that is all of them."""
        events: list[tuple[bool, Translation]] = []
        whole = True
        for _ in range(_MOST_AT_ONCE):
            try:
                data = self._socket.recv(1 << 13)
            except BlockingIOError:
                return events, whole
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    raise
                whole = False
                continue
            for kind, body in netlink.read_messages(data):
                attributes = dict(netlink.read_attributes(body[_HEADER:]))
                if kind in (_NEW, _DELETE) and (connection := _translation(attributes)):
                    events.append((kind == _NEW, connection))
        return events, False

    def close(self) -> None:
        self._socket.close()


def read_table() -> Iterator[Translation]:
    """Raises OSError."""
    for _, attributes in netlink.dump(_GET, bytes(_HEADER), protocol=_NETFILTER):
        if connection := _translation(attributes):
            yield connection


def flow_key(src: bytes, sport: bytes, dst: bytes, dport: bytes, proto: int) -> FlowKey:
    """From one direction of a connection, where an ICMP echo's id stands for its source port."""
    has_id = proto in PORTED or proto in (socket.IPPROTO_ICMP, socket.IPPROTO_ICMPV6)
    ports = int.from_bytes(sport) * has_id, int.from_bytes(dport) * (proto in PORTED)
    return FlowKey(src, ports[0], dst, ports[1], proto)


def _translation(attributes: dict[int, bytes]) -> Translation | None:
    """It goes by the addresses and ports, since IPVS sets no status bit for what it translates."""
    asked, reply = _direction(attributes[_ORIGINAL]), _direction(attributes[_REPLY])
    ports = (reply.dport, reply.sport) if asked.proto in PORTED else (reply.sport, 0)
    plain = asked == FlowKey(reply.dst, ports[0], reply.src, ports[1], reply.proto)
    return None if plain else Translation(asked, reply)


def _direction(data: bytes) -> FlowKey:
    parts = dict(netlink.read_attributes(data))
    hosts, rest = (dict(netlink.read_attributes(parts[n])) for n in (_ADDRESSES, _PROTOCOL))
    src, dst = hosts.get(_SRC4) or hosts[_SRC6], hosts.get(_DST4) or hosts[_DST6]
    sport = rest.get(_SPORT) or rest.get(_ICMP_ID) or rest.get(_ICMP6_ID, b"")
    return flow_key(src, sport, dst, rest.get(_DPORT, b""), rest[_NUMBER][0])


def _translated_only() -> bytes:
    """A classic filter that keeps out an event whose reply is its original, turned round.

    An event begins with the two, each laid out alike: addresses, protocol, ports.
    """
    load, load_byte, to_x, equals, equals_x, answer = 0x20, 0x30, 0x07, 0x15, 0x1D, 0x06
    load_half, family_at, start = 0x28, 16, 20
    blocks = []
    for size in (4, 16):
        src, dst, sport, length = 12, 16 + size, 32 + 2 * size, 44 + 2 * size
        words = [(load, src + at, dst + at) for at in range(0, size, 4)]
        block = []
        for code, one, other in (*words, (load_half, sport, sport + 8)):
            for here, there in ((one, other), (other, one)):
                block += [(code, 0, 0, start + here), (to_x, 0, 0, 0)]
                block += [(code, 0, 0, start + length + there), (equals_x, 1, 0, 0)]
                block += [(answer, 0, 0, 0xFFFF)]
        blocks.append([*block, (answer, 0, 0, 0)])
    choice = [(load_byte, 0, 0, family_at), (equals, 0, len(blocks[0]), int(socket.AF_INET))]
    return b"".join(struct.pack("HBBI", *step) for step in choice + blocks[0] + blocks[1])
