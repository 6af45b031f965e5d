"""Faults as nftables rules."""

import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence

from pqm.protocol.wire import MAGIC, Message
from sim.flows import CALL_PORT
from sim.scenarios.faults import Action, Fault, Target
from sim.tamper import CONTROL_PORT, FOREIGN_PORT

# nftables can neither wait nor remember, so these packets take a detour through Python. It cannot
# see the sizes in an offloaded frame either, which the kernel cuts up on the way there.
_DETOURED = (
    Action.JITTER,
    Action.HOLD,
    Action.FORGE,
    Action.REPLAY,
    Action.DELAY,
    Action.DROP_IF_LARGE,
)

_SCALE = 1_000_000
_UDP_DATA = f"udp dport != {CONTROL_PORT}"
_TCP = "meta l4proto tcp"
_MATCHES: Mapping[Target, Sequence[str]] = {
    Target.ALL: ["meta protocol { ip, ip6 }"],
    Target.DATA: [_UDP_DATA, _TCP],
    Target.CALL: [f"udp dport {CALL_PORT}"],
    Target.MARKERS: [
        f"udp dport {CONTROL_PORT} @th,64,24 0x{MAGIC.hex()} @th,96,8 {Message.MARKER}"
    ],
}
# Four payload bytes: the first of UDP, and those after the longest usual TCP header.
_PAYLOAD = {_UDP_DATA: "@th,64,32", _TCP: "@th,320,32"}


def is_detoured(fault: Fault) -> bool:
    action = fault.kind.action
    return action in _DETOURED or (action is Action.DROP_IF_DOWN and fault.rate < 1)


def chain(entry: str, leave: str, faults: Sequence[Fault], taps: Mapping[Fault, str]) -> str:
    """A chain that carries frames from one interface to another, through the faults."""
    rules = [rule for fault in faults for rule in _rules(fault, leave, taps.get(fault, ""))]
    lines = [f'type filter hook ingress device "{entry}" priority 0', *rules, f'fwd to "{leave}"']
    return f"chain from_{entry} {{\n" + "\n".join(lines) + "\n}\n"


def firewall(faults: Mapping[str, Sequence[Fault]]) -> str:
    """A router's own rules, from the faults on each outgoing interface, or "" for all."""
    lines = ["type filter hook forward priority 0"]
    for leave, each in faults.items():
        where = f'oifname "{leave}"' if leave else ""
        lines += [f"{where} {rule}" for f in each for rule in _rules(f, leave, "")]
    chain = "chain forward {\n" + "\n".join(lines) + "\n}\n"
    return f"table inet pqm\nflush table inet pqm\ntable inet pqm {{\n{chain}}}\n"


def agent_settings(node: str, faults: Iterable[Fault]) -> dict[str, object]:
    """Its agent looks for rules if one of its firewall's has a comment."""
    return {"name_rules": True} if any(f.rule and f.node == node for f in faults) else {}


def _rules(fault: Fault, leave: str, tap: str) -> Iterator[str]:
    limit = round(fault.rate * _SCALE)
    dice = f"numgen random mod {_SCALE} < {limit}" if limit < _SCALE else ""
    if fault.kind.action is Action.DROP_IF_DOWN:
        dice = ""  # its rate is a share of the time
    elif fault.kind.action is Action.DROP_IF_LARGE:
        dice = f"meta length > {fault.amount:.0f}"
    for match in _MATCHES[fault.kind.target]:
        yield f"{match} {dice} {_statement(fault, match, leave, tap)}"


def _statement(fault: Fault, match: str, leave: str, tap: str) -> str:
    action = fault.kind.action
    if action and is_detoured(fault):
        return f'{"dup" if action.adds else "fwd"} to "{tap}"'
    if action in (Action.DROP, Action.DROP_IF_DOWN):
        return f'drop comment "{fault.rule}"' if fault.rule else "drop"
    if action is Action.COPY:
        return f'dup to "{leave}"'
    alter = f'{_PAYLOAD[match]} set {zlib.crc32(str(fault).encode()):#x} fwd to "{leave}"'
    if action is Action.INVENT:
        return f'dup to "{leave}" {alter}'
    if action is Action.REPLACE:
        return f"@th,0,16 set {FOREIGN_PORT} {alter}"
    return alter
