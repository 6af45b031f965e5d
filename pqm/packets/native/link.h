/* Link headers: finding where IP starts.
 *
 * To add a link type, write a LinkOpener and give it a row in LINK_TYPES. Do the same in
 * tests/support/reference/links.py, and put a sample frame in the tests' `zoo`.
 */
#pragma once
#include "wifi.h"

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

/* OpenBSD's and FreeBSD's IPsec interface: an address family, an SPI and flags. */
static uint32_t open_enc(View *view, Origin *origin) {
    if (view->captured < 12) return NOT_IP;
    *view = skip(*view, 12);
    return type_by_version(*view);
}

static uint32_t open_cisco_hdlc(View *view, Origin *origin) {
    if (view->captured < 4) return NOT_IP;
    uint32_t type = be16(view->at + 2);
    *view = skip(*view, 4);
    return type;
}

/* A serial line, whose first byte tells PPP from Cisco's framing. */
static uint32_t open_serial(View *view, Origin *origin) {
    return (view->captured && view->at[0] == 0xff ? open_ppp_link : open_cisco_hdlc)(view, origin);
}

/* Attributes in the writer's byte order. Their types are small, which shows the order. */
static uint32_t open_nflog(View *view, Origin *origin) {
    enum { PAYLOAD = 9 };
    for (uint32_t step = 4; view->captured >= step + 4;) {
        *view = skip(*view, step);
        bool big = view->at[3] && !(view->at[2] & 0x3f);
        uint32_t size = big ? be16(view->at) : le16(view->at);
        if (size < 4) break;
        if (view->at[big ? 3 : 2] == PAYLOAD) {
            *view = skip(*view, 4);
            *view = (View){view->at, least(view->captured, size - 4), least(view->length, size - 4)};
            uint32_t type = type_by_version(*view);
            restore_length(view, type); /* a rule may log only the first bytes */
            return type;
        }
        step = (size + 3) & ~3u;
    }
    return NOT_IP;
}

enum { PACKET_IN = 0, PACKET_OUT = 4 }; /* Linux's packet types */

static uint32_t open_juniper(View *view, Origin *origin) {
    enum { INCOMING = 1, NO_LINK_HEADER = 2, EXTENDED = 0x80 };
    if (view->captured < 6 || memcmp(view->at, "MGC", 3)) return NOT_IP;
    uint32_t flags = view->at[3], size = flags & EXTENDED ? 6 + be16(view->at + 4) : 4;
    if (view->captured < size + 4) return NOT_IP;
    origin->packet_type = flags & INCOMING ? PACKET_IN : PACKET_OUT;
    *view = skip(*view, size);
    if (!(flags & NO_LINK_HEADER)) return open_ethernet(view, origin);
    *view = skip(*view, 4);
    return type_by_version(*view);
}

static LinkOpener open_pktap;

/* Indexed by pcap's LINKTYPE_ number. Python has the numbers as `identity.LINK_TYPES`. */
static LinkOpener *const LINK_TYPES[] = {
    [0] = open_loopback,   /* NULL */
    [LINK_ETHERNET] = open_ethernet,
    [9] = open_ppp_link,   /* PPP */
    [12] = open_raw,       /* RAW, as most BSDs number it */
    [14] = open_raw,       /* RAW, as OpenBSD numbers it */
    [50] = open_serial,    /* PPP_HDLC */
    [101] = open_raw,      /* RAW */
    [104] = open_cisco_hdlc,
    [105] = open_wifi,     /* IEEE802_11 */
    [108] = open_loopback, /* LOOP */
    [109] = open_enc,
    [113] = open_sll,      /* LINUX_SLL */
    [127] = open_radiotap,
    [149] = open_pktap,    /* as macOS numbers it */
    [178] = open_juniper,  /* JUNIPER_ETHER */
    [228] = open_raw_ip4,  /* IPV4 */
    [229] = open_raw_ip6,  /* IPV6 */
    [239] = open_nflog,
    [258] = open_pktap,
    [276] = open_sll2,     /* LINUX_SLL2 */
};

/* macOS's capture on several interfaces: each frame names its interface and its own link type. */
static uint32_t open_pktap(View *view, Origin *origin) {
    enum { NAME_AT = 12, FLAGS_AT = 36, A_PACKET = 1 };
    const uint8_t *at = view->at;
    if (view->captured < FLAGS_AT + 4) return NOT_IP;
    uint32_t size = word(at), kind = word(at + 4), link = word(at + 8);
    if (size < FLAGS_AT + 4 || size > view->captured || kind != A_PACKET) return NOT_IP;
    if (link >= COUNT(LINK_TYPES) || !LINK_TYPES[link] || LINK_TYPES[link] == open_pktap) return NOT_IP;
    origin->interface = 0;
    for (const uint8_t *name = at + NAME_AT; name < at + FLAGS_AT && *name; name++)
        origin->interface = 31 * origin->interface + *name;
    if (at[FLAGS_AT] & 3) origin->packet_type = at[FLAGS_AT] & 1 ? PACKET_IN : PACKET_OUT;
    *view = skip(*view, size);
    return LINK_TYPES[link](view, origin);
}

/* Moves `view` to the IP header and gives ETHER_IP4 or ETHER_IP6; or gives SUBFRAMES or NOT_IP. */
HOT uint32_t open_link(View *view, Origin *origin, bool all_kinds) {
    const uint32_t link = origin->frame->link;
    uint32_t type = NOT_IP;
    if (link == LINK_ETHERNET) { /* inlined, where the table would cost a call */
        type = open_ethernet(view, origin);
        if (type == ETHER_IP4 || type == ETHER_IP6) return type;
    }
    View inner = *view; /* a copy, so that the fast path's stays in registers */
    if (link != LINK_ETHERNET && link < COUNT(LINK_TYPES) && LINK_TYPES[link])
        type = LINK_TYPES[link](&inner, origin);
    if (type != SUBFRAMES) type = open_tags(&inner, type, all_kinds);
    *view = inner;
    return type;
}
