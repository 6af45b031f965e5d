"""The memory that the BPF program and the agent share. Its size is fixed, at about 4 MiB."""

from enum import IntFlag
from typing import NamedTuple

import numpy as np

MOST_STEPS = 1024  # about 150 paths; the kernel's verifier follows the walk step by step
ROWS = 512  # kinds of drop that are counted at one time, for all paths together
TICKS = 1024  # of history in each row
MOST_MATCHES = 16  # watches that one packet counts for

STEP = np.dtype(
    [("low", "u8"), ("span", "u8"), ("field", "u4"), ("yes", "u4"), ("no", "u4"), ("", "u4")]
)
ROW = np.dtype([("key", "u8"), ("total", "u8"), ("datagram", "u8"), ("", "u8", 5)])  # a cache line
MARK = np.dtype([("tick", "u4"), ("total", "u4")])  # a row's total before that tick's first drop
TABLE = np.dtype(
    [
        ("start", "u8"),
        ("uncounted", "u8"),  # drops that found no free row
        ("spent", "u8"),  # bytes of packets that were handed over
        ("allowed", "u8"),  # what `spent` may reach; the agent raises it
        ("missed", "u8"),  # packets that were wanted, and not handed over
        ("", "u8", 3),
        ("steps", STEP, 2 * MOST_STEPS),  # two halves, so that new rules take effect at once
    ]
)
# What comes before a packet that is handed over.
SAMPLE = np.dtype(
    [
        ("time", "i8"),
        ("key", "u8"),  # as a row's, without a watch
        ("length", "u4"),  # of what follows
        ("start", "u2"),  # of the IP header in that
        ("segment", "u2"),  # the size of each, if offloads merged several
        ("packet_type", "u1"),
        ("routed", "u1"),
        ("fragment", "u1"),
        ("translated", "u1"),  # by a connection that is not in the table yet
        ("", "u4"),
        ("tuples", "V80"),  # that connection's two nf_conntrack_tuple
    ]
)


class Sign(IntFlag):
    """What tells apart drops to which the kernel gives one reason."""

    LAST_HOP = 1  # the TTL was 1 or 0
    NO_CARRIER = 2
    BAD_ROUTE = 4  # its route is a blackhole, prohibit or unreachable one
    UNTRACKED = 8  # it had no entry in the connection table
    FRAMED = 16  # it had its link-layer header
    IPV6 = 32
    NEW = 64  # it was in no established connection


# A row's key, from the lowest bit. Numbers of watches start at 1, so a free row's key is 0.
WATCH_BITS, SIGN_BITS, REASON_BITS, INDEX_BITS = 9, 7, 8, 20
SIGNS_AT = WATCH_BITS
REASON_AT = SIGNS_AT + SIGN_BITS
CAME_BY_AT = REASON_AT + REASON_BITS
DEVICE_AT = CAME_BY_AT + INDEX_BITS
INDEX_MASK = (1 << INDEX_BITS) - 1


class KernelDrop(NamedTuple):
    reason: str  # the kernel's name, without SKB_DROP_REASON_
    signs: Sign
    came_by: int  # the index of an interface, or 0 for a packet of the router's own
    device: int  # where the packet was then: still that one, or the one that it was to leave by


def offset(layout: np.dtype[np.void], name: str) -> int:
    assert layout.fields
    return layout.fields[name][1]
