"""A rule's comment, from the kernel, and its text, from libnftables where that is installed."""

import ctypes
import os
import re
import signal
from collections.abc import Mapping
from typing import NamedTuple

from msgspec.structs import replace

from pqm.protocol.rule import LONGEST_TEXT, Rule
from router_agent.firewall import nftables
from router_agent.firewall.nftables import Family, text_of

_STATELESS, _WITH_HANDLES, _TERSE = 1 << 2, 1 << 3, 1 << 11  # from nftables/libnftables.h
_PATIENCE = 2  # seconds for a listing
_MOST_KNOWN = 256


class Position(NamedTuple):
    """As the kernel writes each part."""

    family: int
    table: bytes
    chain: bytes
    handle: bytes  # empty for the chain's policy


class RuleNames:
    def __init__(self) -> None:
        self._generation = 0
        self._known: dict[Position, Rule | None] = {}
        self._listings: dict[str, str] = {}

    def refresh(self) -> None:
        """Once the ruleset has changed, a handle may be another rule's."""
        generation = nftables.generation()
        if generation != self._generation or len(self._known) > _MOST_KNOWN:
            self._generation, self._known, self._listings = generation, {}, {}

    def at(self, position: Position) -> Rule | None:
        """None if it has been deleted."""
        if position not in self._known:
            self._known[position] = self._look_up(position)
        return self._known[position]

    def _look_up(self, position: Position) -> Rule | None:
        table, chain = text_of(position.table), text_of(position.chain)
        rule = Rule(Family(position.family).name.lower(), table, chain)
        if not position.handle:
            return rule
        if (found := nftables.rule(*position)) is None:
            return None
        handle, comment = int.from_bytes(position.handle), comment_of(found)
        text = self._text(rule.listing, handle) if rule.listing else ""
        text = text.removesuffix(f' comment "{comment}"')[:LONGEST_TEXT]
        return replace(rule, handle=handle, comment=comment[:LONGEST_TEXT], text=text)

    def _text(self, command: str, handle: int) -> str:
        if command not in self._listings:
            self._listings[command] = _listing(command)
        line = re.search(rf"^\t\t(.*) # handle {handle}$", self._listings[command], re.MULTILINE)
        return line[1] if line else ""


def comment_of(rule: Mapping[int, bytes]) -> str:
    """nft keeps it among the user data, and iptables there or in a match of its own."""
    data = rule.get(nftables.RULE_USER_DATA, b"")
    while len(data) >= 2:
        kind, value, data = data[0], data[2 : 2 + data[1]], data[2 + data[1] :]
        if kind == 0:
            return text_of(value)
    for name, parts in nftables.expressions_of(rule):
        if name == "match" and text_of(parts[1]) == "comment":
            return text_of(parts[3])
    return ""


def _listing(command: str) -> str:
    """In a child, since the library ends its process on some errors, and can take much memory."""
    reading, writing = os.pipe()
    if (child := os.fork()) == 0:
        try:
            signal.alarm(_PATIENCE)
            os.dup2(writing, 1)
            os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
            os.closerange(3, os.sysconf("SC_OPEN_MAX"))  # or the tables would outlive the helper
            library = ctypes.CDLL("libnftables.so.1")
            library.nft_ctx_new.restype = ctypes.c_void_p
            context = ctypes.c_void_p(library.nft_ctx_new(0))
            library.nft_ctx_output_set_flags(context, _STATELESS | _WITH_HANDLES | _TERSE)
            library.nft_run_cmd_from_buffer(context, command.encode())
            ctypes.CDLL(None).fflush(None)
        finally:
            os._exit(0)
    os.close(writing)
    with open(reading, errors="replace", encoding="utf-8") as output:
        listing = output.read()
    os.waitpid(child, 0)
    return listing
