"""`ignore`, and pqm's own messages, as in native/ignore.h and native/control.h."""

from ipaddress import ip_address

from pqm.packets.ignore import Field, compile_ignore
from pqm.packets.rules import Rules
from tests.support.reference.values import SCTP, TCP, UDP, Identity, View

_MAX_MARKER, _MAX_RELAYED = 256, 1214


def is_ignored(rules: Rules, packet: Identity, transport: bytes) -> bool:
    steps, at = compile_ignore(rules.ignore), 0
    numbers = [packet.version, packet.proto, -1, -1]
    if packet.proto in (TCP, UDP, SCTP) and len(transport) >= 4:
        numbers[2:] = int.from_bytes(transport[:2]), int.from_bytes(transport[2:4])
    while at < len(steps):
        step = steps[at]
        if step.network:
            holds = (
                ip_address(packet.src if step.field is Field.SRC else packet.dst) in step.network
            )
        else:
            holds = step.low <= numbers[step.field] <= step.high
        at = step.yes if holds else step.no
    return bool(steps) and at == len(steps)


def is_own_traffic(rules: Rules, dst: bytes, body: View, segment: int) -> bool:
    """Of UDP to the control port. `segment` is the size of the messages that GRO merged, or 0."""
    if not body.length or (rules.control_hosts and ip_address(dst) not in rules.control_hosts):
        return False
    size = segment or body.length
    return all(_is_message(rules, body.skip(at).first(size)) for at in range(0, body.length, size))


def _is_message(rules: Rules, message: View) -> bool:
    prefix, kind = rules.marker_prefix, message.number(4)
    if prefix and message.held.startswith(prefix) and message.length <= _MAX_MARKER:
        return True
    most = _MAX_MARKER if kind < 16 else _MAX_RELAYED
    return message.held.startswith(b"pqm\1") and 0 < kind < 32 and 13 <= message.length <= most
