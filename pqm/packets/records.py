"""What the C parser tells of each packet. native/layout.h describes the fields."""

from enum import IntEnum, IntFlag

import numpy as np

RECORD = np.dtype(
    [
        ("src", "V16"),
        ("dst", "V16"),
        ("sport", "<u2"),
        ("dport", "<u2"),
        ("proto", "u1"),
        ("version", "u1"),
        ("form", "u1"),
        ("ip_flags", "u1"),
        ("payload", "<u4"),
        ("ip_options", "<u2"),
        ("tcp_options", "<u2"),
        ("transport", "V16"),
        ("time", "<i8"),
        ("flow", "<u8"),
        ("frame", "<u4"),
        ("length", "<u4"),
        ("captured", "<u4"),
        ("interface", "<u4"),
        ("ip_id", "<u4"),
        ("ip_offset", "<u4"),
        ("mss", "<u2"),
        ("ttl", "u1"),
        ("notes", "u1"),
        ("packet_type", "u1"),
        ("tunnel", "u1"),
        ("unused", "V2"),
    ]
)


class Form(IntEnum):
    PARSED = 0
    OTHER = 1
    MALFORMED = 2
    INCOMPLETE = 3


class Note(IntFlag):
    LOCAL = 1
    TRUNCATED = 2
    PIECE = 4
    REASSEMBLED = 8
    TUNNEL = 16


# By a record's `tunnel`: the outermost one that the packet is or was in.
TUNNEL_NAMES = ("", "GRE", "VXLAN", "Geneve", "ERSPAN", "TZSP", "IP-in-IP", "GTP-U", "SRv6")
