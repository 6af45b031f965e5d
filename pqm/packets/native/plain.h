/* A short cut for the packets that make up nearly all traffic: whole, unfragmented TCP and UDP
 * after a bare IP header. It gives the records that ip.h would, in half the time, and
 * leaves to ip.h whatever needs a second thought.
 */
#pragma once
#include "ip.h"

HOT void put(void *at, uint64_t low, uint64_t high) {
    memcpy(at, &low, 8);
    memcpy((uint8_t *)at + 8, &high, 8);
}

HOT void put_transport(Parser *p, Record *r, Span *span, const uint8_t *transport, uint32_t options) {
    put(r->head.transport, word(transport + 4), word(transport + 12) & 0xffff0000ffffffff);
    if (options == 12) { /* timestamps: with the size known, there is no call and no rounding */
        put(draft_options(p), word(transport + 20), word(transport + 24) >> 32);
        span->options_at = keep_options(p, 12);
        return;
    }
    if (options) memcpy(draft_options(p), transport + 20, options);
    span->options_at = keep_options(p, options);
}

/* The first bytes of all addresses that may be local or martian: one look clears the rest. */
static const bool SPECIAL4[256] = {[0] = 1, [127] = 1, [169] = 1, [224 ... 255] = 1};
static const bool SPECIAL6[256] = {[0] = 1, [0xfe] = 1, [0xff] = 1};

HOT bool has_special_address(const uint8_t *at, const uint8_t *ip, const bool six) {
    const uint8_t *src = ip + (six ? 8 : 12), *dst = ip + (six ? 24 : 16);
    const bool *special = six ? SPECIAL6 : SPECIAL4;
    if (!UNLIKELY(special[src[0]] | special[dst[0]])) return false;
    const bool on_wire = word(at) << 16;
    return six ? is_local6(src, dst) || is_martian6(src, dst, on_wire) : is_local4(src, dst) || is_martian4(src, dst, on_wire);
}

enum { NOT_PLAIN = -1, UNSELECTED, TAKEN };
enum { LONGEST_TCP_HEADER = 60 };

/* Each field is stored as soon as it is known, which keeps the rest in registers. */
HOT int take_plain(Parser *p, Record *r, Span *span, const Frame *frame, const uint8_t *at,
                   const uint32_t ip_offset, const bool six) {
    const Rules *rules = &p->rules;
    const uint8_t *ip = at + ip_offset;
    const uint32_t size = six ? 40 : 20;
    if (UNLIKELY(frame->captured < ip_offset + size + 8)) return NOT_PLAIN;
    const uint32_t length = six ? 40 + be16(ip + 4) : be16(ip + 2), ttl = ip[six ? 7 : 8];
    const bool has_headers = rules->headers_only && frame->captured >= ip_offset + size + LONGEST_TCP_HEADER;
    if (UNLIKELY(length + ip_offset > (has_headers ? frame->length : frame->captured) || length < size + 8)) return NOT_PLAIN;
    if (UNLIKELY(ttl < rules->min_ttl)) return NOT_PLAIN;
    if (UNLIKELY(six ? ip[0] >> 4 != 6 : ip[0] != 0x45 || be16(ip + 6) & 0x3fff)) return NOT_PLAIN;
    if (UNLIKELY(has_special_address(at, ip, six))) return NOT_PLAIN;
    if (!six && rules->check_header && UNLIKELY(!checksum_holds(ip, 20))) return NOT_PLAIN;
    r->time = frame->time;
    r->length = length;
    put((uint8_t *)r + offsetof(Record, captured), (uint64_t)frame->interface << 32,
        (six ? 0 : be16(ip + 4)) | (uint64_t)ip_offset << 32);
    uint64_t last = ttl << 16 | (uint64_t)frame->packet_type << 32;
    memcpy((uint8_t *)r + offsetof(Record, mss), &last, 8);

    const uint8_t *transport = ip + size;
    const uint64_t proto = ip[six ? 6 : 9], sport = be16(transport), dport = be16(transport + 2);
    uint64_t header = 8, options = 0;
    if (proto == UDP) {
        if (UNLIKELY(rules->special_port[dport & 255]) && (find_tunnel(UDP, dport) || dport == rules->control_port))
            return NOT_PLAIN;
        if (UNLIKELY(length - size - 8 > rules->uncut_udp)) return NOT_PLAIN;
    } else {
        if (UNLIKELY(proto != TCP || length < size + 20)) return NOT_PLAIN;
        header = (transport[12] >> 4) * 4;
        options = header - 20;
        if (UNLIKELY(header < 20 || size + header > length || transport[13] & SYN || length - size - 20 > rules->uncut))
            return NOT_PLAIN;
    }
    const uint64_t version = six ? 6 : 4, payload = length - size - header;
    const uint64_t rest = sport | dport << 16 | proto << 32 | version << 40;
    put((uint8_t *)r + offsetof(Head, sport), rest | (six ? 0 : (uint64_t)(ip[6] >> 6) << 56), payload | options << 48);
    *span = (Span){transport + header, rules->headers_only ? 0 : payload, 0};

    const uint64_t src = six ? word(ip + 8) : (uint32_t)word(ip + 12), src_low = six ? word(ip + 16) : 0;
    const uint64_t dst = six ? word(ip + 24) : word(ip + 12) >> 32, dst_low = six ? word(ip + 32) : 0;
    if (!within(rules->src, rules->src_count, src, src_low, version) ||
        !within(rules->dst, rules->dst_count, dst, dst_low, version))
        return UNSELECTED;
    put(r->head.src, src, src_low);
    put(r->head.dst, dst, dst_low);
    r->flow = mix_flow(src, src_low, dst, dst_low, rest, six);
    if (proto == UDP) put(r->head.transport, (uint16_t)(be16(transport + 4) - (length - size)), 0);
    else put_transport(p, r, span, transport, options);
    return TAKEN;
}

