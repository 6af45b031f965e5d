/* Reassembly, in bounded memory and time.
 *
 * A datagram that never completes still counts, as one packet known by its addresses and id alone,
 * so points agree on it whichever of its fragments they saw. Live, one that Linux would refuse to
 * reassemble never completes, since the first router that tracks connections loses it.
 */
#pragma once
#include "batch.h"
#include "discards.h"
#include "ignore.h"

enum { MAX_DATAGRAM = 65535, HEADROOM = 40 + MAX_IP_OPTIONS };

struct Datagram {
    Record first; /* of the first fragment to arrive */
    uint32_t have, total, furthest, header_length, room;
    uint32_t sound; /* no snap length has cut the payload before this offset */
    uint8_t ecn;    /* a bit for each ECN value among its fragments */
    bool spoilt;    /* Linux would not reassemble it */
    uint8_t filled[(MAX_DATAGRAM + 1) / 64];
    uint8_t *bytes; /* HEADROOM for the header, then `room` for the payload, then a spare block */
};

typedef struct {
    const uint8_t *header;  /* what goes before the payload in the whole datagram */
    uint32_t header_length;
    uint32_t link_at;       /* where an IPv6 header names the fragment header as its next */
    uint32_t offset;
    bool more;
    View payload;
} Fragment;

static void free_datagram(Datagram *d) {
    free(d->bytes);
    free(d);
}

static Datagram *stop_waiting(Parser *p, uint32_t slot) {
    Datagram *d = p->waiting[slot];
    uint32_t newer = --p->waiting_count - slot;
    memmove(p->waiting + slot, p->waiting + slot + 1, newer * sizeof *p->waiting);
    memmove(p->waiting_keys + slot, p->waiting_keys + slot + 1, newer * sizeof *p->waiting_keys);
    return d;
}

static void give_up_oldest(Parser *p, int64_t now, uint32_t frame) {
    Datagram *d = stop_waiting(p, 0);
    Record *r = draft(p);
    *r = d->first;
    r->head.form = FORM_INCOMPLETE;
    r->head.ip_options = r->head.ip_flags = 0;
    memcpy(r->head.transport, &r->ip_id, 4);
    r->time = now;
    r->frame = frame;
    r->length = d->have;
    bool has_start = d->header_length && d->sound >= 4;
    if (is_wanted(p, has_start ? d->bytes + HEADROOM : NULL, has_start ? 4 : 0)) keep(p, 0, p->arena, 0);
    free_datagram(d);
}

/* A clock that stepped back must not keep a datagram for ever. */
HOT bool is_overdue(const Parser *p, int64_t now) {
    uint64_t age = (uint64_t)now - (uint64_t)p->waiting[0]->first.time;
    return age + REASSEMBLY_NS > 2 * REASSEMBLY_NS;
}

static bool contradicts(const Datagram *d, const Fragment *f, uint32_t end) {
    if (d->total ? end > d->total || !f->more : !f->more && end < d->furthest) return true;
    for (uint32_t unit = f->offset / 8; unit < (end + 7) / 8; unit++)
        if (d->filled[unit / 8] >> unit % 8 & 1) return true;
    return false;
}

static bool repeats(const Datagram *d, const Fragment *f, uint32_t end) {
    if (!f->more && end != (d->total ? d->total : d->furthest)) return false;
    if (d->total && end > d->total) return false;
    for (uint32_t unit = f->offset / 8; unit < (end + 7) / 8; unit++)
        if (!(d->filled[unit / 8] >> unit % 8 & 1)) return false;
    return true;
}

/* The slot of the oldest datagram that the drafted fragment fits, or of a new one; -1 without
 * memory. A repeated fragment thus starts a second datagram, in whatever order it comes. */
