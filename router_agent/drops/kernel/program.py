"""The BPF program that runs at the tracepoint `kfree_skb`. It only reads packets, and counts.

It leaves at once unless the packet is IP and in the agent's network namespace. It then copies the
header's fields to scratch memory, walks the steps (steps.py) to find the watches that select the
packet, and adds the packet's wire segments to a row for each. A row is found by hashing its key.
The first drop of each tick also notes the row's total, so that the agent can later tell what the
total was at the moment of a cut. Nothing is allocated, and no event is sent to the agent.

R9 points to the scratch memory throughout. Helpers keep R6 to R9, and spoil the others.
"""

from typing import NamedTuple

from router_agent.drops.kernel import layout
from router_agent.drops.kernel.btf import Btf, Unavailable
from router_agent.drops.kernel.ebpf import (
    Code,
    Register,
    atomic_add,
    call,
    compare_and_swap,
    constant,
    do,
    finish,
    jump,
    jump_if,
    load,
    load_big_endian,
    map_itself,
    map_memory,
    store,
)
from router_agent.drops.kernel.layout import MARK, ROW, STEP, TABLE, Sign, offset
from router_agent.drops.kernel.steps import KernelField

R0, R1, R2, R3, R4, R5, R6, R7, R8, R9, FRAME = Register

# The scratch memory starts with the fields, of 8 bytes each.
_KEY, _SEGMENTS, _DATAGRAM, _NOW, _MATCHED, _BYTES, _MATCHES = 128, 136, 144, 152, 160, 168, 208
SCRATCH_BYTES = _MATCHES + 8 * layout.MOST_MATCHES

_MAP_LOOKUP, _MONOTONIC_TIME, _READ_KERNEL = 1, 5, 113  # helpers
_PROBES = 8  # rows tried for a key: with half of them in use, one key in 250 finds none
_EXTENSIONS = 4  # IPv6 headers passed on the way to the ports
_USUAL_HEADERS = 86  # bytes: Ethernet, IPv6, and TCP with timestamps


class Maps(NamedTuple):
    scratch: int
    table: int
    rows: int
    history: int


def drop_counter(btf: Btf, maps: Maps, namespace: int) -> Code:
    """`namespace` is the inode number of a network namespace."""
    return [
        *_enter(btf, maps, namespace),
        *_note_place(btf),
        *_count_segments(btf),
        *_read_ip(btf),
        *_read_ports(),
        *_walk_steps(maps),
        *_count(maps),
        "out",
        *finish(),
    ]


def _get(btf: Btf, target: Register, base: Register, path: str) -> Code:
    return [load(target, base, *btf.member(path))]


def _copy(address: Register, size: int) -> Code:
    """From the kernel's memory to _BYTES, which are zeros if the address is bad."""
    arguments = [do(R3, "=", address), do(R1, "=", R9), do(R1, "+=", _BYTES), do(R2, "=", size)]
    return [*arguments, call(_READ_KERNEL)]


def _add_to_key(value: Register, at: int) -> Code:
    return [do(value, "<<=", at), load(R0, R9, _KEY), do(R0, "|=", value), store(R9, _KEY, R0)]


def _sign(sign: Sign) -> Code:
    return [do(R1, "=", int(sign)), *_add_to_key(R1, layout.SIGNS_AT)]


def _enter(btf: Btf, maps: Maps, namespace: int) -> Code:
    """Leaves the packet in R6, the reason in R7 and the device in R8."""
    return [
        *(load(R6, R1, 0), load(R7, R1, 16)),
        *(*_get(btf, R8, R6, "sk_buff.dev"), jump_if(R8, "==", 0, "out")),
        *(*_get(btf, R1, R8, "net_device.nd_net.net"), *_get(btf, R1, R1, "net.ns.inum")),
        *(*constant(R2, namespace), jump_if(R1, "!=", R2, "out")),
        *(store(FRAME, -8, 0), do(R2, "=", FRAME), do(R2, "+=", -8)),
        *(*map_itself(R1, maps.scratch), call(_MAP_LOOKUP), jump_if(R0, "==", 0, "out")),
        *(do(R9, "=", R0), store(R9, _KEY, 0), store(R9, _MATCHED, 0), store(R9, _DATAGRAM, 0)),
        *(store(R9, 8 * field, -1) for field in range(KernelField.UDP_START + 1)),
    ]


