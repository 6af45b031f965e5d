/* IPv4 and IPv6 headers.
 *
 * Headers are read through `header`: the packet itself or, where a snap length may have cut them,
 * a copy padded with zeros. So only the wire length needs checking.
 */
#pragma once
#include "carried.h"
#include "fragments.h"
#include "transport.h"
#include "tunnel.h"

COLD void take_inner(Parser *p, Origin origin, View packet, uint32_t type);

/* The length field of a rebuilt datagram is still its first fragment's. */
enum { REBUILT = 1 << 16 };

HOT uint32_t ether_type(const Head *head) { return head->version == 4 ? ETHER_IP4 : ETHER_IP6; }

HOT View take_length(Record *r, View packet, uint32_t length) {
    packet.length = r->length = length;
    packet.captured = least(packet.captured, length);
    if (UNLIKELY(packet.captured < length)) {
        r->notes |= NOTE_TRUNCATED;
        r->captured = packet.captured;
    }
    return packet;
}

COLD void take_malformed(Parser *p, const Origin *origin, View packet) {
    if (is_checked(&p->rules, origin)) return;
    take_length(begin(p, origin), packet, packet.length);
    finish_malformed(p, packet);
}

/* For a tunnel's outer header. One that is sent to a group goes no further than its link anyway. */
HOT bool is_short_lived(const Rules *rules, const Record *r) { return r->ttl < rules->min_ttl && !(r->notes & NOTE_LOCAL); }

COLD void take_fragment(Parser *p, Origin origin, const Fragment *fragment) {
    const Record *r = draft(p);
    uint32_t type = ether_type(&r->head), proto = r->head.proto;
    bool may_be_tunnel = may_carry_tunnel(&p->rules, proto);
    if (is_short_lived(&p->rules, r) || (!may_be_tunnel && (r->ttl < p->rules.min_ttl || !is_selected(&p->rules, r)))) return;
    if (origin.depth > MAX_TUNNELS) return finish_stray(p, fragment);
    View whole = reassemble(p, fragment);
    origin.notes |= NOTE_REASSEMBLED;
    if (whole.length) take_inner(p, origin, whole, type | REBUILT);
}

enum { ROUTING = 43, FRAGMENT = 44, DESTINATION = 60 };

/* Of extension headers as `take_extensions` drafts them, each starting with its own type. */
static bool has_segment_list(const Head *head, const uint8_t *options) {
    for (uint32_t at = 0; head->version == 6 && at < head->ip_options; at += 8 + 8 * options[at + 1])
        if (options[at] == ROUTING && options[at + 2] == 4) return true;
    return false;
}

/* Whether the packet was a tunnel's, and what it carries was taken in its place. */
COLD bool take_tunnel(Parser *p, Origin origin, const Tunnel *tunnel, View rest) {
    Record *r = draft(p);
    uint8_t kind = tunnel->kind == TUNNEL_IP_IN_IP && has_segment_list(&r->head, draft_options(p)) ? TUNNEL_SRV6 : tunnel->kind;
    uint32_t type = open_tunnel(tunnel, &rest, &kind, p->rules.all_kinds);
    if (type == NO_TUNNEL) return false;
    r->notes |= NOTE_TUNNEL;
    r->tunnel = origin.tunnel = origin.tunnel ?: kind;
    if (!is_opened(&p->rules, kind) || origin.depth >= MAX_TUNNELS) return false;
    /* ARP and the like inside a tunnel are no more the path's traffic than outside one. */
    if (type == NOT_IP || is_short_lived(&p->rules, r)) return true;
    origin.notes |= NOTE_TUNNEL;
    if (!(origin.notes & NOTE_REASSEMBLED)) origin.ip_offset = rest.at - origin.start;
    take_inner(p, origin, rest, type);
    return true;
}

