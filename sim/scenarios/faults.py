"""The faults that the simulator can make, and how they are written: KIND@NODE[:RATE].

A delay has a time in place of the rate, and a size black hole a number of bytes.
"""

import difflib
import math
import re
from dataclasses import dataclass
from enum import Enum, auto

from pqm.config.parse import values
from pqm.errors import InputError

MAX_DELAY = 10.0  # seconds
SIZES = (256, 65_535)  # the lowest limit still lets markers pass


class Target(Enum):
    """The packets on a link that a fault picks from."""

    ALL = auto()
    DATA = auto()  # all but pqm's own messages and pings
    CALL = auto()  # the one flow to CALL_PORT
    MARKERS = auto()


class Action(Enum):
    """What becomes of a picked packet. The first four let the original pass too."""

    COPY = auto()
    INVENT = auto()
    FORGE = auto()
    REPLAY = auto()
    DROP = auto()
    ALTER = auto()
    REPLACE = auto()
    JITTER = auto()
    HOLD = auto()
    DELAY = auto()
    DROP_IF_LARGE = auto()
    DROP_IF_DOWN = auto()

    @property
    def adds(self) -> bool:
        return self in (Action.COPY, Action.INVENT, Action.FORGE, Action.REPLAY)

    @property
    def turn(self) -> int:
        """The order on one link: a dead link carries nothing, and only survivors are delayed."""
        if self is Action.DROP_IF_DOWN:
            return 0
        return 1 if self.adds else 3 if self is Action.DELAY else 2


@dataclass(frozen=True, slots=True)
class FaultKind:
    does: str  # completes "hop2 ...", with {} for the rate, time or size
    rate: float  # the default
    target: Target = Target.ALL
    action: Action | None = None  # on the link after the node
    cheats: bool = False  # whether the node's agent misbehaves
    both_ways: bool = False
    amount: float = 0  # the default time or size, for a kind that takes one
    in_router: bool = False  # the node's firewall does it, so its kernel knows


KINDS = {
    "drop": FaultKind("drops {} of packets", 0.05, Target.ALL, Action.DROP),
    "modify": FaultKind("alters {} of packets", 0.05, Target.DATA, Action.ALTER),
    "inject": FaultKind("adds {} made-up packets", 0.05, Target.DATA, Action.INVENT),
    "duplicate": FaultKind("sends {} of packets twice", 0.05, Target.ALL, Action.COPY),
    "reorder": FaultKind("holds {} of packets for up to 10 ms", 0.05, Target.ALL, Action.JITTER),
    "replace": FaultKind("swaps {} of packets for its own", 0.05, Target.DATA, Action.REPLACE),
    "drop-data": FaultKind(
        "drops {} of packets, sparing pings and pqm's messages", 0.05, Target.DATA, Action.DROP
    ),
    "drop-both-ways": FaultKind(
        "drops {} of packets and reports, both ways", 0.05, Target.ALL, Action.DROP, both_ways=True
    ),
    "filter": FaultKind(
        "drops {} of packets in its firewall", 0.05, Target.DATA, Action.DROP, in_router=True
    ),
    "filter-flow": FaultKind(
        "drops {} of one flow's packets in its firewall",
        1,
        Target.CALL,
        Action.DROP,
        in_router=True,
    ),
    "drop-flow": FaultKind("drops {} of one flow's packets", 1, Target.CALL, Action.DROP),
    "drop-large": FaultKind(
        "drops every packet of over {} bytes", 1, Target.ALL, Action.DROP_IF_LARGE, amount=1000
    ),
    "outage": FaultKind(
        "loses its link for {} of each interval",
        1,
        Target.ALL,
        Action.DROP_IF_DOWN,
        both_ways=True,
    ),
    "delay": FaultKind("delays every packet by {}", 1, Target.ALL, Action.DELAY, amount=0.15),
    "delay-data": FaultKind(
        "delays packets by {}, but hurries pings and pqm's messages",
        1,
        Target.DATA,
        Action.DELAY,
        amount=0.15,
    ),
    "drop-marker": FaultKind("drops {} of markers", 1, Target.MARKERS, Action.DROP),
    "delay-marker": FaultKind(
        "holds {} of markers for half an interval", 1, Target.MARKERS, Action.HOLD
    ),
    "forge-marker": FaultKind(
        "adds a forgery after {} of markers", 1, Target.MARKERS, Action.FORGE
    ),
    "replay-marker": FaultKind("sends {} of markers again later", 1, Target.MARKERS, Action.REPLAY),
    "drop-report": FaultKind("discards {} of reports", 1, cheats=True),
    "forge-report": FaultKind("tampers with {} of reports", 1, cheats=True),
    "replay-report": FaultKind("swaps {} of reports for old ones", 1, cheats=True),
    "delay-report": FaultKind("holds {} of reports until just before the time-out", 1, cheats=True),
    "claim-overrun": FaultKind("claims a ring overrun in {} of intervals", 1, cheats=True),
    "claim-restart": FaultKind("claims a restart in {} of intervals", 1, cheats=True),
    "lie": FaultKind(
        "drops {} of packets and reports that all arrived",
        0.05,
        Target.DATA,
        Action.DROP,
        cheats=True,
    ),
}