def _note_place(btf: Btf) -> Code:
    no_carrier = 1 << btf.enum("netdev_state_t")["__LINK_STATE_NOCARRIER"]
    error = btf.member("dst_entry.error")
    try:
        tracked = [*_get(btf, R1, R6, "sk_buff._nfct"), jump_if(R1, "!=", 0, "tracked")]
        tracked += [*_sign(Sign.UNTRACKED), "tracked"]
    except Unavailable:  # a kernel without connection tracking
        tracked = []
    return [
        jump_if(R7, "<", 1 << layout.REASON_BITS, "reason"),
        do(R7, "=", (1 << layout.REASON_BITS) - 1),  # a subsystem's own
        *("reason", *_add_to_key(R7, layout.REASON_AT)),
        *(*_get(btf, R1, R6, "sk_buff.skb_iif"), do(R1, "&=", layout.INDEX_MASK)),
        *_add_to_key(R1, layout.CAME_BY_AT),
        *(*_get(btf, R1, R8, "net_device.ifindex"), *_add_to_key(R1, layout.DEVICE_AT)),
        *(*_get(btf, R1, R8, "net_device.state"), do(R1, "&=", no_carrier)),
        *(jump_if(R1, "==", 0, "carrier"), *_sign(Sign.NO_CARRIER), "carrier"),
        *tracked,
        *(*_get(btf, R1, R6, "sk_buff._skb_refdst"), do(R1, "&=", -2)),
        *(jump_if(R1, "==", 0, "routed"), do(R1, "+=", error.offset), *_copy(R1, error.size)),
        *(load(R1, R9, _BYTES, error.size), jump_if(R1, "==", 0, "routed")),
        *(*_sign(Sign.BAD_ROUTE), "routed"),
    ]


def _count_segments(btf: Btf) -> Code:
    """A packet that offloads merged stands for several. A virtual machine's lacks their number."""
    size, segments = (btf.member(f"skb_shared_info.gso_{name}").offset for name in ("size", "segs"))
    return [
        *(*_get(btf, R1, R6, "sk_buff.head"), *_get(btf, R2, R6, "sk_buff.end"), do(R1, "+=", R2)),
        *(*_copy(R1, max(size, segments) + 2), store(R9, _SEGMENTS, 1)),
        *(load(R2, R9, _BYTES + size, 2), jump_if(R2, "==", 0, "segments known")),
        *(load(R1, R9, _BYTES + segments, 2), jump_if(R1, "!=", 0, "segments")),
        *(*_get(btf, R1, R6, "sk_buff.len"), jump_if(R1, "<=", _USUAL_HEADERS, "segments known")),
        *(do(R1, "-=", _USUAL_HEADERS + 1), do(R1, "/=", R2), do(R1, "+=", 1)),
        *("segments", store(R9, _SEGMENTS, R1), "segments known"),
    ]


def _field(field: KernelField, at: int, size: int) -> Code:
    return [*load_big_endian(R1, R9, _BYTES + at, size), store(R9, 8 * field, R1)]


def _note_ttl(at: int, label: str) -> Code:
    return [load(R1, R9, _BYTES + at, 1), jump_if(R1, ">", 1, label), *_sign(Sign.LAST_HOP), label]


def _note_fragment(id_at: int, id_size: int) -> Code:
    """Names its datagram. R2 holds the fragment's offset, and a later one has no ports."""
    return [
        *(load(R1, R9, _BYTES + id_at, id_size), do(R1, "+=", 1), store(R9, _DATAGRAM, R1)),
        *(store(R9, 8 * KernelField.PROTO, R8), jump_if(R2, "!=", 0, "walk")),
    ]