HOT bool lies_within(const Frame *frame, size_t size) {
    return frame->offset <= size && frame->captured <= size - frame->offset;
}

/* Takes frames from `next` up to `end` while they are plain. Gives the first that it left. */
COLD size_t take_plain_run(Parser *p, const uint8_t *data, size_t size, const Frame *frames, size_t next, size_t end) {
    enum { AHEAD = 16, VLAN = 0x8100 };
    const size_t first = next;
    Record *r = draft(p);
    Span *span = &p->spans[p->count];
    if (end - next > BATCH - p->count) end = next + BATCH - p->count;
    for (const Frame *frame = frames + next; next < end && !p->stop; next++, frame++) {
        if (UNLIKELY(!lies_within(frame, size) || frame->link != LINK_ETHERNET || frame->captured < 18 || frame->segment)) break;
        if (next + AHEAD < end) { /* the headers often lie across two cache lines */
            const uintptr_t soon = (uintptr_t)data + (uintptr_t)frame[AHEAD].offset;
            __builtin_prefetch((const void *)soon), __builtin_prefetch((const void *)(soon + 63));
        }
        const uint8_t *at = data + frame->offset;
        if (UNLIKELY(at[0] & 1)) break; /* for a group */
        uint32_t type = be16(at + 12);
        r->frame = next;
        int outcome = __builtin_expect(type == ETHER_IP4, 1)      ? take_plain(p, r, span, frame, at, 14, false)
                      : type == ETHER_IP6                          ? take_plain(p, r, span, frame, at, 14, true)
                      : type == VLAN && be16(at + 16) == ETHER_IP4 ? take_plain(p, r, span, frame, at, 18, false)
                      : type == VLAN && be16(at + 16) == ETHER_IP6 ? take_plain(p, r, span, frame, at, 18, true)
                                                                   : NOT_PLAIN;
        if (UNLIKELY(outcome == NOT_PLAIN)) break;
        if (outcome == TAKEN) r++, span++;
    }
    const uint32_t before = p->count;
    p->count = r - p->records;
    if (p->rules.ignore_count) sift_plain_run(p, before);
    p->frames += next - first;
    p->ip_frames += next - first;
    return next;
}
