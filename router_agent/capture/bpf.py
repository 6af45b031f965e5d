"""The classic BPF programs: which frames a point sees, how much of each, and which worker."""

import ctypes
import socket
import struct
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from pqm.packets.identity import TUNNEL_PORTS

# Opcodes and the two special address ranges, from linux/filter.h.
_WORD, _HALF, _BYTE, _WORD_AT_X, _HALF_AT_X = 0x20, 0x28, 0x30, 0x40, 0x48
_LENGTH, _SET_X, _IP_HEADER_TO_X, _A_TO_X = 0x80, 0x01, 0xB1, 0x07
_XOR_X, _MULTIPLY, _SHIFT_RIGHT = 0xAC, 0x24, 0x74
_IF_EQUAL, _IF_ABOVE, _IF_AT_LEAST, _IF_BITS = 0x15, 0x25, 0x35, 0x45
_RETURN, _RETURN_A = 0x06, 0x16
_ETHERTYPE, _PACKET_TYPE, _INTERFACE = -0x1000, -0x1000 + 4, -0x1000 + 8
_DEVICE_TYPE, _ETHERNET = -0x1000 + 28, 1
_IP = -0x100000

_WHOLE_FRAME = 0x7FFFFFFF
PLAIN_HEADERS = 128  # bytes: Ethernet, IPv6 and TCP with all its options take 114
ANY_HEADERS = 2048  # more than a whole frame of the usual MTU, so no chain of headers is longer
_MOST_RUNS = 128  # so that two filters fit the smallest default of net.core.optmem_max
_SO_ATTACH_FILTER = 26


class _Step(NamedTuple):
    code: int
    operand: int = 0
    yes: str = ""  # labels; none means the next step
    no: str = ""


# This and `headers` say how much of a frame the kernel copies. Either one ends a filter.
WHOLE_FRAMES = struct.pack("HBBI", _RETURN, 0, 0, _WHOLE_FRAME)


def headers(control_port: int = 0) -> bytes:
    """Little of plain TCP and UDP, all of pqm's own messages, and enough of the rest.

    It counts from the frame's start. Before Linux 6.15, a load that counts from the IP header fails
    where a driver has left that in a page, and a failed load discards the frame.
    """
    tunnels = [_Step(_IF_EQUAL, port, "any") for port in sorted(TUNNEL_PORTS)]
    own = [_Step(_IF_EQUAL, control_port, "whole")] if control_port else []
    return _assemble(
        [
            *(_Step(_LENGTH), _Step(_IF_ABOVE, PLAIN_HEADERS, no="plain")),
            *(_Step(_WORD, _DEVICE_TYPE), _Step(_IF_EQUAL, _ETHERNET, no="any")),
            *(_Step(_HALF, 12), _Step(_IF_EQUAL, 0x0800, "ipv4")),
            _Step(_IF_EQUAL, 0x86DD, no="any"),
            *(_Step(_SET_X, 40), _Step(_BYTE, 14 + 6)),
            _Step(_IF_AT_LEAST, 0, "transport"),
            "ipv4",
            *(_Step(_HALF, 14 + 6), _Step(_IF_BITS, 0x3FFF, "any")),
            *(_Step(_BYTE, 14), _Step(_IF_EQUAL, 0x45, no="any")),
            *(_Step(_SET_X, 20), _Step(_BYTE, 14 + 9)),
            "transport",
            _Step(_IF_EQUAL, socket.IPPROTO_TCP, "plain"),
            _Step(_IF_EQUAL, socket.IPPROTO_ESP, "plain"),
            _Step(_IF_EQUAL, socket.IPPROTO_UDP, no="any"),
            *(_Step(_HALF_AT_X, 14 + 2), *own, *tunnels),
            *("plain", _Step(_RETURN, PLAIN_HEADERS)),
            *("any", _Step(_RETURN, ANY_HEADERS)),
            *("whole", _Step(_RETURN, _WHOLE_FRAME)),
        ]
    )


