/* The second pass: which way each packet crosses a link, if at all. align/plan.py holds the dtypes. */
#pragma once
#include "iface_pair.h"

enum { DUPLICATE_BUCKETS = 1 << 14, DUPLICATE_WAYS = 4, DUPLICATE_NS = 100000000 };

typedef struct {
    uint64_t key;
    uint8_t reverse, judged, min_ttl, copies, unused[4];
    uint64_t inside, payload, outside, expiring; /* counted here; `payload` is of those inside */
} Rule;

/* A packet near an end of the other capture, and how far out in this one it can lie. */
typedef struct {
    uint64_t key; /* its token, plus one in the reverse direction, plus two at the late end */
    int64_t bound;
} EdgePacket;

typedef struct {
    uint64_t token;
    int64_t time, awaited;
} Duplicate;

typedef struct {
    Table rules, edge_packets;
    int64_t windows[2][2]; /* by direction, the times at which the other capture surely ran */
    Duplicate (*duplicates)[DUPLICATE_WAYS];
} Classifier;

/* Of each `copies` sightings of one packet, all but the first are duplicates. */
RARE bool is_duplicate(Classifier *classifier, uint64_t token, int64_t time, int copies) {
    Duplicate *bucket = classifier->duplicates[token % DUPLICATE_BUCKETS], *spare = bucket;
    for (Duplicate *duplicate = bucket; duplicate < bucket + DUPLICATE_WAYS; duplicate++) {
        if (duplicate->awaited && duplicate->token == token && time - duplicate->time <= DUPLICATE_NS) {
            duplicate->awaited--;
            return true;
        }
        if (spare->awaited && (!duplicate->awaited || duplicate->time < spare->time)) spare = duplicate;
    }
    *spare = (Duplicate){token, time, copies - 1};
    return false;
}

RARE bool is_in_overlap(const Classifier *classifier, uint64_t token, int reverse, int64_t time) {
    const EdgePacket *early = table_find(&classifier->edge_packets, token + reverse);
    const EdgePacket *late = table_find(&classifier->edge_packets, token + reverse + 2);
    return (time >= classifier->windows[reverse][0] || (early && time >= early->bound)) &&
           (time <= classifier->windows[reverse][1] || (late && time <= late->bound));
}

/* Sets both masks, which lie end to end and start as zeros. Without tokens, it stops at the first
 * packet that needs one. */
static size_t classify_batch(Classifier *classifier, const Record *records, size_t start, size_t count,
                          Tokens tokens, uint8_t *restrict masks) {
    const Table rules = classifier->rules;
    uint64_t keys[CHUNK];
    for (size_t at = start; at < count; at++) {
        const Record *r = &records[at];
        size_t place = (at - start) % CHUNK;
        if (!place) prefetch_iface_pairs(&rules, r, count - at < CHUNK ? count - at : CHUNK, keys);
        Rule *rule = table_find(&rules, keys[place]);
        if (!rule) continue;
        int reverse = rule->reverse & 1;
        bool sure = (r->time >= classifier->windows[reverse][0]) & (r->time <= classifier->windows[reverse][1]);
        if (!sure || rule->copies > 1) {
            if (!tokens.at) return at;
            uint64_t token = token_at(tokens, at);
            if (rule->copies > 1 && is_duplicate(classifier, token ^ rule->key, r->time, rule->copies))
                continue;
            if (!sure && !is_in_overlap(classifier, token, reverse, r->time)) {
                rule->outside++;
                continue;
            }
        }
        if (r->ttl < rule->min_ttl) {
            rule->expiring++;
            continue;
        }
        rule->inside++;
        rule->payload += r->head.payload;
        masks[reverse * count + at] = rule->judged;
    }
    return count;
}
