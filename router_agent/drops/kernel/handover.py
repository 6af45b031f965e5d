"""The end of the BPF program, which hands a dropped packet to the agent if a watch wants it.

It writes a SAMPLE (layout.py), the headers that the kernel has passed, and the rest of the packet.
Each packet is paid for from an allowance that the agent renews, so a flood is only counted.
"""

from router_agent.drops.base import Wanted
from router_agent.drops.kernel.btf import Btf
from router_agent.drops.kernel.ebpf import (
    Code,
    Register,
    atomic_add,
    call,
    constant,
    do,
    jump,
    jump_if,
    load,
    map_itself,
    store,
)
from router_agent.drops.kernel.layout import (
    REASON_AT,
    REASON_BITS,
    SAMPLE,
    SIGNS_AT,
    TABLE,
    Sign,
    offset,
)
from router_agent.drops.kernel.reasons import NO_LOSS
from router_agent.drops.kernel.scratch import (
    AT_SOCKET,
    BYTES,
    DATAGRAM,
    FRAME,
    KEY,
    MOST_PULLED,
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
    READ_KERNEL,
    SAMPLE_AT,
    WANTED,
    copy,
    get,
)

PACKET_COST = 2048  # bytes of the allowance, besides its own: the agent's work is mostly per packet
TUPLE_BYTES = 40

_SKB_OUTPUT, _THIS_CPU = 111, 0xFFFFFFFF
_LONGEST = 0xFFFF - 20 - SAMPLE.itemsize  # a perf record's size has 16 bits
_CONFIRMED, _NAT = 0x08, 0x30  # of a connection's status


def hand_over(btf: Btf, buffers: int) -> Code:
    """R6 is the table. R7 is to be the packet, and R8 the bytes of it that lie before its data."""
    return [
        load(R7, FRAME, PACKET),
        *_unless_unwanted(btf),
        *_describe(btf),
        *_pay(btf),
        *(_note_translation(btf) if btf.has("nf_conn.tuplehash") else ()),
        *(do(R1, "=", R9), do(R1, "+=", SAMPLE_AT + SAMPLE.itemsize), do(R8, "&=", MOST_PULLED)),
        *(*get(btf, R3, R7, "sk_buff.data"), do(R3, "-=", R8), do(R2, "=", R8), call(READ_KERNEL)),
        *(*get(btf, R3, R7, "sk_buff.len"), do(R3, "<<=", 32), *constant(R1, _THIS_CPU)),
        *(do(R3, "|=", R1), do(R1, "=", R7), *map_itself(R2, buffers)),
        *(do(R4, "=", R9), do(R4, "+=", SAMPLE_AT), do(R5, "=", R8), do(R5, "+=", SAMPLE.itemsize)),
        *(call(_SKB_OUTPUT), jump_if(R0, "==", 0, "out")),
        *("missed", do(R1, "=", 1), atomic_add(R6, offset(TABLE, "missed"), R1)),
    ]


def _set(name: str, value: int) -> Code:
    return [store(R9, SAMPLE_AT + offset(SAMPLE, name), value, SAMPLE[name].itemsize)]


def _is_set(name: str, value: Register) -> Code:
    label = f"{name} noted"
    return [*_set(name, 0), jump_if(value, "==", 0, label), *_set(name, 1), label]


def _unless_unwanted(btf: Btf) -> Code:
    reasons = btf.enum("skb_drop_reason")
    no_loss = [n for name, n in reasons.items() if name.removeprefix("SKB_DROP_REASON_") in NO_LOSS]
    return [
        *(load(R2, R9, KEY), do(R2, ">>=", REASON_AT), do(R2, "&=", (1 << REASON_BITS) - 1)),
        *(jump_if(R2, "==", number, "out") for number in no_loss),
        *(load(R1, R9, WANTED), jump_if(R1, "==", 0, "out")),
        jump_if(R1, "&", int(Wanted.WITH_SOCKETS), "wanted"),
        *(load(R2, R9, AT_SOCKET), jump_if(R2, "!=", 0, "out")),
        jump_if(R1, "&", int(Wanted.PACKETS), "wanted"),
        *(load(R2, R9, KEY), jump_if(R2, "&", Sign.UNTRACKED << SIGNS_AT, "wanted")),
        *(*get(btf, R2, R7, "sk_buff._skb_refdst"), jump_if(R2, "!=", 0, "out"), "wanted"),
    ]


