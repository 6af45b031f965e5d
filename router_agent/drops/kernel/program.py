"""The BPF program that runs at the tracepoint `kfree_skb`. It changes no packet.

It leaves at once unless the packet is IP and in the agent's network namespace. It then copies the
header's fields to scratch memory, walks the steps (steps.py) to find the watches that select the
packet, and adds the packet's wire segments to a row for each. A row is found by hashing its key.
The first drop of each tick also notes the row's total, so that the agent can later tell what the
total was at the moment of a cut. Nothing is allocated. Some watches want the packets
themselves (handover.py).

R9 points to the scratch memory throughout. Helpers keep R6 to R9, and spoil the others.
"""

from typing import NamedTuple

from router_agent.drops.kernel import layout
from router_agent.drops.kernel.btf import Btf
from router_agent.drops.kernel.ebpf import (
    Code,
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
from router_agent.drops.kernel.handover import hand_over
from router_agent.drops.kernel.layout import MARK, ROW, STEP, TABLE, Sign, offset
from router_agent.drops.kernel.scratch import (
    AT_SOCKET,
    BYTES,
    DATAGRAM,
    FRAME,
    KEY,
    MATCHED,
    MATCHES,
    NOW,
    PACKET,
    R0,
    R1,
    R2,
    R3,
    R4,
    R5,
    R6,
    R7,
    R8,
    R9,
    SEGMENTS,
    WANTED,
    add_to_key,
    copy,
    get,
    sign,
)
from router_agent.drops.kernel.steps import KernelField

_MAP_LOOKUP, _MONOTONIC_TIME = 1, 5  # helpers
_CT_STATE, _CT_NEW = 7, 2  # the low bits of a packet's `_nfct`
_SYN, _ACK = 0x02, 0x10
_PROBES = 8  # rows tried for a key: with half of them in use, one key in 250 finds none
_EXTENSIONS = 4  # IPv6 headers passed on the way to the ports
_USUAL_HEADERS = 86  # bytes: Ethernet, IPv6, and TCP with timestamps


class Maps(NamedTuple):
    scratch: int
    table: int
    rows: int
    history: int
    buffers: int | None = None  # without them, no packet is handed over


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
        "counted",
        *(hand_over(btf, maps.buffers) if maps.buffers else ()),
        "out",
        *finish(),
    ]


def _enter(btf: Btf, maps: Maps, namespace: int) -> Code:
    """Leaves the packet in R6, the reason in R7 and the device in R8.

    At a socket a packet has no device. What is read through a null pointer is 0.
    """
    by_socket: Code = [
        *(*get(btf, R4, R4, "sock.__sk_common.skc_net.net"), *get(btf, R4, R4, "net.ns.inum")),
        jump_if(R4, "==", R2, "ours"),
    ]
    receiver: Code = [load(R4, R1, 24), jump_if(R4, "==", 0, "out"), *by_socket]
    return [
        *(load(R6, R1, 0), load(R7, R1, 16), store(FRAME, PACKET, R6), *constant(R2, namespace)),
        *(*get(btf, R8, R6, "sk_buff.dev"), *get(btf, R3, R8, "net_device.nd_net.net")),
        *(*get(btf, R3, R3, "net.ns.inum"), jump_if(R3, "==", R2, "ours")),
        *(jump_if(R3, "!=", 0, "out"), *get(btf, R4, R6, "sk_buff.sk")),
        *(jump_if(R4, "==", 0, "no sender"), *by_socket, "no sender"),
        *(receiver if btf.has("trace_event_raw_kfree_skb.rx_sk") else ()),
        *(jump("out"), "ours", do(R3, "-=", R2), store(FRAME, PACKET - 8, R3)),
        *(store(FRAME, -8, 0), do(R2, "=", FRAME), do(R2, "+=", -8)),
        *(*map_itself(R1, maps.scratch), call(_MAP_LOOKUP), jump_if(R0, "==", 0, "out")),
        *(do(R9, "=", R0), store(R9, KEY, 0), store(R9, MATCHED, 0), store(R9, DATAGRAM, 0)),
        *(load(R1, FRAME, PACKET - 8), store(R9, AT_SOCKET, R1), store(R9, WANTED, 0)),
        *(store(R9, 8 * field, -1) for field in range(KernelField.UNROUTED_FRAME + 1)),
    ]


