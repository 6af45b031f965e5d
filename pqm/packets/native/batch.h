/* Adding packets to the batch, and cutting large frames into the wire's segments. */
#pragma once
#include "state.h"

HOT bool batch_is_full(const Parser *p) { return p->count >= BATCH || p->stop; }

/* The record and the options being built. They count only once `keep` is called. */
HOT Record *draft(Parser *p) { return &p->records[p->count]; }
HOT uint8_t *draft_options(Parser *p) { return p->arena + p->arena_used; }

HOT Record *begin(Parser *p, const Origin *origin) {
    Record *r = draft(p);
    /* In parts: GCC turns one memset of this size into `rep stos`, which is slow to start. */
    memset(&r->head, 0, sizeof r->head);
    memset(&r->time, 0, sizeof *r - sizeof r->head);
    r->time = origin->frame->time;
    r->frame = origin->number;
    r->interface = origin->interface;
    r->ip_offset = origin->ip_offset;
    r->packet_type = origin->packet_type;
    r->notes = origin->notes;
    r->tunnel = origin->tunnel;
    return r;
}

/* Pads the drafted options to whole blocks and gives their place in the arena. */
HOT uint32_t keep_options(Parser *p, uint32_t size) {
    uint32_t at = p->arena_used;
    if (size) {
        memset(p->arena + at + size, 0, BLOCK);
        p->arena_used += whole_blocks(size);
        if (UNLIKELY(p->arena_used >= ARENA)) p->stop = true;
    }
    return at;
}

HOT void keep(Parser *p, uint32_t options_at, const uint8_t *body, uint32_t body_length) {
    draft(p)->flow = flow_id(&draft(p)->head);
    p->spans[p->count++] = (Span){body, body_length, options_at};
}

/* How much of a body is hashed, after `headers` bytes of IP and transport headers. */
HOT uint32_t hashed_length(const Rules *rules, const Head *head, uint32_t headers, uint32_t captured) {
    enum { ESP_HEADER = 8 }; /* its SPI and sequence number */
    if (UNLIKELY(rules->headers_only)) return head->proto == ESP ? least(captured, ESP_HEADER) : 0;
    if (UNLIKELY(!rules->tcp_payload) && head->proto == TCP) return 0;
    if (UNLIKELY(rules->snap)) return rules->snap > headers ? least(captured, rules->snap - headers) : 0;
    return captured;
}

enum { FIN = 1, PSH = 8, CWR = 0x80, TCP_FLAGS_AT = 9 };

/* `from_sequence` is a TCP header after its ports. */
static void fit_tcp(uint8_t *from_sequence, uint32_t offset, bool last) {
    uint32_t sequence = __builtin_bswap32(be32(from_sequence) + offset);
    memcpy(from_sequence, &sequence, 4);
    if (!last) from_sequence[TCP_FLAGS_AT] &= ~(FIN | PSH);
    if (offset) from_sequence[TCP_FLAGS_AT] &= ~CWR;
}

/* Makes a piece's header what the sender's card would have put on the wire. */
static void fit_piece(Head *head, uint32_t offset, bool last) {
    if (head->form == FORM_PARSED && head->proto == TCP) {
        fit_tcp(head->transport, offset, last);
    } else if (head->form != FORM_PARSED || head->proto != UDP) {
        memcpy(head->transport + 12, &offset, 4);
    }
}

COLD void cut_pieces(Parser *p) {
    Cutter *c = &p->cutter;
    uint32_t options = c->record.head.ip_options + c->record.head.tcp_options;
    memcpy(draft_options(p), c->options, options);
    uint32_t options_at = keep_options(p, options);
    while (c->active && p->count < BATCH) {
        View rest = skip(c->body, c->done);
        uint32_t size = least(c->size, rest.length);
        Record *r = draft(p);
        *r = c->record;
        r->head.payload = size;
        r->length = c->header_length + size;
        fit_piece(&r->head, c->done, size == rest.length);
        keep(p, options_at, rest.at,
             hashed_length(&p->rules, &r->head, c->header_length, least(size, rest.captured)));
        c->done += size;
        c->active = size < rest.length;
    }
}

static void prepare_cutter(Parser *p, View body, Carried carried) {
    Cutter *c = &p->cutter;
    c->record = *draft(p);
    c->record.notes |= NOTE_PIECE;
    memcpy(c->options, draft_options(p), c->record.head.ip_options + c->record.head.tcp_options);
    c->header_length = c->record.length - body.length;
    c->body = body;
    c->carried = carried;
    c->done = 0;
    c->active = true;
}

COLD void start_cutting(Parser *p, View body, uint32_t size) {
    prepare_cutter(p, body, (Carried){0});
    p->cutter.size = size;
    cut_pieces(p);
}

/* Adds the drafted packet, as pieces where its body is longer than `segment`. */
HOT void finish(Parser *p, View body, uint32_t segment) {
    Record *r = draft(p);
    if (UNLIKELY(body.length > segment)) return start_cutting(p, body, segment);
    r->head.payload = body.length;
    uint32_t hashed = hashed_length(&p->rules, &r->head, r->length - body.length, body.captured);
    keep(p, keep_options(p, r->head.ip_options + r->head.tcp_options), body.at, hashed);
}

/* Adds the drafted packet with `bytes` as its body and nothing in it understood. */
COLD void finish_malformed(Parser *p, View bytes) {
    Record *r = draft(p);
    r->head.form = FORM_MALFORMED;
    r->head.ip_options = r->head.tcp_options = 0;
    r->length = bytes.length;
    finish(p, bytes, MAX_BODY);
}