def _read_ip(btf: Btf) -> Code:
    """Leaves the transport header's address in R7, and its protocol in R8."""
    code: Code = [
        *(*_get(btf, R7, R6, "sk_buff.head"), *_get(btf, R1, R6, "sk_buff.network_header")),
        *(do(R7, "+=", R1), *_get(btf, R1, R6, "sk_buff.data"), jump_if(R1, ">=", R7, "bare")),
        *(*_sign(Sign.FRAMED), "bare", *_copy(R7, 40)),
        *(load(R2, R9, _BYTES, 1), do(R2, ">>=", 4), store(R9, 8 * KernelField.VERSION, R2)),
        *load_big_endian(R1, R6, *btf.member("sk_buff.protocol")),
        *(jump_if(R1, "==", 0x86DD, "ipv6"), jump_if(R1, "!=", 0x0800, "out")),
        *(
            jump_if(R2, "!=", 4, "out"),
            *_field(KernelField.SRC4, 12, 4),
            *_field(KernelField.DST4, 16, 4),
        ),
        *(*_note_ttl(8, "ttl"), load(R8, R9, _BYTES + 9, 1)),
        *(load(R1, R9, _BYTES, 1), do(R1, "&=", 15), do(R1, "<<=", 2), do(R7, "+=", R1)),
        *(*load_big_endian(R2, R9, _BYTES + 6, 2), do(R2, "&=", 0x3FFF)),
        *(jump_if(R2, "==", 0, "ports"), do(R2, "&=", 0x1FFF), *_note_fragment(4, 2)),
        jump("ports"),
        *("ipv6", jump_if(R2, "!=", 6, "out"), *_sign(Sign.IPV6)),
        *(*_field(KernelField.SRC_HIGH, 8, 8), *_field(KernelField.SRC_LOW, 16, 8)),
        *(*_field(KernelField.DST_HIGH, 24, 8), *_field(KernelField.DST_LOW, 32, 8)),
        *(*_note_ttl(7, "hop limit"), load(R8, R9, _BYTES + 6, 1), do(R7, "+=", 40)),
    ]
    for each in range(_EXTENSIONS):
        code += [
            jump_if(R8, "==", 44, "fragment"),
            *(jump_if(R8, "==", kind, f"extension {each}") for kind in (0, 43, 60)),
            *(jump("ports"), f"extension {each}", *_copy(R7, 2), load(R8, R9, _BYTES, 1)),
            *(load(R1, R9, _BYTES + 1, 1), do(R1, "+=", 1), do(R1, "<<=", 3), do(R7, "+=", R1)),
        ]
    return [
        *(*code, jump("ports")),
        *("fragment", *_copy(R7, 8), load(R8, R9, _BYTES, 1), do(R7, "+=", 8)),
        *(*load_big_endian(R2, R9, _BYTES + 2, 2), do(R2, ">>=", 3), *_note_fragment(4, 4)),
    ]


def _read_ports() -> Code:
    return [
        *("ports", store(R9, 8 * KernelField.PROTO, R8)),
        *(*(jump_if(R8, "==", proto, "has ports") for proto in (6, 17, 132)), jump("walk")),
        *("has ports", *_copy(R7, 12)),
        *(
            *_field(KernelField.SPORT, 0, 2),
            *_field(KernelField.DPORT, 2, 2),
            *_field(KernelField.UDP_START, 8, 4),
        ),
    ]


