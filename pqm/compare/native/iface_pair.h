/* An interface pair is one host's packets to another, as one interface of a capture saw them. */
#pragma once
#include "layout.h"
#include "table.h"
#include "wide.h"

#define RARE static __attribute__((noinline)) /* keeps the loops around it in registers */

enum { TCP = 6, UDP = 17, SYN = 2, RST = 4, ACK = 16, TCP_FLAGS_AT = 9 };
enum { CHUNK = 64, CACHED_ROWS = 1024 };

static inline uint64_t fold(uint64_t a, uint64_t b) {
    Wide product = wide_product(a ^ 0xa0761d6478bd642f, b ^ 0xe7037ed1a0b428db);
    return wide_low(product) ^ wide_high(product);
}

static inline uint64_t host_id(const uint8_t *address, uint64_t version) {
    uint64_t words[2];
    memcpy(words, address, sizeof words);
    return fold(words[0], words[1] + (version << 56));
}

static inline uint64_t iface_pair_key(const Record *r) {
    uint64_t words[4], tap = (uint64_t)r->interface << 32 | r->head.version << 16 | r->packet_type << 8 |
                             (r->head.form == FORM_INCOMPLETE) << 1 | (r->notes & NOTE_LOCAL);
    memcpy(words, &r->head, sizeof words);
    return fold(fold(words[0], words[1]) + tap, fold(words[2], words[3]));
}

/* The keys of up to CHUNK records. With many hosts, waiting for memory is most of the work. */
static inline void prefetch_iface_pairs(const Table *t, const Record *records, size_t count, uint64_t *keys) {
    for (size_t i = 0; i < count; i++) keys[i] = iface_pair_key(&records[i]);
    if (t->count < CACHED_ROWS) return;
    for (size_t i = 0; i < count; i++) table_prefetch_slot(t, keys[i]);
    for (size_t i = 0; i < count; i++) table_prefetch_row(t, keys[i]);
}

typedef struct {
    const uint8_t *at;
    ptrdiff_t stride;
} Tokens;

static inline uint64_t token_at(Tokens tokens, size_t number) {
    uint64_t token;
    memcpy(&token, tokens.at + (ptrdiff_t)number * tokens.stride, sizeof token);
    return token;
}
