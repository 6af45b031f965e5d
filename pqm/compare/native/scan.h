/* The first pass over a file. read/scan.py holds the matching dtypes, and says what each is for. */
#pragma once
#include "iface_pair.h"

enum { SMALL_SEGMENT = 536, SIZES = 8 };

typedef struct {
    Row row; /* ranked by conversation, so both directions are kept or given up together */
    uint64_t packets;
    uint32_t longest;
    uint8_t ttl, established, notes, packet_type;
    uint64_t src_id, dst_id;
    uint8_t src[16], dst[16];
    uint32_t interface;
    uint8_t version, incomplete, unused[2];
} IfacePair;

typedef struct {
    Row row; /* ranked by token, so every file samples the same packets */
    uint64_t iface_pair, flow;
    int64_t first, last;
    uint32_t count;
    uint8_t ttl, ttl_varies, notes, tunnel;
} Sample;

typedef struct {
    uint64_t token, iface_pair;
    int64_t time;
} Sighting;

typedef struct {
    Row row;
    uint64_t flow;
    uint32_t largest;           /* payload and options, as an MSS counts them */
    uint16_t own_mss, peer_mss; /* the largest in its own SYN, the smallest in the other side's */
    uint32_t sizes[SIZES], counts[SIZES]; /* frequent frames, as payload << 8 | options */
    uint8_t udp, unused[7];
} Stream;

typedef struct {
    Table iface_pairs, samples, streams;
    Sighting *head, *tail;
    uint64_t packets, edge; /* `edge` sightings at each end, a power of two */
    int64_t first, last, step_back;
    uint32_t snap;
} Scan;

RARE IfacePair *add_iface_pair(Scan *s, const Record *r, uint64_t key) {
    uint64_t src = host_id(r->head.src, r->head.version), dst = host_id(r->head.dst, r->head.version);
    IfacePair *pair = table_add(&s->iface_pairs, key, fold(src + dst, src ^ dst));
    if (!pair) return NULL;
    pair->src_id = src;
    pair->dst_id = dst;
    memcpy(pair->src, r->head.src, 16);
    memcpy(pair->dst, r->head.dst, 16);
    pair->interface = r->interface;
    pair->version = r->head.version;
    pair->packet_type = r->packet_type;
    pair->incomplete = r->head.form == FORM_INCOMPLETE;
    return pair;
}

RARE void widen_iface_pair(IfacePair *pair, const Record *r) {
    if (r->ttl > pair->ttl) pair->ttl = r->ttl;
    if (r->length > pair->longest) pair->longest = r->length;
    pair->notes |= r->notes;
}

RARE void note_sample(Scan *s, const Record *r, uint64_t pair, uint64_t token) {
    Sample *sample = table_find(&s->samples, token ^ pair);
    if (!sample) {
        if (!(sample = table_add(&s->samples, token ^ pair, token))) return;
        *sample = (Sample){sample->row, pair, r->flow, r->time, r->time, 0, r->ttl, 0, r->notes, r->tunnel};
    }
    sample->last = r->time;
    sample->count += sample->count < UINT32_MAX;
    sample->ttl_varies |= r->ttl != sample->ttl;
    if (r->ttl > sample->ttl) sample->ttl = r->ttl;
}

/* When the table is full, further streams are cut at the size that the others have in common. */
static Stream *stream_of(Scan *s, const Head *head, bool reverse) {
    uint64_t src = host_id(head->src, head->version) + head->sport + (head->proto << 16);
    uint64_t dst = host_id(head->dst, head->version) + head->dport + (head->proto << 16);
    uint64_t key = reverse ? fold(dst, src) : fold(src, dst);
    Stream *stream = table_find(&s->streams, key);
    return stream || s->streams.count == s->streams.room ? stream : table_add(&s->streams, key, 0);
}

RARE void note_handshake(Scan *s, const Record *r) {
    Stream *own = stream_of(s, &r->head, false), *peer = stream_of(s, &r->head, true);
    if (own && r->mss > own->own_mss) own->own_mss = r->mss;
    if (own) own->flow = r->flow;
    if (peer && (!peer->peer_mss || r->mss < peer->peer_mss)) peer->peer_mss = r->mss;
}

RARE void note_segment(Scan *s, const Record *r) {
    Stream *stream = stream_of(s, &r->head, false);
    if (!stream) return;
    uint32_t size = r->head.payload << 8 | r->head.tcp_options, total = r->head.payload + r->head.tcp_options;
    stream->flow = r->flow;
    stream->udp = r->head.proto == UDP;
    if (total > stream->largest) stream->largest = total;
    int rarest = 0;
    for (int i = 0; i < SIZES; i++) {
        if (stream->sizes[i] == size) {
            stream->counts[i] += stream->counts[i] < UINT32_MAX;
            return;
        }
        if (stream->counts[i] < stream->counts[rarest]) rarest = i;
    }
    stream->sizes[rarest] = size;
    stream->counts[rarest] = 1;
}

static inline void note_time(Scan *s, int64_t time) {
    if (time < s->first) s->first = time;
    if (time > s->last) s->last = time;
    if (s->last - time > s->step_back) s->step_back = s->last - time;
}

/* What few packets have to add. */
RARE void note_unusual(Scan *s, const Record *r) {
    if (r->notes & NOTE_TRUNCATED && r->captured < s->snap) s->snap = r->captured;
    if (r->mss) note_handshake(s, r);
}

static void scan_chunk(Scan *s, const Record *records, size_t count, Tokens tokens) {
    uint64_t keys[CHUNK], packets = s->packets;
    const uint64_t edge = s->edge;
    Sighting *const tail = s->tail;
    prefetch_iface_pairs(&s->iface_pairs, records, count, keys);
    for (size_t at = 0; at < count; at++) {
        const Record *r = &records[at];
        IfacePair *pair = table_find(&s->iface_pairs, keys[at]);
        if (pair || (pair = add_iface_pair(s, r, keys[at]))) {
            pair->packets++;
            if (r->notes & ~pair->notes || r->ttl > pair->ttl || r->length > pair->longest)
                widen_iface_pair(pair, r);
        }
        if (r->head.form == FORM_INCOMPLETE) continue;
        if (r->head.proto == TCP && r->head.form == FORM_PARSED) {
            if (pair) pair->established |= (r->head.transport[TCP_FLAGS_AT] & (SYN | RST | ACK)) == ACK;
            if (r->head.payload + r->head.tcp_options >= SMALL_SEGMENT) note_segment(s, r);
        }
        /* What came in fragments was that large on the wire. */
        if (r->head.proto == UDP && r->head.payload >= SMALL_SEGMENT && !(r->notes & NOTE_REASSEMBLED))
            note_segment(s, r);
        if (r->notes & NOTE_TRUNCATED || r->mss) note_unusual(s, r);
        Sighting *seen = &tail[packets++ & (edge - 1)];
        seen->token = token_at(tokens, at), seen->iface_pair = keys[at], seen->time = r->time;
        if (seen->token <= s->samples.high) note_sample(s, r, seen->iface_pair, seen->token);
        /* Times are watched closely only near the start; the end is read from the tail. */
        if (packets <= edge) s->head[packets - 1] = *seen;
        if (packets <= edge || !at) note_time(s, r->time);
    }
    s->packets = packets;
}

static void scan_batch(Scan *s, const Record *records, size_t count, Tokens tokens) {
    for (size_t at = 0; at < count; at += CHUNK) {
        Tokens rest = {tokens.at + (ptrdiff_t)at * tokens.stride, tokens.stride};
        scan_chunk(s, records + at, count - at < CHUNK ? count - at : CHUNK, rest);
    }
}
