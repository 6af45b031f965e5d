"""The few nf_tables requests that tracing takes, over netlink. All need CAP_NET_ADMIN."""

import os
import socket
import struct
from collections.abc import Iterator, Mapping, Sequence
from enum import IntEnum
from typing import NamedTuple, TypeAlias

from router_agent.system.netlink import read_attributes, read_messages

# From linux/netlink.h, netfilter/nfnetlink.h and netfilter/nf_tables.h.
_NETLINK_NETFILTER, _SUBSYSTEM, _BATCH_BEGIN, _BATCH_END = 12, 10, 16, 17
_REQUEST, _DUMP, _ERROR, _DONE, _NESTED = 1, 0x300, 2, 3, 0x8000
_CREATE, _EXCLUSIVE, _APPEND = 0x400, 0x200, 0x800
_NEW_TABLE, _DELETE_TABLE, _NEW_CHAIN, _NEW_RULE, _GET_RULE, _GET_GENERATION = 0, 2, 3, 6, 7, 16
_OWNER, _ACCEPT = 2, 1
RULE_HANDLE, RULE_EXPRESSIONS, RULE_USER_DATA = 3, 4, 7

Value: TypeAlias = "int | str | bytes | Mapping[int, Value] | Sequence[Value]"
Expression: TypeAlias = tuple[str, Mapping[int, Value]]  # its name and attributes


class Family(IntEnum):
    INET = 1
    IP = 2
    ARP = 3
    NETDEV = 5
    BRIDGE = 7
    IP6 = 10


class Chain(NamedTuple):
    """A base chain whose policy is to accept."""

    family: Family
    name: str
    hook: int
    priority: int
    device: str = ""


def open_socket() -> socket.socket:
    return socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETLINK_NETFILTER)


def attributes_of(body: bytes) -> dict[int, bytes]:
    """A message's body begins with its family."""
    return dict(read_attributes(body[4:]))


def text_of(value: bytes) -> str:
    return value.partition(b"\0")[0].decode(errors="replace")


def expressions_of(rule: Mapping[int, bytes]) -> Iterator[tuple[str, dict[int, bytes]]]:
    for _, item in read_attributes(rule.get(RULE_EXPRESSIONS, b"")):
        parts = dict(read_attributes(item))
        yield text_of(parts[1]), dict(read_attributes(parts.get(2, b"")))


def rules(family: int = 0, table: str = "") -> Iterator[tuple[int, dict[int, bytes]]]:
    """Each with its family, in the order of their chains."""
    for body in _ask(_GET_RULE, _DUMP, family, {1: table} if table else {}):
        yield body[0], attributes_of(body)


def rule(family: int, table: bytes, chain: bytes, handle: bytes) -> dict[int, bytes] | None:
    try:
        return attributes_of(next(_ask(_GET_RULE, 0, family, {1: table, 2: chain, 3: handle})))
    except FileNotFoundError:
        return None


def generation() -> int:
    """Changes with the ruleset."""
    return int.from_bytes(attributes_of(next(_ask(_GET_GENERATION, 0, 0, {})))[1])


class OwnedTables:
    """Tables of one name, which the kernel removes when this socket closes, however it does."""

    def __init__(self, name: str) -> None:
        self.name, self._socket = name, open_socket()
        self._families: set[Family] = set()

    def replace(self, chains: Mapping[Chain, Sequence[Sequence[Expression]]]) -> None:
        """In one transaction: all of it, or nothing."""
        families, name = {chain.family for chain in chains}, self.name
        batch = [_message(_DELETE_TABLE, 0, family, {1: name}) for family in self._families]
        for family in families:
            batch.append(_message(_NEW_TABLE, _CREATE | _EXCLUSIVE, family, {1: name, 2: _OWNER}))
        for chain, its_rules in chains.items():
            device: dict[int, Value] = {3: chain.device} if chain.device else {}
            hook = {1: chain.hook, 2: chain.priority % (1 << 32), **device}
            described: Value = {1: name, 3: chain.name, 4: hook, 5: _ACCEPT, 7: "filter"}
            batch.append(_message(_NEW_CHAIN, _CREATE, chain.family, described))
            for expressions in its_rules:
                items: Value = [{1: kind, 2: data} for kind, data in expressions]
                described = {1: name, 2: chain.name, RULE_EXPRESSIONS: items}
                batch.append(_message(_NEW_RULE, _CREATE | _APPEND, chain.family, described))
        self._commit(batch)
        self._families = families

    def close(self) -> None:
        self._socket.close()

    def _commit(self, batch: list[bytes]) -> None:
        """The kernel works while `send` runs, and answers only what fails."""
        begin, end = (
            struct.pack("IHHII", 20, kind, _REQUEST, 0, 0) + struct.pack("!xxH", _SUBSYSTEM)
            for kind in (_BATCH_BEGIN, _BATCH_END)
        )
        self._socket.send(b"".join([begin, *batch, end]))
        answers: list[tuple[int, bytes]] = []
        try:
            while True:
                answers += read_messages(self._socket.recv(1 << 16, socket.MSG_DONTWAIT))
        except BlockingIOError:
            for kind, body in answers:
                _check(kind, body)


def _ask(kind: int, flags: int, family: int, attributes: Value) -> Iterator[bytes]:
    with open_socket() as kernel:
        kernel.send(_message(kind, flags, family, attributes))
        while True:
            for answered, body in read_messages(kernel.recv(1 << 16)):
                _check(answered, body)
                if answered == _DONE:
                    return
                yield body


def _check(kind: int, body: bytes) -> None:
    if kind == _ERROR and (code := -struct.unpack_from("i", body)[0]):
        raise OSError(code, os.strerror(code))


def _message(kind: int, flags: int, family: int, attributes: Value) -> bytes:
    body = bytes([family, 0, 0, 0]) + _encoded(attributes)
    kind |= _SUBSYSTEM << 8
    return struct.pack("IHHII", 16 + len(body), kind, _REQUEST | flags, 0, 0) + body


def _encoded(value: Value) -> bytes:
    if isinstance(value, int):
        return value.to_bytes(4)
    if isinstance(value, str):
        return os.fsencode(value) + b"\0"
    if isinstance(value, bytes):
        return value
    encoded = b""
    for number, item in value.items() if isinstance(value, Mapping) else ((1, v) for v in value):
        data, flag = _encoded(item), 0 if isinstance(item, int | str | bytes) else _NESTED
        encoded += struct.pack("HH", 4 + len(data), number | flag) + data + bytes(-len(data) % 4)
    return encoded