/* Whether a closed tunnel's packet holds TCP that a card has yet to finish, and was taken so. */
COLD bool take_carrier(Parser *p, const Origin *origin, const Tunnel *tunnel, const uint8_t *header, View rest) {
    View inner = rest;
    uint8_t kind = tunnel->kind;
    uint32_t type = open_tunnel(tunnel, &inner, &kind, true);
    if ((type != ETHER_IP4 && type != ETHER_IP6) || kind == TUNNEL_ERSPAN || kind == TUNNEL_TZSP) return false;
    View body = skip(rest, tunnel->proto == UDP ? 8 : 0);
    Carried carried;
    if (!find_carried(&carried, &p->rules, origin->frame, body, inner, type == ETHER_IP6)) return false;
    if (!is_wanted(p, header, rest.length)) return true;
    if (tunnel->proto == UDP) take_ports(&draft(p)->head, header);
    else draft(p)->head.form = FORM_OTHER;
    finish_carried(p, body, carried);
    return true;
}

HOT void take_payload(Parser *p, const Origin *origin, uint32_t proto, const uint8_t *header, View rest) {
    Record *r = draft(p);
    const Tunnel *tunnel = find_tunnel(proto, proto == UDP && rest.length >= 8 ? be16(header + 2) : 0);
    if (tunnel && take_tunnel(p, *origin, tunnel, rest)) return;
    if (UNLIKELY(r->ttl < p->rules.min_ttl)) return;
    if (tunnel && !p->rules.unfinished && take_carrier(p, origin, tunnel, header, rest)) return;
    take_transport(p, origin, proto, header, rest);
}

HOT void take_ip4(Parser *p, const Origin *origin, const uint8_t *header, View packet, bool rebuilt) {
    if (UNLIKELY(packet.length < 20 || header[0] >> 4 != 4)) return take_malformed(p, origin, packet);
    uint32_t size = (header[0] & 15) * 4, length = be16(header + 2), flags = be16(header + 6);
    if (UNLIKELY(!length || rebuilt)) length = packet.length;
    if (UNLIKELY(size < 20 || length < size || length > packet.length))
        return take_malformed(p, origin, packet);
    if (is_checked(&p->rules, origin) && !rebuilt && is_discarded4(origin, header, size, packet)) return;
    Record *r = begin(p, origin);
    View rest = skip(take_length(r, packet, length), size);
    uint64_t addresses = word(header + 12), src = addresses & 0xffffffff, dst = addresses >> 32;
    memcpy(r->head.src, &src, 8);
    memcpy(r->head.dst, &dst, 8);
    r->head.version = 4;
    r->head.proto = header[9];
    r->head.ip_flags = flags >> 14;
    r->ttl = header[8];
    r->ip_id = be16(header + 4);
    if (UNLIKELY(is_local4(header + 12, header + 16))) r->notes |= NOTE_LOCAL;
    if (UNLIKELY(flags & 0x3fff))
        return take_fragment(p, *origin, &(Fragment){header, size, 0, (flags & 0x1fff) * 8, flags & 0x2000, rest});
    if (UNLIKELY(size > 20)) {
        r->head.ip_options = size - 20;
        blank_ip4_options(memcpy(draft_options(p), header + 20, size - 20), size - 20);
    }
    take_payload(p, origin, header[9], header + size, rest);
}

HOT bool is_extension(uint32_t proto) {
    return proto == HOP_BY_HOP || proto == ROUTING || proto == FRAGMENT || proto == DESTINATION;
}