static int find_datagram(Parser *p, const Fragment *f, uint32_t end) {
    Record r = *draft(p);
    /* A capture on all of a router's interfaces holds each fragment once for each. */
    uint64_t key = flow_id(&r.head) + r.ip_id + ((uint64_t)r.interface << 33) + ((uint64_t)(r.packet_type == 4) << 32);
    for (uint32_t slot = 0; slot < p->waiting_count; slot++) {
        if (p->waiting_keys[slot] != key || memcmp(&p->waiting[slot]->first, &r, offsetof(Head, form))) continue;
        if (!contradicts(p->waiting[slot], f, end)) return slot;
        if (!repeats(p->waiting[slot], f, end)) p->waiting[slot]->spoilt = true;
    }
    Datagram *d = calloc(1, sizeof *d);
    if (!d) return -1;
    if (p->waiting_count == MAX_DATAGRAMS) {
        give_up_oldest(p, r.time, r.frame);
        *draft(p) = r;
    }
    d->first = r;
    d->sound = MAX_DATAGRAM;
    p->waiting_keys[p->waiting_count] = key;
    p->waiting[p->waiting_count] = d;
    return p->waiting_count++;
}

static bool store_fragment(Datagram *d, const Fragment *f, uint32_t end, uint32_t proto) {
    if (end > d->room) {
        uint32_t room = least(2 * end, MAX_DATAGRAM);
        uint8_t *bytes = realloc(d->bytes, HEADROOM + room + BLOCK);
        if (!bytes) return false;
        d->bytes = bytes;
        d->room = room;
    }
    memcpy(d->bytes + HEADROOM + f->offset, f->payload.at, f->payload.captured);
    if (f->payload.captured < f->payload.length) d->sound = least(d->sound, f->offset + f->payload.captured);
    for (uint32_t unit = f->offset / 8; unit < (end + 7) / 8; unit++) d->filled[unit / 8] |= 1 << unit % 8;
    d->ecn |= 1 << ((f->link_at ? f->header[1] >> 4 : f->header[1]) & 3);
    if (d->ecn & 1 && d->ecn > 1) d->spoilt = true; /* only some fragments are ECN-capable */
    d->have += f->payload.length;
    if (end > d->furthest) d->furthest = end;
    if (!f->more) d->total = end;
    if (!f->offset) {
        uint8_t *header = memcpy(d->bytes + HEADROOM - f->header_length, f->header, f->header_length);
        d->header_length = f->header_length;
        if (f->link_at) header[f->link_at] = proto;
        else header[6] &= 0xc0; /* IPv4: no more fragments */
    }
    return true;
}

/* A fragment that no datagram could have is a packet of its own, and does not pass unseen. */
static void finish_stray(Parser *p, const Fragment *f) {
    Record *r = draft(p);
    uint32_t place = f->offset | f->more;
    memcpy(r->head.transport, &r->ip_id, 4);
    memcpy(r->head.transport + 4, &place, 4);
    if (is_wanted(p, NULL, 0)) finish_malformed(p, f->payload);
}

/* Takes the drafted fragment. Gives the datagram that it completes, or an empty view. */
COLD View reassemble(Parser *p, const Fragment *f) {
    View none = {0};
    uint32_t end = f->offset + f->payload.length;
    if (end > MAX_DATAGRAM || !f->payload.length || (f->more && f->payload.length % 8))
        return finish_stray(p, f), none;
    int slot = find_datagram(p, f, end);
    if (slot < 0 || !store_fragment(p->waiting[slot], f, end, draft(p)->head.proto)) {
        p->out_of_memory = p->stop = true;
        return none;
    }
    if (p->waiting[slot]->have != p->waiting[slot]->total) return none;
    if (p->waiting[slot]->spoilt && is_live(&p->rules)) return none;
    Datagram *d = p->finished[p->finished_count++] = stop_waiting(p, slot);
    if (p->finished_count >= MAX_FINISHED) p->stop = true;
    return (View){d->bytes + HEADROOM - d->header_length, d->header_length + least(d->sound, d->total),
                  d->header_length + d->total};
}
