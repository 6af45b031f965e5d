"""What a fault makes of an IP packet, where the kernel does not do it."""

import random
import struct
from collections.abc import Callable, Mapping

from pqm.protocol.wire import MAGIC, PREFIX_BYTES, Message
from sim.flows import CALL_PORT
from sim.scenarios.faults import Action, Fault, Target

CONTROL_PORT = 17_411  # not the agent's usual one, which the host's own agent may hold
MAX_JITTER = 0.010
FOREIGN_PORT = 19_999  # the source port of packets that an adversary swaps in
_MARKER_NUMBER = PREFIX_BYTES + 12  # where a marker has its interval, after settings and run
_ICMP, _UDP, _ICMP6 = 1, 17, 58


def is_marker(message: bytes) -> bool:
    return message.startswith(MAGIC) and Message.MARKER in message[len(MAGIC) + 1 : len(MAGIC) + 2]


def marker_in(packet: bytes) -> bytes | None:
    if _udp_port(packet) != CONTROL_PORT:
        return None
    message = packet[_transport(packet) + 8 :]
    return message if is_marker(message) else None


def _holds_marker(packet: bytes) -> bool:
    return marker_in(packet) is not None


PICKS: Mapping[Target, Callable[[bytes], bool]] = {
    Target.ALL: lambda packet: True,
    Target.DATA: lambda packet: (
        not _holds_marker(packet) and _protocol(packet) not in (_ICMP, _ICMP6)
    ),
    Target.CALL: lambda packet: _udp_port(packet) == CALL_PORT,
    Target.MARKERS: _holds_marker,
}


def tamper(
    fault: Fault, packet: bytes, interval: float, chance: random.Random
) -> tuple[float, bytes] | None:
    """The packet that the fault makes of one that it hit, and after how many seconds."""
    match fault.kind.action:
        case Action.DROP_IF_LARGE if len(packet) <= fault.amount:
            return 0, packet
        case Action.DELAY:
            return fault.amount, packet
        case Action.COPY:
            return 0, packet
        case Action.JITTER:
            return chance.uniform(0, MAX_JITTER), packet
        case Action.HOLD:
            return interval / 2, packet
        case Action.REPLAY:
            return interval * 2.5, packet
        case Action.ALTER | Action.INVENT:
            return 0, _flip(packet, len(packet) - 1, chance)
        case Action.REPLACE:
            start = _transport(packet)
            swapped = packet[:start] + FOREIGN_PORT.to_bytes(2) + packet[start + 2 :]
            return 0, _flip(swapped[: len(packet)], len(packet) - 1, chance)
        case Action.FORGE:
            return interval / 2, _next_marker(packet)
        case _:
            return None


def forwarded(packet: bytes) -> bytes | None:
    """The packet as a router sends it on, or None where its hop limit runs out."""
    if packet[0] >> 4 == 6:
        return packet[:7] + bytes([packet[7] - 1]) + packet[8:] if packet[7] > 1 else None
    ttl, protocol, checksum = struct.unpack_from("!BBH", packet, 8)
    if ttl <= 1:
        return None
    checksum = (checksum + 0x100) % 0xFFFF  # RFC 1624's incremental update
    return packet[:8] + struct.pack("!BBH", ttl - 1, protocol, checksum) + packet[12:]


def _next_marker(packet: bytes) -> bytes:
    """A marker that would end the next interval early, under the old signature."""
    at = _transport(packet) + 8 + _MARKER_NUMBER
    number = int.from_bytes(packet[at : at + 8]) + 1
    return packet[:at] + number.to_bytes(8) + packet[at + 8 :]


def _flip(packet: bytes, at: int, chance: random.Random) -> bytes:
    return packet[:at] + bytes([packet[at] ^ chance.randrange(1, 256)]) + packet[at + 1 :]


def _protocol(packet: bytes) -> int:
    return packet[9] if packet[0] >> 4 == 4 else packet[6]


def _transport(packet: bytes) -> int:
    return 4 * (packet[0] & 15) if packet[0] >> 4 == 4 else 40


def _udp_port(packet: bytes) -> int | None:
    if _protocol(packet) != _UDP:
        return None
    start = _transport(packet)
    return int.from_bytes(packet[start + 2 : start + 4])
