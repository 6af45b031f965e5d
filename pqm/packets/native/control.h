/* pqm's own messages: which go uncounted, and which markers are handed over.
 *
 * Anyone can forge a marker, and each one that is handed over costs a signature check. So markers
 * pass one of two token buckets, timed by the frames. Those that hold a favoured tag have the first
 * to themselves, and a flood from someone who does not know the tags cannot crowd them out.
 */
#pragma once
#include "discards.h"
#include "select.h"

/* As in pqm/protocol/wire.py and relay/datagrams.py. */
enum { WIRE_VERSION = 1, PREFIX_BYTES = 13, FIRST_RELAY_TYPE = 16, LAST_RELAY_TYPE = 31, MAX_RELAYED = 1214 };

/* 200 a second: twenty times what the shortest interval needs, and 2% of a core to check. */
enum { MARKER_NS = 5000000, MARKER_BURST = 50 };

static bool is_marker(const Rules *rules, View message) {
    size_t prefix = rules->marker_prefix_length;
    return prefix && message.captured >= prefix && message.length <= MAX_MARKER &&
           !memcmp(message.at, rules->marker_prefix, prefix);
}

static bool is_message(View message) {
    const uint8_t *at = message.at;
    if (message.captured < 5 || memcmp(at, "pqm", 3) || at[3] != WIRE_VERSION) return false;
    return at[4] && at[4] <= LAST_RELAY_TYPE && message.length >= PREFIX_BYTES &&
           message.length <= (at[4] < FIRST_RELAY_TYPE ? MAX_MARKER : MAX_RELAYED);
}

static bool is_favoured(const Parser *p, View marker) {
    if (p->tag_offset + sizeof *p->tags > marker.captured) return false;
    for (uint32_t i = 0; i < p->tag_count; i++)
        if (word(marker.at + p->tag_offset) == p->tags[i]) return true;
    return false;
}

/* A clock that steps back gives no tokens, and does not stop them either. */
static bool take_token(Bucket *bucket, int64_t now) {
    uint64_t passed = now > bucket->time ? (uint64_t)now - (uint64_t)bucket->time : 0;
    bucket->owed = passed < bucket->owed ? bucket->owed - passed : 0;
    bucket->time = now;
    if (bucket->owed > (MARKER_BURST - 1) * MARKER_NS) return false;
    bucket->owed += MARKER_NS;
    return true;
}

/* A marker that a router further on might discard would cut this point's interval and not theirs. */
static bool may_travel_on(const Origin *origin, const Head *head) {
    if (head->ip_options || origin->notes & NOTE_REASSEMBLED) return false;
    if (!(word(head->src) | word(head->src + 8))) return false;
    if (head->version == 4) return !is_martian4(head->src, head->dst, is_on_wire(origin));
    bool link_local = (be16(head->src) & 0xffc0) == 0xfe80 && (be16(head->dst) & 0xffc0) != 0xfe80;
    return !link_local && !is_martian6(head->src, head->dst, is_on_wire(origin));
}

/* Another copy of a marker, between the same addresses, tells nothing new and is passed over. */
static void hand_over(Parser *p, const Origin *origin, const Head *head, View bytes) {
    Marker marker = {.length = bytes.captured, .address_length = head->version == 4 ? 4 : 16};
    memcpy(marker.bytes, bytes.at, bytes.captured);
    memcpy(marker.src, head->src, 16);
    memcpy(marker.dst, head->dst, 16);
    for (size_t i = 0; i < COUNT(p->buckets); i++)
        if (!memcmp(&p->buckets[i].last, &marker, sizeof marker)) return;
    Bucket *bucket = &p->buckets[!is_favoured(p, bytes)];
    if (!take_token(bucket, origin->frame->time)) {
        p->markers_dropped++;
        return;
    }
    bucket->last = marker;
    p->marker = &bucket->last;
    p->marker_time = origin->frame->time;
    p->stop = true;
}

/* Takes the payload of the drafted packet, which is UDP to the control port, and gives whether it
 * goes uncounted. A marker of this path is handed over and ends the batch. */
COLD bool take_control(Parser *p, const Origin *origin, View body) {
    const Rules *rules = &p->rules;
    const Head *head = &p->records[p->count].head;
    bool merged = origin->frame->offload == OFFLOAD_UDP && origin->frame->segment; /* by GRO */
    bool ours = body.length;
    while (ours && body.length) {
        uint32_t size = merged ? least(body.length, origin->frame->segment) : body.length;
        View message = {body.at, least(size, body.captured), size};
        bool marker = is_marker(rules, message);
        if (marker && !p->marker && may_travel_on(origin, head)) hand_over(p, origin, head, message);
        ours = marker || is_message(message);
        body = skip(body, size);
    }
    return ours && within(rules->hosts, rules->host_count, word(head->dst), word(head->dst + 8), head->version);
}