def _describe(btf: Btf) -> Code:
    segment = btf.member("skb_shared_info.gso_size").offset
    return [
        *(load(R1, R9, NOW), *_set("time", R1), load(R1, R9, KEY), *_set("key", R1)),
        *(load(R1, R9, DATAGRAM), *_is_set("fragment", R1), *_set("translated", 0)),
        *(*get(btf, R1, R7, "sk_buff._skb_refdst"), *_is_set("routed", R1)),
        *(do(R1, "=", R7), do(R1, "+=", btf.member("sk_buff.pkt_type").offset), *copy(R1, 1)),
        *(load(R1, R9, BYTES, 1), do(R1, "&=", 7), *_set("packet_type", R1)),
        *(*get(btf, R1, R7, "sk_buff.head"), *get(btf, R2, R7, "sk_buff.end"), do(R1, "+=", R2)),
        *(do(R1, "+=", segment), *copy(R1, 2), load(R1, R9, BYTES, 2), *_set("segment", R1)),
        *(*get(btf, R1, R7, "sk_buff.head"), *get(btf, R2, R7, "sk_buff.network_header")),
        *(do(R1, "+=", R2), *get(btf, R8, R7, "sk_buff.data"), jump_if(R8, ">", R1, "pulled")),
        *(do(R1, "-=", R8), *_set("start", R1), do(R8, "=", 0), jump("described")),
        *("pulled", do(R8, "-=", R1), *_set("start", 0), jump_if(R8, ">", MOST_PULLED, "missed")),
        "described",
    ]


def _pay(btf: Btf) -> Code:
    spent, allowed = offset(TABLE, "spent"), offset(TABLE, "allowed")
    return [
        *(*get(btf, R1, R7, "sk_buff.len"), do(R1, "+=", R8), *_set("length", R1)),
        *(jump_if(R1, ">", _LONGEST, "missed"), load(R2, R6, spent), load(R3, R6, allowed)),
        *(jump_if(R2, ">=", R3, "missed"), do(R1, "+=", PACKET_COST), atomic_add(R6, spent, R1)),
    ]


def _note_translation(btf: Btf) -> Code:
    """A connection enters the table, and makes its event, only once a packet of it has passed."""
    first, within = btf.member("nf_conn.tuplehash"), btf.member("nf_conntrack_tuple_hash.tuple")
    if within.size != TUPLE_BYTES:
        return []
    status = btf.member("nf_conn.status").offset
    entry = [*get(btf, R3, R7, "sk_buff._nfct"), do(R3, "&=", -8)]
    code: Code = [
        *(*entry, jump_if(R3, "==", 0, "noted"), do(R3, "+=", status), *copy(R3, 4)),
        *(load(R1, R9, BYTES, 4), jump_if(R1, "&", _CONFIRMED, "noted"), do(R1, "&=", _NAT)),
        *(jump_if(R1, "==", 0, "noted"), *_set("translated", 1)),
    ]
    for way in range(2):
        source = first.offset + way * (within.offset + within.size) + within.offset
        target = SAMPLE_AT + offset(SAMPLE, "tuples") + way * TUPLE_BYTES
        code += [*entry, do(R3, "+=", source), do(R1, "=", R9), do(R1, "+=", target)]
        code += [do(R2, "=", TUPLE_BYTES), call(READ_KERNEL)]
    return [*code, "noted"]
