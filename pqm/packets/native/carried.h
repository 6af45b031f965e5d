/* TCP inside a tunnel that stays closed, where the sender leaves work to its card.
 *
 * The inner headers are then part of the hashed body. So each segment is written out as it will be
 * on the wire, with its own lengths, IP id, sequence number and checksums. A packet that has been on
 * a wire needs none of this, and is hashed as it stands. Where only headers are hashed, those are the
 * outer ones, and all that is needed of each segment is its length.
 */
#pragma once
#include "batch.h"

HOT void put_be16(uint8_t *at, uint32_t value) { at[0] = value >> 8, at[1] = value; }

/* RFC 1071: `start` and the big-endian words of `size` bytes, folded to 16 bits. */
static uint32_t ones_sum(const uint8_t *at, size_t size, uint64_t start) {
    size_t i = 0;
    for (; i + 4 <= size; i += 4) start += be32(at + i);
    for (; i < size; i++) start += at[i] << (i & 1 ? 0 : 8);
    while (start >> 16) start = (start & 0xffff) + (start >> 16);
    return start;
}

static void put_checksum(uint8_t *at, size_t size, uint32_t field, uint32_t start) {
    put_be16(at + field, 0);
    put_be16(at + field, ~ones_sum(at, size, start));
}

/* Linux leaves this in TCP's checksum field for the card to finish. */
static uint32_t pseudo_header_sum(const uint8_t *ip, uint32_t tcp_length) {
    return ip[0] >> 4 == 4 ? ones_sum(ip + 12, 8, TCP + tcp_length) : ones_sum(ip + 8, 32, TCP + tcp_length);
}

/* `inner` is the IP packet that ends `body`. Gives false unless a card has work to do on it. */
static bool find_carried(Carried *found, const Rules *rules, const Frame *frame, View body, View inner, bool six) {
    const uint8_t *ip = inner.at;
    if (body.captured < body.length && !rules->headers_only) return false;
    if (inner.captured < 40 || ip - body.at + inner.length != body.length) return false;
    uint32_t ip_size = six ? 40 : (ip[0] & 15) * 4, ip_at = ip - body.at;
    const bool fills = (six ? 40 + be16(ip + 4) : be16(ip + 2)) == inner.length;
    /* If it does not fill the frame, then it is the tunnel's own datagrams that were merged. */
    const bool udp = rules->headers_only && frame->offload == OFFLOAD_UDP && fills;
    if (ip[0] >> 4 != (six ? 6 : 4) || ip[six ? 6 : 9] != (udp ? UDP : TCP) || (!six && be16(ip + 6) & 0x3fff)) return false;
    if (ip_size < 20 || ip_size + (udp ? 8 : 20) > inner.captured) return false;
    uint32_t header_size = udp ? 8 : (ip[ip_size + 12] >> 4) * 4;
    *found = (Carried){ip_at, ip_at + ip_size, ip_at + ip_size + header_size, frame->segment};
    if ((!udp && header_size < 20) || found->payload_at > least(body.length, MAX_HEADERS)) return false;
    if ((udp || frame->offload == OFFLOAD_TCP) && frame->segment && body.length - found->payload_at > frame->segment)
        return found->payload_at + frame->segment <= MAX_BODY;
    found->segment = MAX_BODY;
    return !rules->headers_only && body.length <= MAX_BODY && fills &&
           be16(ip + ip_size + 16) == pseudo_header_sum(ip, inner.length - ip_size);
}

/* Makes a copy of the frame's headers, before one segment's payload, that segment's own. */
static void fit_segment(const Cutter *c, uint8_t *body, uint32_t length) {
    const Carried *at = &c->carried;
    uint8_t *ip = body + at->ip_at, *tcp = body + at->tcp_at;
    if (ip[0] >> 4 == 4) {
        put_be16(ip + 2, length - at->ip_at);
        put_be16(ip + 4, be16(ip + 4) + c->done / at->segment);
        put_checksum(ip, tcp - ip, 10, 0);
    } else {
        put_be16(ip + 4, length - at->tcp_at);
    }
    fit_tcp(tcp + 4, c->done, !c->active);
    put_checksum(tcp, length - at->tcp_at, 16, pseudo_header_sum(ip, length - at->tcp_at));
    if (c->record.head.proto == GRE && body[0] & 0x80) put_checksum(body, length, 4, 0);
}

COLD void cut_carried(Parser *p) {
    Cutter *c = &p->cutter;
    const uint32_t headers = c->carried.payload_at;
    memcpy(draft_options(p), c->options, c->record.head.ip_options);
    uint32_t options_at = keep_options(p, c->record.head.ip_options);
    while (c->active && p->count < BATCH && p->segments_used < SEGMENTS) {
        View rest = skip(c->body, headers + c->done);
        uint32_t size = least(c->carried.segment, rest.length), length = headers + size;
        uint8_t *body = p->segments + p->segments_used;
        c->active = size < rest.length;
        if (!p->rules.headers_only) {
            memcpy(body, c->body.at, headers);
            memcpy(body + headers, rest.at, size);
            fit_segment(c, body, length);
            p->segments_used += length;
        }
        Record *r = draft(p);
        *r = c->record;
        r->head.payload = length;
        r->length = c->header_length + length;
        keep(p, options_at, body, hashed_length(&p->rules, &r->head, c->header_length, length));
        c->done += size;
    }
    if (p->segments_used >= SEGMENTS) p->stop = true;
}

/* Adds the drafted outer packet once for each segment in `body`. */
COLD void finish_carried(Parser *p, View body, Carried carried) {
    prepare_cutter(p, body, carried);
    if (carried.segment == MAX_BODY) p->cutter.record.notes = draft(p)->notes; /* it is not cut */
    cut_carried(p);
}
