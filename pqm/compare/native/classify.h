/* The second pass: which way each packet crosses a link, if at all. align/plan.py holds the dtypes. */
#pragma once
#include "iface_pair.h"

enum { DUPLICATE_BUCKETS = 1 << 14, DUPLICATE_WAYS = 4, DUPLICATE_NS = 100000000 };
enum { ANY_COPIES = 255, ANY_COPIES_NS = 2000000 }; /* as in align/duplicates.py */
enum { INSIDE = 1, OUTSIDE = 2 };                   /* the low bits of a packet's label */

typedef struct {
    uint64_t key;
    uint8_t reverse, judged, min_ttl, copies, label, unused[3];
    uint64_t inside, payload, outside, expiring; /* counted here; `payload` is of those inside */
    int64_t silence; /* the longest time without a judged packet in its direction that it ended */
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
    int64_t latest[2];     /* by direction, the time of the last judged packet, or 0 */
    Duplicate (*duplicates)[DUPLICATE_WAYS];
} Classifier;

/* Of each `copies` sightings of one packet, all but the first are duplicates. */
RARE bool is_duplicate(Classifier *classifier, uint64_t token, int64_t time, int copies) {
    Duplicate *bucket = classifier->duplicates[token % DUPLICATE_BUCKETS], *spare = bucket;
    const int64_t span = copies == ANY_COPIES ? ANY_COPIES_NS : DUPLICATE_NS;
    for (Duplicate *duplicate = bucket; duplicate < bucket + DUPLICATE_WAYS; duplicate++) {
        if (duplicate->awaited && duplicate->token == token && time - duplicate->time <= span) {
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

/* Sets both masks and the labels, which lie end to end and start as zeros. Without tokens, it stops
 * at the first packet that needs one. */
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
            uint64_t name = token ^ rule->key ^ (rule->copies == ANY_COPIES ? r->ip_id : 0);
            if (rule->copies > 1 && is_duplicate(classifier, name, r->time, rule->copies)) continue;
            if (!sure && !is_in_overlap(classifier, token, reverse, r->time)) {
                rule->outside++;
                masks[2 * count + at] = r->ttl < rule->min_ttl ? 0 : rule->label | OUTSIDE;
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
        masks[2 * count + at] = rule->label | INSIDE;
        if (!rule->judged) continue;
        int64_t silence = r->time - classifier->latest[reverse];
        if (silence > rule->silence && classifier->latest[reverse]) rule->silence = silence;
        classifier->latest[reverse] = r->time;
    }
    return count;
}
