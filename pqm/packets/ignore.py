"""Compiles `ignore`, written in tcpdump's words, to steps that native/ignore.h runs on a packet.

The grammar is pcap-filter(7)'s. `not` binds tightest; `and` and `or` rank alike and group from the
left; a bare value takes the qualifiers of the last test before it, and what is said inside
parentheses is forgotten after them. Each step tests one field and names the step to take next,
always a later one, so a packet costs at most one pass. Names of hosts and services are refused,
because two points might resolve them differently.
"""

import re
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import lru_cache
from ipaddress import IPv4Address, ip_network

from pqm.errors import InputError
from pqm.packets.rules import Network

MAX_WORDS = 2000  # bounds the work for each packet
_MAX_DEPTH = 50  # of parentheses and `not`; well within Python's stack

# The IP version that tcpdump ties each name to (0: either), and the protocol number.
_PROTOCOLS = {
    "tcp": (0, 6),
    "udp": (0, 17),
    "sctp": (0, 132),
    "icmp": (4, 1),
    "icmp6": (6, 58),
    "igmp": (4, 2),
    "igrp": (4, 9),
    "vrrp": (4, 112),
    "carp": (4, 112),
    "esp": (0, 50),
    "ah": (0, 51),
    "pim": (0, 103),
}
_NUMBERS = {name: number for name, (_, number) in _PROTOCOLS.items()} | {"gre": 47, "ospf": 89}
_VERSIONS = {"ip": 4, "ip6": 6}
_PORTED = ("tcp", "udp", "sctp")
_KINDS = ("host", "net", "port", "portrange", "proto")
_SYMBOLS = {"&&": "and", "||": "or", "!": "not"}
_QUALIFIERS = {*_PROTOCOLS, *_VERSIONS, *_KINDS, "src", "dst"}
_WORDS = "host, net, port, portrange, proto, ip, ip6, tcp, udp, icmp, src, dst, and, or, not"


class Field(IntEnum):
    VERSION = 0
    PROTO = 1
    SPORT = 2
    DPORT = 3
    SRC = 4
    DST = 5


@dataclass(slots=True)
class Step:
    """Going on to step `len(steps)` ignores the packet, and to the one after that keeps it."""

    field: Field
    low: int = 0
    high: int = 0
    network: Network | None = None
    yes: int = 0
    no: int = 0


@lru_cache(maxsize=64)
def compile_ignore(expression: str) -> tuple[Step, ...]:
    """Raises InputError, naming the word, for all that it does not understand."""
    words = re.findall(r"&&|\|\||[()!/]|[^\s()!/&|]+|\S", expression)
    if len(words) > MAX_WORDS:
        raise InputError(f"the filter has {len(words):,} words, and the limit is {MAX_WORDS:,}")
    return _Compiler(words).compile() if words else ()


@dataclass(frozen=True, slots=True)
class _Qualifiers:
    protocol: str = ""
    sides: tuple[str, ...] = ("src", "dst")
    both: bool = False
    kind: str = "host"


@dataclass(frozen=True, slots=True)
class _Test:
    """Some steps from `start` on, and their branches that have nowhere to go yet."""

    start: int
    passes: list[tuple[Step, str]]
    fails: list[tuple[Step, str]]