def _note_place(btf: Btf) -> Code:
    no_carrier = 1 << btf.enum("netdev_state_t")["__LINK_STATE_NOCARRIER"]
    error = btf.member("dst_entry.error")
    return [
        jump_if(R7, "<", 1 << layout.REASON_BITS, "reason"),
        do(R7, "=", (1 << layout.REASON_BITS) - 1),  # a subsystem's own
        *("reason", *add_to_key(R7, layout.REASON_AT)),
        *(*get(btf, R1, R6, "sk_buff.skb_iif"), do(R1, "&=", layout.INDEX_MASK)),
        *add_to_key(R1, layout.CAME_BY_AT),
        *(*get(btf, R1, R8, "net_device.ifindex"), *add_to_key(R1, layout.DEVICE_AT)),
        *(*get(btf, R1, R8, "net_device.state"), do(R1, "&=", no_carrier)),
        *(jump_if(R1, "==", 0, "carrier"), *sign(Sign.NO_CARRIER), "carrier"),
        *(_note_connection(btf) if btf.has("sk_buff._nfct") else ()),
        *(*get(btf, R1, R6, "sk_buff._skb_refdst"), do(R1, "&=", -2)),
        *(jump_if(R1, "==", 0, "routed"), do(R1, "+=", error.offset), *copy(R1, error.size)),
        *(load(R1, R9, BYTES, error.size), jump_if(R1, "==", 0, "routed")),
        *(*sign(Sign.BAD_ROUTE), "routed"),
    ]


def _note_connection(btf: Btf) -> Code:
    """A packet that was routed without an entry, where connections are tracked, is invalid.

    One that was dropped before it could be tracked may well be of an established connection.
    """
    invalid: Code = []
    for version, protocol in ((4, 0x0800), (6, 0x86DD)):
        if btf.has(users := f"net.nf.defrag_ipv{version}_users"):  # which tracking is one of
            invalid += [
                *load_big_endian(R1, R6, *btf.member("sk_buff.protocol")),
                jump_if(R1, "!=", protocol, f"not {version}"),
                *(*get(btf, R1, R8, "net_device.nd_net.net"), *get(btf, R1, R1, users)),
                *(jump_if(R1, "!=", 0, "new"), f"not {version}"),
            ]
    return [
        *(*get(btf, R1, R6, "sk_buff._nfct"), jump_if(R1, "!=", 0, "tracked")),
        *(*sign(Sign.UNTRACKED), *get(btf, R1, R6, "sk_buff._skb_refdst")),
        *(jump_if(R1, "==", 0, "state known"), *invalid, jump("state known")),
        *("tracked", do(R1, "&=", _CT_STATE), jump_if(R1, "!=", _CT_NEW, "state known")),
        *("new", *sign(Sign.NEW), "state known"),
    ]


def _count_segments(btf: Btf) -> Code:
    """A packet that offloads merged stands for several. A virtual machine's lacks their number."""
    size, segments = (btf.member(f"skb_shared_info.gso_{name}").offset for name in ("size", "segs"))
    return [
        *(*get(btf, R1, R6, "sk_buff.head"), *get(btf, R2, R6, "sk_buff.end"), do(R1, "+=", R2)),
        *(*copy(R1, max(size, segments) + 2), store(R9, SEGMENTS, 1)),
        *(load(R2, R9, BYTES + size, 2), jump_if(R2, "==", 0, "segments known")),
        *(load(R1, R9, BYTES + segments, 2), jump_if(R1, "!=", 0, "segments")),
        *(*get(btf, R1, R6, "sk_buff.len"), jump_if(R1, "<=", _USUAL_HEADERS, "segments known")),
        *(do(R1, "-=", _USUAL_HEADERS + 1), do(R1, "/=", R2), do(R1, "+=", 1)),
        *("segments", store(R9, SEGMENTS, R1), "segments known"),
    ]


def _field(field: KernelField, at: int, size: int) -> Code:
    return [*load_big_endian(R1, R9, BYTES + at, size), store(R9, 8 * field, R1)]


def _note_ttl(at: int, label: str) -> Code:
    return [load(R1, R9, BYTES + at, 1), jump_if(R1, ">", 1, label), *sign(Sign.LAST_HOP), label]