_COMMENT = re.compile(r"[\w .:/-]{1,100}", re.ASCII)  # it goes into an nft command
_SYNTAX = re.compile(r"([^@:]+)@([^@:]+)(?::([^@:]*))?")


@dataclass(frozen=True, slots=True)
class Fault:
    """Times are seconds after the warm-up."""

    name: str
    node: str
    rate: float
    start: float = 0.0
    end: float = math.inf
    path: str = ""  # empty: every path through the node
    amount: float = 0  # a delay's seconds, or the bytes of the largest IP packet that passes
    rule: str = ""  # the comment on the firewall's rule, which the node's agent is then to find

    def __post_init__(self) -> None:
        if self.rule and not self.kind.in_router:
            raise InputError("only filter and filter-flow have a rule")
        if self.rule and not _COMMENT.fullmatch(self.rule):
            raise InputError("a rule has up to 100 ASCII letters, digits, spaces and -_.:/")

    @property
    def kind(self) -> FaultKind:
        return KINDS[self.name]

    @property
    def silences(self) -> bool:
        """Whether it acts on markers or reports, or leaves a link dead for good."""
        kind = self.kind
        drops = kind.target is Target.ALL and kind.action in (Action.DROP, Action.DROP_IF_DOWN)
        dead = drops and self.rate == 1 and self.end == math.inf
        return dead or kind.target is Target.MARKERS or self.name.endswith("-report")

    def __str__(self) -> str:
        return f"{self.name}@{self.node}:{self._setting}"

    def sentence(self) -> str:
        rule = f", by the rule '{self.rule}'" if self.rule else ""
        return f"{self.node} {self.kind.does.format(self._setting)}{rule}"

    @property
    def _setting(self) -> str:
        if self.kind.action is Action.DELAY:
            return f"{self.amount * 1000:g}ms"
        if self.kind.action is Action.DROP_IF_LARGE:
            return f"{self.amount:g}"
        return f"{self.rate * 100:g}%"


def parse_fault(text: str) -> Fault:
    match = _SYNTAX.fullmatch(text.strip())
    if not match:
        raise InputError(f"fault {text!r}: write KIND@NODE[:RATE], such as drop@hop2:3%")
    name, node, rate = match[1].strip().lower(), match[2].strip(), match[3]
    if name not in KINDS:
        close = difflib.get_close_matches(name, KINDS, n=1)
        hint = f"did you mean {close[0]}?" if close else f"the kinds are {', '.join(KINDS)}"
        raise InputError(f"fault {text!r}: unknown kind {name!r}; {hint}")
    kind = KINDS[name]
    if rate is None:
        return Fault(name, node, kind.rate, amount=kind.amount)
    if kind.amount:
        return Fault(name, node, kind.rate, amount=_amount(text, kind, rate.strip()))
    return Fault(name, node, _rate(text, rate.strip()))


def _amount(fault: str, kind: FaultKind, text: str) -> float:
    if kind.action is Action.DELAY:
        read = values.seconds_within(0, MAX_DELAY)
        wanted = f"the delay must be a time of up to {MAX_DELAY:g} s, such as 150ms"
    else:
        read = values.whole(*SIZES)
        wanted = "the size must be from {:,} to {:,} bytes, such as 1000".format(*SIZES)
    try:
        return read(text)
    except InputError:
        raise InputError(f"fault {fault!r}: {wanted}") from None


def _rate(fault: str, text: str) -> float:
    try:
        rate = float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        rate = math.nan
    if not 0 <= rate <= 1:
        raise InputError(f"fault {fault!r}: the rate must be from 0% to 100%, such as 3% or 0.03")
    return rate