COLD void take_extensions(Parser *p, const Origin *origin, const uint8_t *header, View packet) {
    Record *r = draft(p);
    uint8_t *options = draft_options(p);
    uint32_t at = 40, link_at = 6, proto = header[6];
    /* Linux marks an offloaded frame over 64 KB with a jumbo option that never reaches the wire. */
    if (!be16(header + 4) && proto == HOP_BY_HOP && packet.length >= 48 && header[40] == TCP &&
        !header[41] && header[42] == JUMBO) {
        proto = TCP;
        at += 8;
        if (!p->rules.snap) r->length -= 8; /* a snap length counts it, like any captured byte */
    }
    while (is_extension(proto) && at + 8 <= packet.length) {
        const uint8_t *next = header + at;
        if (proto == FRAGMENT) {
            r->head.proto = next[0];
            r->ip_id = be32(next + 4);
            Fragment f = {header, at, link_at, be16(next + 2) & ~7u, next[3] & 1, skip(packet, at + 8)};
            return take_fragment(p, *origin, &f);
        }
        uint32_t size = (next[1] + 1) * 8;
        if (at + size > packet.length || at - 40 + size > MAX_IP_OPTIONS) break;
        uint8_t *copy = memcpy(options + r->head.ip_options, next, size);
        if (proto == ROUTING) settle_route(&r->head, copy, size);
        else blank_ip6_options(copy, size);
        copy[0] = proto; /* its own type in place of the next one's, which follows anyway */
        r->head.ip_options += size;
        proto = next[0];
        link_at = at;
        at += size;
    }
    r->head.proto = proto;
    take_payload(p, origin, proto, header + at, skip(packet, at));
}

HOT void take_ip6(Parser *p, const Origin *origin, const uint8_t *header, View packet, bool rebuilt) {
    if (UNLIKELY(packet.length < 40 || header[0] >> 4 != 6)) return take_malformed(p, origin, packet);
    uint32_t length = 40 + be16(header + 4), proto = header[6];
    const bool checked = is_checked(&p->rules, origin) && !rebuilt;
    /* Offload leaves a length of 0. Linux takes it at its word, unless no length could be right. */
    const bool offloaded = (proto == TCP || proto == UDP) && (!checked || packet.length > 40 + 0xffff);
    if (UNLIKELY(rebuilt || (length == 40 && (offloaded || proto == HOP_BY_HOP)))) length = packet.length;
    if (UNLIKELY(length > packet.length)) return take_malformed(p, origin, packet);
    Record *r = begin(p, origin);
    packet = take_length(r, packet, length);
    if (checked && is_discarded6(origin, header, packet)) return;
    memcpy(r->head.src, header + 8, 16);
    memcpy(r->head.dst, header + 24, 16);
    r->head.version = 6;
    r->head.proto = proto;
    r->ttl = header[7];
    if (UNLIKELY(is_local6(header + 8, header + 24))) r->notes |= NOTE_LOCAL;
    if (UNLIKELY(is_extension(proto))) return take_extensions(p, origin, header, packet);
    take_payload(p, origin, proto, header + 40, skip(packet, 40));
}

COLD void take_slowly(Parser *p, const Origin *origin, View packet, uint32_t type) {
    uint8_t header[MAX_HEADERS] = {0};
    uint32_t size = least(packet.captured, MAX_HEADERS);
    /* The fixed IP header is needed whole, whatever the common prefix. */
    uint32_t fixed = (uint16_t)type == ETHER_IP4 ? 20 : 40;
    if (p->rules.snap) size = least(size, p->rules.snap > fixed ? p->rules.snap : fixed);
    memcpy(header, packet.at, size);
    if ((uint16_t)type == ETHER_IP4) take_ip4(p, origin, header, packet, type & REBUILT);
    else take_ip6(p, origin, header, packet, type & REBUILT);
}

COLD void take_inner(Parser *p, Origin origin, View packet, uint32_t type) {
    origin.depth++;
    take_slowly(p, &origin, packet, type);
}

HOT void take_ip(Parser *p, const Origin *origin, View packet, uint32_t type) {
    if (UNLIKELY(packet.captured < packet.length || p->rules.snap)) take_slowly(p, origin, packet, type);
    else if (type == ETHER_IP4) take_ip4(p, origin, packet.at, packet, false);
    else take_ip6(p, origin, packet.at, packet, false);
}
