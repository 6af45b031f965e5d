"""Who is at a cable's other end, and what its clock shows. `doctor` asks, and agents answer.

A joined agent also says who it is unasked, so that its cables can be found.
The frames are Ethernet broadcasts that no router forwards, signed with the network's key.
"""

import asyncio
import contextlib
import hmac
import os
import select
import socket
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import msgspec

from pqm.config.network_keys import NetworkSecrets
from pqm.network.topology import End
from pqm.protocol.keys import derive_key

_ETHERTYPE = 0x88B5  # IEEE 802's, for local use
_EVERYONE = b"\xff" * 6
_TAG_BYTES, _MOST_BYTES = 16, 1400
_FIRST, _UNASKED = b"1", b""  # in place of a question's nonce


class _Hello(msgspec.Struct, frozen=True, array_like=True):
    nonce: bytes
    end: End | None = None  # who answers. None in a question
    time: float = 0.0


@dataclass(frozen=True, slots=True)
class Neighbour:
    end: End
    ahead: float  # seconds by which its clock is
    error: float  # of that, at most


class HelloResponder:
    """`listed_name` names the end at which a MAC address was heard, or None for another node's."""

    def __init__(
        self,
        node: str,
        keys: Callable[[], NetworkSecrets],
        listed_name: Callable[[str, bytes], str | None],
    ) -> None:
        self._node, self._keys, self._listed_name = node, keys, listed_name
        self._socket = _open()
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(self._socket, self._answer)

    def close(self) -> None:
        self._loop.remove_reader(self._socket)
        self._socket.close()

    def _answer(self) -> None:
        with contextlib.suppress(OSError):
            data, (interface, _, _, _, sender) = self._socket.recvfrom(_MOST_BYTES)
            hello = _opened(self._keys(), data)
            if hello and hello.end is None and (name := self._listed_name(interface, sender)):
                answer = _Hello(hello.nonce, End(self._node, name), time.time())
                self._socket.sendto(
                    _signed(self._keys(), answer), (interface, _ETHERTYPE, 0, 0, sender)
                )


class Announcer:
    """`heard` takes the interface, the sender's MAC address and end, and whether it just began."""

    def __init__(
        self,
        node: str,
        keys: Callable[[], NetworkSecrets | None],
        heard: Callable[[str, bytes, End, bool], None],
    ) -> None:
        self._node, self._keys, self._heard = node, keys, heard
        self._nonce = _FIRST
        self._socket = _open()
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(self._socket, self._listen)

    def close(self) -> None:
        self._loop.remove_reader(self._socket)
        self._socket.close()

    def announce(self, interfaces: Iterable[str]) -> None:
        nonce, self._nonce = self._nonce, _UNASKED
        if keys := self._keys():
            for name in interfaces:
                hello = _signed(keys, _Hello(nonce, End(self._node, name)))
                with contextlib.suppress(OSError):  # it is down
                    self._socket.sendto(hello, (name, _ETHERTYPE, 0, 0, _EVERYONE))

    def _listen(self) -> None:
        with contextlib.suppress(OSError):
            data, (interface, _, kind, _, sender) = self._socket.recvfrom(_MOST_BYTES)
            keys = self._keys()
            # A frame of a VLAN that this machine lacks comes as one for another host.
            hello = _opened(keys, data) if keys and kind != socket.PACKET_OTHERHOST else None
            if hello and hello.end and hello.nonce in (_FIRST, _UNASKED):
                self._heard(interface, sender, hello.end, hello.nonce == _FIRST)


def ask(interfaces: list[str], keys: NetworkSecrets, seconds: float) -> dict[str, list[Neighbour]]:
    """The agents that answer on each interface. Of three tries, the quickest counts."""
    found: dict[str, dict[End, Neighbour]] = {name: {} for name in interfaces}
    asked: dict[bytes, tuple[str, float]] = {}
    with _open() as probe:
        for _ in range(3):
            for name in interfaces:
                asked[nonce := os.urandom(8)] = name, time.time()
                with contextlib.suppress(OSError):  # it is down, or is no Ethernet
                    probe.sendto(_signed(keys, _Hello(nonce)), (name, _ETHERTYPE, 0, 0, _EVERYONE))
            deadline = time.monotonic() + seconds / 3
            while (left := deadline - time.monotonic()) > 0 and select.select(
                [probe], [], [], left
            )[0]:
                hello, now = _opened(keys, probe.recv(_MOST_BYTES)), time.time()
                if hello and hello.end and hello.nonce in asked:
                    name, sent = asked[hello.nonce]
                    new = Neighbour(hello.end, hello.time - (sent + now) / 2, (now - sent) / 2)
                    old = found[name].get(hello.end, new)
                    found[name][hello.end] = min(old, new, key=lambda each: each.error)
    return {name: list(each.values()) for name, each in found.items()}


def _open() -> socket.socket:
    opened = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(_ETHERTYPE))
    opened.setblocking(False)
    return opened


def _tag(secret: bytes, body: bytes) -> bytes:
    return hmac.digest(derive_key(secret, "hello"), body, "sha256")[:_TAG_BYTES]


def _signed(keys: NetworkSecrets, hello: _Hello) -> bytes:
    body = msgspec.msgpack.encode(hello)
    return _tag(keys.keys[keys.active].network, body) + len(body).to_bytes(2) + body


def _opened(keys: NetworkSecrets, data: bytes) -> _Hello | None:
    """Ethernet pads a short frame, so the body has its length before it."""
    start = _TAG_BYTES + 2
    tag, body = data[:_TAG_BYTES], data[start : start + int.from_bytes(data[_TAG_BYTES:start])]
    if any(hmac.compare_digest(tag, _tag(each.network, body)) for each in keys.keys.values()):
        with contextlib.suppress(msgspec.DecodeError, UnicodeError, RecursionError):
            return msgspec.msgpack.decode(body, type=_Hello)
    return None
