/* Running the steps that ignore.py compiles from a filter in tcpdump's words. */
#pragma once
#include "select.h"

enum { FIELD_VERSION, FIELD_PROTO, FIELD_SPORT, FIELD_DPORT, FIELD_SRC, FIELD_DST };
enum { NO_PORT = 1 << 16 }; /* outside every range */

HOT bool has_ports(uint32_t proto) { return proto == TCP || proto == UDP || proto == SCTP; }

/* Whether the packet is left out, which it then counts. Every step leads to a later one. */
COLD bool ignores(Parser *p, const Head *head, uint32_t sport, uint32_t dport) {
    const uint32_t numbers[] = {head->version, head->proto, sport, dport};
    size_t at = 0;
    while (at < p->rules.ignore_count) {
        const Step *step = &p->rules.ignore[at];
        const uint8_t *address = step->field == FIELD_SRC ? head->src : head->dst;
        bool holds = step->field < FIELD_SRC
                         ? step->low <= numbers[step->field] && numbers[step->field] <= step->high
                         : within(&step->prefix, 1, word(address), word(address + 8), head->version);
        at = holds ? step->yes : step->no;
    }
    p->ignored += at == p->rules.ignore_count;
    return at == p->rules.ignore_count;
}

/* Whether the drafted packet counts. `size` bytes of its transport header may be read. */
HOT bool is_wanted(Parser *p, const uint8_t *transport, uint32_t size) {
    const Record *r = &p->records[p->count];
    if (!is_selected(&p->rules, r)) return false;
    if (!UNLIKELY(p->rules.ignore_count)) return true;
    bool ported = size >= 4 && has_ports(r->head.proto);
    return !ignores(p, &r->head, ported ? be16(transport) : NO_PORT, ported ? be16(transport + 2) : NO_PORT);
}

/* Takes ignored packets out of a run of plain ones, so that the run itself need not ask. */
COLD void sift_plain_run(Parser *p, uint32_t first) {
    uint32_t kept = first;
    for (uint32_t i = first; i < p->count; i++) {
        const Head *head = &p->records[i].head;
        if (ignores(p, head, head->sport, head->dport)) continue;
        if (kept < i) p->records[kept] = p->records[i], p->spans[kept] = p->spans[i];
        kept++;
    }
    p->count = kept;
}
