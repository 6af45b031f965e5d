/* Transport headers. `header` may be read as far as the wire length allows, up to 68 bytes. */
#pragma once
#include "batch.h"
#include "control.h"
#include "ignore.h"

enum { SYN = 2, SMALLEST_MSS = 48 };

static uint32_t known_mss(const Rules *rules, const Head *head, uint32_t otherwise) {
    uint64_t flow = flow_id(head);
    size_t low = 0, high = rules->mss_count;
    while (low < high) {
        size_t middle = (low + high) / 2;
        if (rules->mss_flows[middle] < flow) low = middle + 1;
        else high = middle;
    }
    return low < rules->mss_count && rules->mss_flows[low] == flow ? rules->mss_sizes[low] : otherwise;
}

HOT uint32_t tcp_segment(const Rules *rules, const Frame *frame, const Head *head, uint32_t payload) {
    if (frame->offload == OFFLOAD_TCP && frame->segment) return frame->segment;
    if (payload + head->tcp_options <= rules->uncut) return MAX_BODY;
    uint32_t mss = known_mss(rules, head, rules->mss);
    return mss >= SMALLEST_MSS ? mss - head->tcp_options : MAX_BODY;
}

HOT void take_ports(Head *head, const uint8_t *header) {
    head->sport = be16(header);
    head->dport = be16(header + 2);
}

HOT void take_tcp(Parser *p, const Origin *origin, const uint8_t *header, uint32_t size, View rest) {
    Record *r = draft(p);
    take_ports(&r->head, header);
    memcpy(r->head.transport, header + 4, 16);
    r->head.transport[12] = r->head.transport[13] = 0;
    uint32_t options_size = r->head.tcp_options = size - 20;
    uint8_t *options = draft_options(p) + r->head.ip_options;
    if (options_size == 12) memcpy(options, header + 20, 12); /* timestamps: spare the call */
    else if (options_size) memcpy(options, header + 20, options_size);
    if (UNLIKELY(header[13] & SYN)) r->mss = blank_mss(options, options_size);
    View body = skip(rest, size);
    finish(p, body, tcp_segment(&p->rules, origin->frame, &r->head, body.length));
}

HOT void take_udp(Parser *p, const Origin *origin, const uint8_t *header, View rest) {
    Head *head = &draft(p)->head;
    take_ports(head, header);
    if (UNLIKELY(origin->frame->offload == OFFLOAD_UDP) && origin->frame->segment)
        return finish(p, skip(rest, 8), origin->frame->segment);
    /* Zero in every sound datagram, so the pieces of an offloaded one need no mending. */
    uint16_t excess = be16(header + 4) - rest.length;
    memcpy(head->transport, &excess, 2);
    /* A datagram that came in fragments was that large on the wire. */
    bool merged = UNLIKELY(rest.length - 8 > p->rules.uncut_udp) && !(origin->notes & NOTE_REASSEMBLED);
    uint32_t size = merged ? known_mss(&p->rules, head, 0) : 0;
    finish(p, skip(rest, 8), size >= SMALLEST_MSS ? size : MAX_BODY);
}

COLD void take_icmp(Parser *p, const uint8_t *header, View rest) {
    Record *r = draft(p);
    uint32_t type = header[0];
    bool six = r->head.proto == ICMP6;
    if (six && type >= 133 && type <= 137) {
        r->notes |= NOTE_LOCAL;
        if (!p->rules.keep_local) return;
    }
    memcpy(r->head.transport, header, 2);
    memcpy(r->head.transport + 4, header + 4, 4);
    if (six ? type == 128 || type == 129 : type == 0 || type == 8 || type == 13 || type == 14) {
        r->head.sport = be16(header + 4);
        r->head.transport[4] = r->head.transport[5] = 0;
    }
    View body = skip(rest, 8);
    if (p->rules.nat && (six ? type < 128 : type == 3 || type == 11 || type == 12)) {
        uint32_t size = r->head.tcp_options = least(body.length, QUOTE);
        uint8_t *quote = memcpy(draft_options(p) + r->head.ip_options, header + 8, size);
        blank_quote(quote, size, r->head.version);
        body = skip(body, size);
    }
    finish(p, body, MAX_BODY);
}

COLD void take_other(Parser *p, const uint8_t *header, View rest) {
    Head *head = &draft(p)->head;
    if (head->proto == (head->version == 4 ? ICMP : ICMP6) && rest.length >= 8)
        return take_icmp(p, header, rest);
    if (head->proto == SCTP && rest.length >= 12) {
        take_ports(head, header);
        memcpy(head->transport, header + 4, 4);
        return finish(p, skip(rest, 12), MAX_BODY);
    }
    head->form = FORM_OTHER;
    finish(p, rest, MAX_BODY);
}

HOT void take_transport(Parser *p, const Origin *origin, uint32_t proto, const uint8_t *header, View rest) {
    bool udp = proto == UDP && rest.length >= 8;
    uint32_t port = p->rules.control_port;
    if (udp && port && UNLIKELY(be16(header + 2) == port) && take_control(p, origin, skip(rest, 8))) return;
    if (!is_wanted(p, header, rest.length)) return;
    if (udp) return take_udp(p, origin, header, rest);
    if (proto == TCP && rest.length >= 20) {
        uint32_t size = (header[12] >> 4) * 4;
        if (size >= 20 && size <= rest.length) return take_tcp(p, origin, header, size, rest);
    }
    take_other(p, header, rest);
}
