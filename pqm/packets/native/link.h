/* Link headers: finding where IP starts.
 *
 * To add a link type, write a LinkOpener and give it a row in LINK_TYPES. Do the same in
 * reference/links.py, and put a sample frame in the tests' `zoo`.
 */
#pragma once
#include "state.h"

enum { NOT_IP = 0, ETHER_IP4 = 0x0800, ETHER_IP6 = 0x86dd, ETHER_BRIDGED = 0x6558 };
enum { ETHER_MPLS = 0x8847, ETHER_MPLS_MULTICAST = 0x8848, ETHER_PPPOE = 0x8864 };

HOT uint32_t type_by_version(View view) {
    uint32_t version = view.captured ? view.at[0] >> 4 : 0;
    return version == 4 ? ETHER_IP4 : version == 6 ? ETHER_IP6 : NOT_IP;
}

static uint32_t open_ppp(View *view) {
    if (view->captured < 2) return NOT_IP;
    bool compressed = view->at[0] & 1;
    uint32_t protocol = compressed ? view->at[0] : be16(view->at);
    *view = skip(*view, compressed ? 1 : 2);
    return protocol == 0x21 ? ETHER_IP4 : protocol == 0x57 ? ETHER_IP6
           : protocol == 0x281 ? ETHER_MPLS : NOT_IP;
}

static uint32_t open_mpls(View *view) {
    for (bool bottom = false; !bottom; *view = skip(*view, 4)) {
        if (view->captured < 4) return NOT_IP;
        bottom = view->at[2] & 1;
    }
    if (view->captured >= 4 && view->at[0] >> 4 == 0) { /* a pseudowire's control word */
        *view = skip(*view, 4);
        return ETHER_BRIDGED;
    }
    return type_by_version(*view);
}

/* Steps over tags, labels and bridged headers. Gives ETHER_IP4, ETHER_IP6 or NOT_IP. */
COLD uint32_t open_tags(View *view, uint32_t type) {
    while (type != ETHER_IP4 && type != ETHER_IP6 && type != NOT_IP) {
        uint32_t size;
        if (type == ETHER_MPLS || type == ETHER_MPLS_MULTICAST) {
            type = open_mpls(view);
            continue;
        }
        if (type == ETHER_PPPOE) {
            if (view->captured < 6) return NOT_IP;
            *view = skip(*view, 6);
            type = open_ppp(view);
            continue;
        }
        if (type == 0x8100 || type == 0x88a8 || type == 0x9100 || type == 0x9200) size = 4;
        else if (type == ETHER_BRIDGED) size = 14;
        else if (type <= 1500 && view->captured >= 6 && !memcmp(view->at, "\xaa\xaa\3\0\0\0", 6)) size = 8;
        else return NOT_IP;
        if (view->captured < size) return NOT_IP;
        type = be16(view->at + size - 2);
        *view = skip(*view, size);
    }
    return type;
}

/* Moves `view` past a link header, and notes in `origin` what the header tells. Gives the EtherType
 * of what follows, or NOT_IP. It must check `view->captured` before it reads. */
typedef uint32_t LinkOpener(View *view, Origin *origin);

HOT uint32_t open_ethernet(View *view, Origin *origin) {
    if (UNLIKELY(view->captured < 14)) return NOT_IP;
    if (UNLIKELY((uint32_t)word(view->at) == 0xffffffff)) origin->notes |= NOTE_LOCAL;
    uint32_t type = be16(view->at + 12);
    *view = skip(*view, 14);
    return type;
}

/* BSD loopback headers hold an address family in the byte order of the machine that wrote them.
 * A few writers put an EtherType there. */
static uint32_t open_loopback(View *view, Origin *origin) {
    if (view->captured < 4) return NOT_IP;
    uint32_t family = view->at[0] | view->at[3], type = be16(view->at + 2);
    *view = skip(*view, 4);
    if (type == ETHER_IP4 || type == ETHER_IP6) return type;
    if (family == 2) return ETHER_IP4;
    return family == 10 || family == 23 || family == 24 || family == 28 || family == 30 ? ETHER_IP6 : NOT_IP;
}

static uint32_t open_cooked(View *view, Origin *origin, bool second) {
    uint32_t size = second ? 20 : 16;
    if (view->captured < size) return NOT_IP;
    const uint8_t *at = view->at;
    origin->packet_type = second ? at[10] : at[1];
    if (second) origin->interface = be32(at + 4);
    if (origin->packet_type == 1 || origin->packet_type == 2) origin->notes |= NOTE_LOCAL;
    *view = skip(*view, size);
    return be16(second ? at : at + 14);
}

static uint32_t open_sll(View *view, Origin *origin) { return open_cooked(view, origin, false); }
static uint32_t open_sll2(View *view, Origin *origin) { return open_cooked(view, origin, true); }
static uint32_t open_raw(View *view, Origin *origin) { return type_by_version(*view); }
static uint32_t open_raw_ip4(View *view, Origin *origin) { return ETHER_IP4; }
static uint32_t open_raw_ip6(View *view, Origin *origin) { return ETHER_IP6; }

static uint32_t open_ppp_link(View *view, Origin *origin) {
    if (view->captured >= 2 && be16(view->at) == 0xff03) *view = skip(*view, 2); /* HDLC framing */
    return open_ppp(view);
}

/* Indexed by pcap's LINKTYPE_ number. Python has the numbers as `identity.LINK_TYPES`. */
static LinkOpener *const LINK_TYPES[] = {
    [0] = open_loopback,   /* NULL */
    [LINK_ETHERNET] = open_ethernet,
    [9] = open_ppp_link,   /* PPP */
    [12] = open_raw,       /* RAW, as most BSDs number it */
    [14] = open_raw,       /* RAW, as OpenBSD numbers it */
    [101] = open_raw,      /* RAW */
    [108] = open_loopback, /* LOOP */
    [113] = open_sll,      /* LINUX_SLL */
    [228] = open_raw_ip4,  /* IPV4 */
    [229] = open_raw_ip6,  /* IPV6 */
    [276] = open_sll2,     /* LINUX_SLL2 */
};

/* Moves `view` to the IP header. Gives ETHER_IP4, ETHER_IP6 or NOT_IP. */
HOT uint32_t open_link(View *view, Origin *origin) {
    const uint32_t link = origin->frame->link;
    uint32_t type = NOT_IP;
    if (link == LINK_ETHERNET) { /* inlined, where the table would cost a call */
        type = open_ethernet(view, origin);
        if (type == ETHER_IP4 || type == ETHER_IP6) return type;
    }
    View inner = *view; /* a copy, so that the fast path's stays in registers */
    if (link != LINK_ETHERNET && link < COUNT(LINK_TYPES) && LINK_TYPES[link])
        type = LINK_TYPES[link](&inner, origin);
    type = open_tags(&inner, type);
    *view = inner;
    return type;
}