def _note_fragment(id_at: int, id_size: int) -> Code:
    """Names its datagram. R2 holds the fragment's offset, and a later one has no ports."""
    return [
        *(load(R1, R9, BYTES + id_at, id_size), do(R1, "+=", 1), store(R9, DATAGRAM, R1)),
        *(store(R9, 8 * KernelField.PROTO, R8), jump_if(R2, "!=", 0, "walk")),
    ]


def _read_ip(btf: Btf) -> Code:
    """Leaves the transport header's address in R7, and its protocol in R8."""
    code: Code = [
        *(*get(btf, R7, R6, "sk_buff.head"), *get(btf, R1, R6, "sk_buff.network_header")),
        *(do(R7, "+=", R1), *get(btf, R1, R6, "sk_buff.data"), jump_if(R1, ">=", R7, "bare")),
        *(*sign(Sign.FRAMED), *get(btf, R1, R6, "sk_buff._skb_refdst")),
        *(jump_if(R1, "!=", 0, "bare"), store(R9, 8 * KernelField.UNROUTED_FRAME, 1)),
        *("bare", *copy(R7, 40)),
        *(load(R2, R9, BYTES, 1), do(R2, ">>=", 4), store(R9, 8 * KernelField.VERSION, R2)),
        *load_big_endian(R1, R6, *btf.member("sk_buff.protocol")),
        *(jump_if(R1, "==", 0x86DD, "ipv6"), jump_if(R1, "!=", 0x0800, "out")),
        *(
            jump_if(R2, "!=", 4, "out"),
            *_field(KernelField.SRC4, 12, 4),
            *_field(KernelField.DST4, 16, 4),
        ),
        *(*_note_ttl(8, "ttl"), load(R8, R9, BYTES + 9, 1)),
        *(load(R1, R9, BYTES, 1), do(R1, "&=", 15), do(R1, "<<=", 2), do(R7, "+=", R1)),
        *(*load_big_endian(R2, R9, BYTES + 6, 2), do(R2, "&=", 0x3FFF)),
        *(jump_if(R2, "==", 0, "ports"), do(R2, "&=", 0x1FFF), *_note_fragment(4, 2)),
        jump("ports"),
        *("ipv6", jump_if(R2, "!=", 6, "out"), *sign(Sign.IPV6)),
        *(*_field(KernelField.SRC_HIGH, 8, 8), *_field(KernelField.SRC_LOW, 16, 8)),
        *(*_field(KernelField.DST_HIGH, 24, 8), *_field(KernelField.DST_LOW, 32, 8)),
        *(*_note_ttl(7, "hop limit"), load(R8, R9, BYTES + 6, 1), do(R7, "+=", 40)),
    ]
    for each in range(_EXTENSIONS):
        code += [
            jump_if(R8, "==", 44, "fragment"),
            *(jump_if(R8, "==", kind, f"extension {each}") for kind in (0, 43, 60)),
            *(jump("ports"), f"extension {each}", *copy(R7, 2), load(R8, R9, BYTES, 1)),
            *(load(R1, R9, BYTES + 1, 1), do(R1, "+=", 1), do(R1, "<<=", 3), do(R7, "+=", R1)),
        ]
    return [
        *(*code, jump("ports")),
        *("fragment", *copy(R7, 8), load(R8, R9, BYTES, 1), do(R7, "+=", 8)),
        *(*load_big_endian(R2, R9, BYTES + 2, 2), do(R2, ">>=", 3), *_note_fragment(4, 4)),
    ]


