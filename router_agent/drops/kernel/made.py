"""A socket filter for the packets that the router makes under another host's address.

Those leave without having arrived by any interface. So does all that the machine sends in its own
name, which a table of its addresses keeps out. An address that finds no room there is let through,
and so are TCP resets, which NAT may have given the router's address.
"""

import os
import socket
import struct
from collections.abc import Iterable
from functools import reduce

import numpy as np

from pqm.packets.frames import OUTGOING
from router_agent.drops.kernel import ebpf
from router_agent.drops.kernel.ebpf import Code, call, constant, do, jump, jump_if, load, store
from router_agent.drops.kernel.scratch import FRAME, R0, R1, R2, R3, R4, R5, R6, R7, R8

_SLOT_BITS = 12
_MIXER = 0x9E3779B97F4A7C15
_PACKET_TYPE, _PROTOCOL, _INGRESS_INDEX = 4, 16, 36  # in struct __sk_buff
_LOAD_BYTES_RELATIVE, _FROM_NETWORK_HEADER = 68, 1
_SO_ATTACH_BPF, _RESET = 50, 0x04


class MadeFilter:
    """Making it takes CAP_BPF, and may raise Unavailable."""

    def __init__(self) -> None:
        table, memory = ebpf.shared_memory(8 << _SLOT_BITS)
        self._own = np.frombuffer(memory, np.uint64)
        try:
            self._program = ebpf.socket_filter(ebpf.assemble(_program(table)))
        finally:
            os.close(table)

    def attach(self, capture: socket.socket) -> None:
        capture.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_BPF, self._program)

    def leave_out(self, addresses: Iterable[bytes]) -> None:
        own = np.zeros_like(self._own)
        for address in addresses:
            words = struct.unpack("I" if len(address) == 4 else "QQ", address)
            digest = reduce(lambda so_far, word: (so_far + word) * _MIXER % 2**64, words, 0)
            own[digest >> 64 - _SLOT_BITS] = digest
        self._own[:] = own

    def close(self) -> None:
        os.close(self._program)


def _read(start: int, size: int) -> Code:
    """From the IP header on, to the stack's last 24 bytes."""
    return [
        *(do(R2, "=", start), do(R1, "=", R6), do(R3, "=", FRAME), do(R3, "+=", -24)),
        *(do(R4, "=", size), do(R5, "=", _FROM_NETWORK_HEADER), call(_LOAD_BYTES_RELATIVE)),
        jump_if(R0, "!=", 0, "leave"),
    ]


def _program(table: int) -> Code:
    """R7 is the source's digest, and R8 where a TCP header has its flags, or 0."""
    return [
        *(do(R6, "=", R1), load(R1, R6, _INGRESS_INDEX, 4), jump_if(R1, "!=", 0, "leave")),
        *(load(R1, R6, _PACKET_TYPE, 4), jump_if(R1, "!=", OUTGOING, "leave")),
        *(*(store(FRAME, at, 0) for at in (-8, -16, -24)), *_read(0, 24), do(R8, "=", 0)),
        *(*constant(R7, _MIXER), load(R1, R6, _PROTOCOL, 4)),
        jump_if(R1, "==", socket.htons(0x86DD), "ipv6"),
        jump_if(R1, "!=", socket.htons(0x0800), "leave"),
        *(load(R1, FRAME, -12, 4), do(R7, "*=", R1), load(R1, FRAME, -15, 1)),
        *(jump_if(R1, "!=", 6, "look up"), do(R8, "=", 20 + 13), jump("look up")),
        *("ipv6", load(R1, FRAME, -16), do(R1, "*=", R7), load(R2, FRAME, -8), do(R1, "+=", R2)),
        *(do(R7, "*=", R1), load(R1, FRAME, -18, 1), jump_if(R1, "!=", 6, "look up")),
        do(R8, "=", 40 + 13),
        *("look up", do(R1, "=", R7), do(R1, ">>=", 64 - _SLOT_BITS), do(R1, "<<=", 3)),
        *(*ebpf.map_memory(R2, table), do(R2, "+=", R1), load(R1, R2, 0)),
        *(jump_if(R1, "!=", R7, "take"), jump_if(R8, "==", 0, "leave"), *_read(R8, 1)),
        *(load(R1, FRAME, -24, 1), jump_if(R1, "&", _RESET, "take")),
        *("leave", *ebpf.finish(), "take", *ebpf.finish(1 << 30)),
    ]