def _walk_steps(maps: Maps) -> Code:
    """R6 is the table, R7 counts the steps taken, and R8 is the next one."""
    names = ("low", "span", "field", "yes", "no")
    low, span, field, yes, no = (offset(TABLE, "steps") + offset(STEP, name) for name in names)
    return [
        *("walk", *map_memory(R6, maps.table), do(R7, "=", 0)),
        load(R8, R6, offset(TABLE, "start")),
        *("step", do(R8, "&=", 2 * layout.MOST_STEPS - 1), do(R8, "*=", STEP.itemsize)),
        *(do(R2, "=", R6), do(R2, "+=", R8), load(R8, R2, yes, 4), load(R4, R2, low)),
        *(load(R3, R2, field, 4), jump_if(R3, "<", KernelField.MATCH, "test")),
        *(jump_if(R3, "==", KernelField.MATCH, "match"), jump("walked")),
        *("match", load(R1, R9, _MATCHED), do(R3, "=", R1), do(R3, "+=", 1)),
        *(store(R9, _MATCHED, R3), do(R1, "&=", layout.MOST_MATCHES - 1), do(R1, "<<=", 3)),
        *(do(R1, "+=", R9), store(R1, _MATCHES, R4), jump("next step")),
        *("test", do(R3, "<<=", 3), do(R3, "+=", R9), load(R3, R3, 0), do(R3, "-=", R4)),
        *(load(R4, R2, span), jump_if(R3, "<=", R4, "next step"), load(R8, R2, no, 4)),
        *("next step", do(R7, "+=", 1), jump_if(R7, "<", layout.MOST_STEPS, "step")),
        "walked",
    ]


def _count(maps: Maps) -> Code:
    """R7 counts the matches. A match holds a watch's number, and above it its tick's length."""
    key, total, datagram = (offset(ROW, name) for name in ("key", "total", "datagram"))
    uncounted: Code = [do(R1, "=", 1), atomic_add(R6, offset(TABLE, "uncounted"), R1)]
    return [
        *(load(R1, R9, _MATCHED), jump_if(R1, "==", 0, "out")),
        *(jump_if(R1, "<=", layout.MOST_MATCHES, "all fit"), *uncounted, "all fit"),
        *(call(_MONOTONIC_TIME), store(R9, _NOW, R0), do(R7, "=", 0)),
        *("each match", do(R1, "=", R7), do(R1, "<<=", 3), do(R1, "+=", R9)),
        *(load(R8, R1, _MATCHES, 4), load(R2, R9, _KEY), do(R8, "|=", R2)),  # the row's key
        *(load(R2, R1, _MATCHES + 4, 4), do(R2, "&=", 63)),
        *(load(R5, R9, _NOW), do(R5, ">>=", R2)),  # the tick
        *(*constant(R3, 0x9E3779B97F4A7C15), do(R3, "*=", R8), do(R3, ">>=", 55), do(R4, "=", 0)),
        *("probe", do(R3, "+=", 1), do(R3, "&=", layout.ROWS - 1)),
        *(do(R1, "=", R3), do(R1, "*=", ROW.itemsize), *map_memory(R2, maps.rows)),
        *(do(R2, "+=", R1), load(R0, R2, key), jump_if(R0, "!=", 0, "in use")),
        *(compare_and_swap(R2, key, R8), jump_if(R0, "==", 0, "row")),
        *("in use", jump_if(R0, "==", R8, "row")),
        *(do(R4, "+=", 1), jump_if(R4, "<", _PROBES, "probe"), *uncounted, jump("next match")),
        # The fragments of a datagram count once, as they do at a point.
        *("row", load(R1, R9, _DATAGRAM), jump_if(R1, "==", 0, "mark")),
        *(load(R0, R2, datagram), jump_if(R0, "==", R1, "next match"), store(R2, datagram, R1)),
        *("mark", do(R3, "*=", layout.TICKS), do(R1, "=", R5), do(R1, "&=", layout.TICKS - 1)),
        *(do(R3, "+=", R1), do(R3, "*=", MARK.itemsize), *map_memory(R4, maps.history)),
        *(do(R4, "+=", R3), do(R5, "<<=", 32), do(R5, ">>=", 32)),
        *(load(R1, R4, offset(MARK, "tick"), 4), jump_if(R1, "==", R5, "add")),
        *(load(R1, R2, total), store(R4, offset(MARK, "total"), R1, 4)),
        store(R4, offset(MARK, "tick"), R5, 4),
        *("add", load(R1, R9, _SEGMENTS), atomic_add(R2, total, R1)),
        *("next match", do(R7, "+=", 1), load(R1, R9, _MATCHED), jump_if(R7, ">=", R1, "out")),
        jump_if(R7, "<", layout.MOST_MATCHES, "each match"),
    ]