class _Compiler:
    def __init__(self, words: list[str]) -> None:
        self._words, self._at = words, 0
        self._steps: list[Step] = []
        self._implied: _Qualifiers | None = None

    def compile(self) -> tuple[Step, ...]:
        test = self._expression(0)
        if self._peek():
            raise InputError(f"expected `and` or `or` before {self._words[self._at]!r}")
        _lead(test.passes, len(self._steps))
        _lead(test.fails, len(self._steps) + 1)
        return tuple(self._steps)

    def _peek(self, ahead: int = 0) -> str:
        word = "".join(self._words[self._at + ahead : self._at + ahead + 1])
        return _SYMBOLS.get(word, word)

    def _take(self, *choices: str) -> str:
        if (word := self._peek()) not in choices:
            return ""
        self._at += 1
        return word

    def _value(self) -> str:
        if not self._peek():
            raise InputError(f"something must follow {self._words[-1]!r}")
        self._at += 1
        return self._words[self._at - 1]

    def _expression(self, depth: int) -> _Test:
        test = self._term(depth)
        while joint := self._take("and", "or"):
            test = _join(test, self._term(depth), joint == "and")
        return test

    def _term(self, depth: int) -> _Test:
        if depth > _MAX_DEPTH:
            raise InputError(f"'(' and 'not' are nested more than {_MAX_DEPTH} deep")
        if self._take("not"):
            test = self._term(depth + 1)
            return _Test(test.start, test.fails, test.passes)
        if self._take("("):
            outside, test = self._implied, self._expression(depth + 1)
            if not self._take(")"):
                found = f"before {self._value()!r}" if self._peek() else "at the end"
                raise InputError(f"expected `and`, `or` or ')' {found}")
            self._implied = outside
            return test
        if self._peek() in _QUALIFIERS:
            return self._qualified(depth)
        word = self._value()
        if not self._implied:
            raise InputError(f"cannot use {word!r} here. A filter is made of the words {_WORDS}")
        return self._compare(self._implied, word)

    def _qualified(self, depth: int) -> _Test:
        protocol = self._take(*_PROTOCOLS, *_VERSIONS)
        said, side = _Qualifiers(protocol), self._take("src", "dst")
        if side and self._peek() in ("and", "or") and {side, self._peek(1)} == {"src", "dst"}:
            said = replace(said, both=self._take("and", "or") == "and")
            self._at += 1
        elif side:
            said = replace(said, sides=(side,))
        kind = self._take(*_KINDS)
        if not side and not kind:
            self._implied = None
            return self._protocol(*_PROTOCOLS.get(protocol) or (_VERSIONS[protocol], None))
        said = self._implied = replace(said, kind=kind or "host")
        if side and kind == "proto":
            raise InputError(f"{side!r} does not go with 'proto'")
        if protocol and protocol not in (_PORTED if "port" in kind else _VERSIONS):
            raise InputError(f"{protocol!r} does not go with {said.kind!r}. Put `and` between them")
        if self._peek() in ("not", "("):
            return self._term(depth + 1)
        return self._compare(said, self._value())

    def _compare(self, said: _Qualifiers, word: str) -> _Test:
        version = _VERSIONS.get(said.protocol, 0)
        if said.kind == "proto":
            number = _NUMBERS.get(word.removeprefix("\\")) or _number(word, 255, "protocol")
            return self._protocol(version, number)
        if "port" in said.kind:
            ends = word.split("-", 1) if said.kind == "portrange" else [word]
            ports = [_number(end, 65535, "port", word) for end in ends]
            first = self._protocol(*_PROTOCOLS[said.protocol]) if said.protocol else None
            test = self._sides(said, Step(Field.SPORT, min(ports), max(ports)), Field.DPORT)
            return _join(first, test, True) if first else test
        network = self._network(said.kind, word)
        if version not in (0, network.version):
            raise InputError(f"{said.protocol!r} does not go with {word!r}")
        return self._sides(said, Step(Field.SRC, network=network), Field.DST)

    def _network(self, kind: str, word: str) -> Network:
        address, length = word, ""
        if re.fullmatch(r"[0-9]+(\.[0-9]+){0,2}", word) and (kind == "net" or "." in word):
            parts = word.count(".") + 1  # 10.1 is 10.1.0.0/16
            address, length = word + ".0" * (4 - parts), str(8 * parts)
        if joint := self._take("/", "mask"):
            length = self._value()
            word += f"/{length}" if joint == "/" else f" mask {length}"
            if kind != "net":
                raise InputError(f"{word!r} is a network. Write `net` before it")
        try:
            network = ip_network(f"{address}/{length}" if length else address)
            if "%" in address or ("." in length and network.netmask != IPv4Address(length)):
                raise ValueError
        except ValueError as error:
            if "host bits" in str(error):
                raise InputError(f"{word!r} has bits set outside its mask") from None
            wanted = "network, such as 192.0.2.0/24" if kind == "net" else "address"
            raise InputError(f"{word!r} is not an IP {wanted}. Names are not looked up") from None
        return network

    def _protocol(self, version: int, number: int | None) -> _Test:
        tests = [self._add(Step(Field.VERSION, version, version))] if version else []
        tests += [self._add(Step(Field.PROTO, number, number))] if number is not None else []
        return _join(tests[0], tests[1], True) if len(tests) > 1 else tests[0]

    def _sides(self, said: _Qualifiers, source: Step, destination: Field) -> _Test:
        steps = {"src": source, "dst": replace(source, field=destination)}
        tests = [self._add(steps[side]) for side in said.sides]
        return _join(tests[0], tests[1], said.both) if len(tests) > 1 else tests[0]

    def _add(self, step: Step) -> _Test:
        self._steps.append(step)
        return _Test(len(self._steps) - 1, [(step, "yes")], [(step, "no")])


def _join(first: _Test, second: _Test, both: bool) -> _Test:
    _lead(first.passes if both else first.fails, second.start)
    if both:
        return _Test(first.start, second.passes, first.fails + second.fails)
    return _Test(first.start, first.passes + second.passes, second.fails)


def _lead(branches: list[tuple[Step, str]], target: int) -> None:
    for step, branch in branches:
        setattr(step, branch, target)


def _number(text: str, most: int, what: str, word: str = "") -> int:
    """As in tcpdump, 0x starts a hexadecimal number and 0 an octal one, but not in a range."""
    forms = {r"0[xX][0-9a-fA-F]{1,8}": 16, r"0[0-7]{0,8}": 8, r"[1-9][0-9]{0,8}": 10}
    for form, base in ({r"[0-9]{1,9}": 10} if "-" in word else forms).items():
        if re.fullmatch(form, text) and int(text, base) <= most:
            return int(text, base)
    raise InputError(f"{word or text!r} is not a {what} number from 0 to {most}")