def direction_filter(leaving: bool, tap: bool, keep: bytes) -> bytes:
    """A frame for another host's address is about to be discarded, unless the point is a tap."""
    arriving = "skip" if leaving else "keep"
    lines: list[_Step | str] = [
        _Step(_WORD, _PACKET_TYPE),
        _Step(_IF_EQUAL, socket.PACKET_OUTGOING, "keep" if leaving else "skip"),
        _Step(_IF_EQUAL, socket.PACKET_OTHERHOST, arriving if tap else "skip", arriving),
        *("skip", _Step(_RETURN, 0), "keep"),
    ]
    return _assemble(lines) + keep


def other_interfaces(indexes: Sequence[int], keep: bytes) -> bytes:
    """The frames of any interface but these, which are sorted. A long list is cut short."""
    runs: list[list[int]] = []
    for index in indexes:
        if runs and runs[-1][1] == index - 1:
            runs[-1][1] = index
        else:
            runs.append([index, index])
    lines: list[_Step | str] = [_Step(_WORD, _INTERFACE)]
    for first, last in runs[:_MOST_RUNS]:
        past = f"past {last}"
        lines += [_Step(_IF_AT_LEAST, first, no=past), _Step(_IF_ABOVE, last, past)]
        lines += [_Step(_RETURN, 0), past]
    return _assemble(lines) + keep


def steering(udp_ports: Iterable[int]) -> bytes:
    """Spreads plain TCP and UDP by flow. All that may hold a marker goes to worker 0.

    That is UDP on the given ports, every fragment (so they stay together), and any other protocol.
    """
    reserved = [_Step(_IF_EQUAL, port, "first") for port in sorted(udp_ports)]

    def transport(name: str, protocol_at: int, source_at: int) -> list[_Step | str]:
        return [
            _Step(_BYTE, _IP + protocol_at),
            _Step(_IF_EQUAL, socket.IPPROTO_TCP, name),
            _Step(_IF_EQUAL, socket.IPPROTO_UDP, no="first"),
            *(_Step(_HALF_AT_X, _IP), *reserved, _Step(_HALF_AT_X, _IP + 2), *reserved),
            name,
            *(_Step(_WORD_AT_X, _IP), _Step(_A_TO_X), _Step(_WORD, _IP + source_at), _Step(_XOR_X)),
            *(_Step(_MULTIPLY, 0x9E3779B1), _Step(_SHIFT_RIGHT, 16), _Step(_RETURN_A)),
        ]

    return _assemble(
        [
            _Step(_HALF, _ETHERTYPE),
            _Step(_IF_EQUAL, 0x86DD, "ipv6"),
            _Step(_IF_EQUAL, 0x0800, no="first"),
            _Step(_HALF, _IP + 6),
            _Step(_IF_BITS, 0x3FFF, "first"),
            _Step(_IP_HEADER_TO_X, _IP),
            *transport("spread ipv4", protocol_at=9, source_at=12),
            "ipv6",
            _Step(_SET_X, 40),
            *transport("spread ipv6", protocol_at=6, source_at=20),
            "first",
            _Step(_RETURN, 0),
        ]
    )


def set_filter(sock: socket.socket, program: bytes) -> None:
    attach(sock, socket.SOL_SOCKET, _SO_ATTACH_FILTER, program)


def attach(sock: socket.socket, level: int, option: int, program: bytes) -> None:
    steps = ctypes.create_string_buffer(program)
    sock.setsockopt(level, option, struct.pack("HP", len(program) // 8, ctypes.addressof(steps)))


def _assemble(lines: Sequence[_Step | str]) -> bytes:
    steps: list[_Step] = []
    labels: dict[str, int] = {}
    for line in lines:
        if isinstance(line, str):
            labels[line] = len(steps)
        else:
            steps.append(line)
    program = b""
    for at, step in enumerate(steps):
        yes, no = (labels[label] - at - 1 if label else 0 for label in (step.yes, step.no))
        program += struct.pack("HBBI", step.code, yes, no, step.operand & 0xFFFFFFFF)
    return program
