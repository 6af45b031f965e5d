/* Which packets belong to the path. */
#pragma once
#include "state.h"

HOT bool within(const Prefix *prefixes, size_t count, uint64_t high, uint64_t low, uint32_t version) {
    if (!count) return true;
    for (const Prefix *x = prefixes; x < prefixes + count; x++)
        if ((high & x->mask[0]) == x->network[0] && (low & x->mask[1]) == x->network[1] &&
            x->version == version)
            return true;
    return false;
}

HOT bool is_local4(const uint8_t *src, const uint8_t *dst) {
    return dst[0] >= 224 || be16(dst) == 0xa9fe || be16(src) == 0xa9fe || !be32(src);
}

HOT bool is_local6(const uint8_t *src, const uint8_t *dst) {
    return dst[0] == 0xff || (be16(dst) & 0xffc0) == 0xfe80 || (be16(src) & 0xffc0) == 0xfe80 ||
           !(word(src) | word(src + 8));
}

HOT bool is_selected(const Rules *rules, const Record *r) {
    if (UNLIKELY(r->notes & NOTE_LOCAL) && !rules->keep_local) return false;
    return within(rules->src, rules->src_count, word(r->head.src), word(r->head.src + 8), r->head.version) &&
           within(rules->dst, rules->dst_count, word(r->head.dst), word(r->head.dst + 8), r->head.version);
}
