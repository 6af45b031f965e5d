/* What compare reads from a packet's frame besides its identity, and leaves out of that identity. */
#pragma once
#include "iface_pair.h"

enum { ICMP = 1, ICMP6 = 58, DONT_FRAGMENT = 1, TIMESTAMPS_SIZE = 12 };
enum { CHECKSUM_UNKNOWN, CHECKSUM_RIGHT, CHECKSUM_WRONG }; /* as in read/file_pass.py */

typedef struct {
    const Frame *index;
    const uint8_t *data;
    size_t count, size;
} FrameBatch;

/* The packet's IP header, if its frame holds `length` bytes from there on. */
static const uint8_t *ip_header(FrameBatch frames, const Record *r, size_t length) {
    if (r->head.form != FORM_PARSED || r->notes & NOTE_REASSEMBLED || r->frame >= frames.count) return NULL;
    const Frame *frame = &frames.index[r->frame];
    if (frame->offset > frames.size || frame->captured > frames.size - frame->offset) return NULL;
    return r->ip_offset + length <= frame->captured ? frames.data + frame->offset + r->ip_offset : NULL;
}

/* Where the transport header starts, from the IP header. */
static size_t transport_offset(const Record *r) {
    size_t rest = (size_t)r->head.payload + r->head.tcp_options + (r->head.proto == TCP ? 20 : 8);
    return r->length > rest ? r->length - rest : 0;
}

/* The Internet checksum's sum is the same in either byte order (RFC 1071). */
static uint64_t sum_words(const uint8_t *at, size_t size) {
    uint64_t sum = 0;
    uint32_t word;
    for (; size >= 4; at += 4, size -= 4) memcpy(&word, at, 4), sum += word;
    for (size_t i = 0; i < size; i++) sum += (uint32_t)at[i] << 8 * i;
    return sum;
}

/* Of the transport checksum. Offload leaves the field unfinished: zero, or the sum of the pseudo-header with or without its length. */
static uint8_t checksum_state(FrameBatch frames, const Record *r) {
    const uint8_t proto = r->head.proto, *ip = ip_header(frames, r, r->length);
    const size_t start = transport_offset(r), size = r->length - start;
    if (!ip || r->notes & NOTE_PIECE || start < 20) return CHECKSUM_UNKNOWN;
    if (proto != TCP && proto != UDP && proto != ICMP && proto != ICMP6) return CHECKSUM_UNKNOWN;
    uint64_t field = sum_words(ip + start + (proto == TCP ? 16 : proto == UDP ? 6 : 2), 2);
    uint64_t ends = proto == ICMP ? 0 : sum_words(r->head.src, 16) + sum_words(r->head.dst, 16) + (proto << 8);
    uint64_t pseudo = proto == ICMP ? 0 : ends + __builtin_bswap32(size);
    if (field && (pseudo + sum_words(ip + start, size)) % 0xffff == 0) return CHECKSUM_RIGHT;
    field %= 0xffff;
    return !field || field == pseudo % 0xffff || field == ends % 0xffff ? CHECKSUM_UNKNOWN : CHECKSUM_WRONG;
}

/* Blanks what gateways rewrite and pass on: the DF bit and sequence numbers. SACK blocks are
 * sequence numbers too, so with `sack` a TCP segment keeps only a SYN's options or plain timestamps. */
static void blank_rewritten(FrameBatch frames, Record *r, bool sack) {
    r->head.ip_flags &= ~DONT_FRAGMENT;
    if (r->head.proto != TCP || r->head.form != FORM_PARSED) return;
    memset(r->head.transport, 0, 8);
    if (!sack || r->head.transport[TCP_FLAGS_AT] & SYN) return;
    const size_t options = transport_offset(r) + 20;
    const uint8_t *ip = ip_header(frames, r, options + 4);
    if (r->head.tcp_options == TIMESTAMPS_SIZE && !(ip && ip[options + 2] == 5)) return;
    r->head.tcp_options = 0;
}
