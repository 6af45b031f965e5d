/* Frames in, one batch of packets out. */
#pragma once
#include "plain.h"

/* A frame claims no more than this many bytes on the wire, so a false length costs little. */
enum { MAX_FRAME = 1 << 20 };

static void start_batch(Parser *p) {
    p->count = p->arena_used = p->segments_used = 0;
    p->marker = NULL;
    p->stop = false;
    if (p->cutter.active && p->cutter.carried.segment) return cut_carried(p);
    if (p->cutter.active) return cut_pieces(p); /* it may still read a finished datagram */
    while (p->finished_count) free_datagram(p->finished[--p->finished_count]);
}

/* Whether the last frame taken has more to give. */
HOT bool is_unfinished(const Parser *p) { return p->cutter.active || p->subframes.active; }

static void abandon_frame(Parser *p) { p->cutter.active = p->subframes.active = false; }

COLD void take_subframes(Parser *p) {
    Subframes *s = &p->subframes;
    while ((s->active = s->rest.captured >= SUBFRAME_HEADER) && !batch_is_full(p)) {
        Origin origin = s->origin;
        if (be32(s->rest.at) == 0xffffffff) origin.notes |= NOTE_LOCAL;
        View view = next_subframe(&s->rest);
        uint32_t type = open_tags(&view, LLC, p->rules.all_kinds);
        if (type == NOT_IP) continue;
        p->ip_frames += !s->has_ip;
        s->has_ip = true;
        origin.frame = &s->frame;
        origin.ip_offset = view.at - origin.start;
        take_ip(p, &origin, view, type);
    }
}

COLD void take_frame(Parser *p, const uint8_t *data, const Frame *frame, uint32_t number) {
    uint32_t captured = least(frame->captured, MAX_FRAME), length = least(frame->length, MAX_FRAME);
    View view = {data + frame->offset, captured, length > captured ? length : captured};
    Origin origin = {frame, view.at, number, frame->interface, 0, frame->packet_type, 0, 0, 0};
    uint32_t type = open_link(&view, &origin, p->rules.all_kinds);
    p->frames++;
    if (UNLIKELY(type == NOT_IP)) return;
    if (UNLIKELY(type == SUBFRAMES)) {
        p->subframes = (Subframes){*frame, origin, view, true, false};
        return take_subframes(p);
    }
    p->ip_frames++;
    origin.ip_offset = view.at - origin.start;
    take_ip(p, &origin, view, type);
}

/* Fills a batch from frames `next` on. Gives the first frame not taken, or -1 where a frame lies
 * outside the data. While `is_unfinished`, call again with the same data. */
static ptrdiff_t parse_batch(Parser *p, const uint8_t *data, size_t size, const Frame *frames,
                             size_t count, size_t next) {
    const bool plain = !p->rules.snap && p->rules.tcp_payload;
    start_batch(p);
    if (p->subframes.active) take_subframes(p);
    while (next < count && !batch_is_full(p)) {
        const Frame *frame = &frames[next];
        if (UNLIKELY(!lies_within(frame, size))) return -1;
        if (UNLIKELY(p->waiting_count) && is_overdue(p, frame->time)) {
            give_up_oldest(p, frame->time, next);
            continue;
        }
        /* While datagrams wait, each frame's time must be looked at. */
        size_t end = p->waiting_count ? next + 1 : count;
        size_t reached = plain && frame->link == LINK_ETHERNET ? take_plain_run(p, data, size, frames, next, end) : next;
        if (reached == next) take_frame(p, data, frame, reached++);
        next = reached;
    }
    return next;
}

/* Fills a batch with the datagrams that have waited too long, or with all that wait. */
static void expire_batch(Parser *p, int64_t now, bool all) {
    abandon_frame(p);
    start_batch(p);
    while (p->waiting_count && (all || is_overdue(p, now)))
        give_up_oldest(p, all ? p->waiting[0]->first.time : now, 0);
}

/* Call after any change to the rules. */
static void settle_rules(Rules *rules) {
    rules->uncut_udp = MAX_BODY;
    for (size_t i = 0; i < rules->mss_count; i++)
        if (rules->mss_sizes[i]) rules->uncut_udp = least(rules->uncut_udp, rules->mss_sizes[i]);
    rules->uncut = least(rules->uncut_udp, rules->mss ? rules->mss : MAX_BODY);
    rules->special_port[rules->control_port & 255] = true;
    EACH_TUNNEL(row) rules->special_port[row->port & 255] = true;
}

static void release_parser(Parser *p) {
    while (p->finished_count) free_datagram(p->finished[--p->finished_count]);
    while (p->waiting_count) free_datagram(p->waiting[--p->waiting_count]);
}