def _read_ports() -> Code:
    return [
        *("ports", store(R9, 8 * KernelField.PROTO, R8)),
        *(*(jump_if(R8, "==", proto, "has ports") for proto in (6, 17, 132)), jump("walk")),
        *("has ports", *copy(R7, 14)),
        *(
            *_field(KernelField.SPORT, 0, 2),
            *_field(KernelField.DPORT, 2, 2),
            *_field(KernelField.UDP_START, 8, 4),
        ),
        *(jump_if(R8, "!=", 6, "walk"), load(R1, R9, BYTES + 13, 1), do(R1, "&=", _SYN | _ACK)),
        *(jump_if(R1, "!=", _SYN, "walk"), *sign(Sign.NEW)),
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
        *("match", load(R1, R9, MATCHED), do(R3, "=", R1), do(R3, "+=", 1)),
        *(store(R9, MATCHED, R3), do(R1, "&=", layout.MOST_MATCHES - 1), do(R1, "<<=", 3)),
        *(do(R1, "+=", R9), store(R1, MATCHES, R4), jump("next step")),
        *("test", do(R3, "<<=", 3), do(R3, "+=", R9), load(R3, R3, 0), do(R3, "-=", R4)),
        *(load(R4, R2, span), jump_if(R3, "<=", R4, "next step"), load(R8, R2, no, 4)),
        *("next step", do(R7, "+=", 1), jump_if(R7, "<", layout.MOST_STEPS, "step")),
        "walked",
    ]


def _count(maps: Maps) -> Code:
    """R7 counts the matches. A match holds a watch's number, its tick's length and its `Wanted`."""
    key, total, datagram = (offset(ROW, name) for name in ("key", "total", "datagram"))
    uncounted: Code = [do(R1, "=", 1), atomic_add(R6, offset(TABLE, "uncounted"), R1)]
    return [
        *(load(R1, R9, MATCHED), jump_if(R1, "==", 0, "out")),
        *(jump_if(R1, "<=", layout.MOST_MATCHES, "all fit"), *uncounted, "all fit"),
        *(call(_MONOTONIC_TIME), store(R9, NOW, R0), do(R7, "=", 0)),
        *("each match", do(R1, "=", R7), do(R1, "<<=", 3), do(R1, "+=", R9)),
        *(load(R2, R1, MATCHES + 5, 1), load(R3, R9, WANTED), do(R3, "|=", R2)),
        *(store(R9, WANTED, R3), load(R3, R9, AT_SOCKET), do(R2, "|=", R3)),
        jump_if(R2, "!=", 0, "next match"),
        *(load(R8, R1, MATCHES, 4), load(R2, R9, KEY), do(R8, "|=", R2)),  # the row's key
        *(load(R2, R1, MATCHES + 4, 4), do(R2, "&=", 63)),
        *(load(R5, R9, NOW), do(R5, ">>=", R2)),  # the tick
        *(*constant(R3, 0x9E3779B97F4A7C15), do(R3, "*=", R8), do(R3, ">>=", 55), do(R4, "=", 0)),
        *("probe", do(R3, "+=", 1), do(R3, "&=", layout.ROWS - 1)),
        *(do(R1, "=", R3), do(R1, "*=", ROW.itemsize), *map_memory(R2, maps.rows)),
        *(do(R2, "+=", R1), load(R0, R2, key), jump_if(R0, "!=", 0, "in use")),
        *(compare_and_swap(R2, key, R8), jump_if(R0, "==", 0, "row")),
        *("in use", jump_if(R0, "==", R8, "row")),
        *(do(R4, "+=", 1), jump_if(R4, "<", _PROBES, "probe"), *uncounted, jump("next match")),
        # The fragments of a datagram count once, as they do at a point.
        *("row", load(R1, R9, DATAGRAM), jump_if(R1, "==", 0, "mark")),
        *(load(R0, R2, datagram), jump_if(R0, "==", R1, "next match"), store(R2, datagram, R1)),
        *("mark", do(R3, "*=", layout.TICKS), do(R1, "=", R5), do(R1, "&=", layout.TICKS - 1)),
        *(do(R3, "+=", R1), do(R3, "*=", MARK.itemsize), *map_memory(R4, maps.history)),
        *(do(R4, "+=", R3), do(R5, "<<=", 32), do(R5, ">>=", 32)),
        *(load(R1, R4, offset(MARK, "tick"), 4), jump_if(R1, "==", R5, "add")),
        *(load(R1, R2, total), store(R4, offset(MARK, "total"), R1, 4)),
        store(R4, offset(MARK, "tick"), R5, 4),
        *("add", load(R1, R9, SEGMENTS), atomic_add(R2, total, R1)),
        *("next match", do(R7, "+=", 1), load(R1, R9, MATCHED), jump_if(R7, ">=", R1, "counted")),
        jump_if(R7, "<", layout.MOST_MATCHES, "each match"),
    ]
