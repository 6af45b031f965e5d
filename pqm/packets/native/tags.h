/* What may stand between a link or tunnel header and IP: tags, labels, PPP and bridged headers. */
#pragma once
#include "state.h"

enum { NOT_IP = 0, ETHER_IP4 = 0x0800, ETHER_IP6 = 0x86dd, ETHER_BRIDGED = 0x6558 };
enum { ETHER_MPLS = 0x8847, ETHER_MPLS_MULTICAST = 0x8848, ETHER_PPPOE = 0x8864 };
enum { LLC = 1, SUBFRAMES = 1 << 17 }; /* in place of an EtherType: any 802.3 length; an 802.11 A-MSDU */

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

HOT bool is_tag(uint32_t type) { return type == 0x8100 || type == 0x88a8 || type == 0x9100 || type == 0x9200; }

/* Whether the bytes from `at` on read as an Ethernet frame with IP in it. */
static bool is_bridged_ip(View view, uint32_t at) {
    for (at += 12; at + 3 <= view.captured; at += 4) {
        uint32_t type = be16(view.at + at);
        if (!is_tag(type)) return type != NOT_IP && type == type_by_version(skip(view, at + 2));
    }
    return false;
}

/* Nothing in MPLS says what it carries, and a MAC address may start as IP or a control word does. */
static bool lacks_control_word(View view) {
    enum { MOST_TRAILER = 32 }; /* padding to Ethernet's least size, and a checksum */
    if (!is_bridged_ip(view, 0)) return false;
    uint32_t type = type_by_version(view);
    if (type == NOT_IP) return view.at[0] >> 4 || !is_bridged_ip(view, 4);
    uint32_t length = type == ETHER_IP4 ? be16(view.at + 2) : 40 + be16(view.at + 4);
    return length > view.length || length + MOST_TRAILER < view.length;
}

static uint32_t open_mpls(View *view, bool all_kinds) {
    for (bool bottom = false; !bottom; *view = skip(*view, 4)) {
        if (view->captured < 4) return NOT_IP;
        bottom = view->at[2] & 1;
    }
    if (all_kinds && lacks_control_word(*view)) return ETHER_BRIDGED;
    if (view->captured >= 4 && view->at[0] >> 4 == 0) { /* a pseudowire's control word */
        *view = skip(*view, 4);
        return ETHER_BRIDGED;
    }
    return type_by_version(*view);
}

/* Steps over tags, labels and bridged headers. Gives ETHER_IP4, ETHER_IP6 or NOT_IP. */
COLD uint32_t open_tags(View *view, uint32_t type, bool all_kinds) {
    while (type != ETHER_IP4 && type != ETHER_IP6 && type != NOT_IP) {
        uint32_t size;
        if (type == ETHER_MPLS || type == ETHER_MPLS_MULTICAST) {
            type = open_mpls(view, all_kinds);
            continue;
        }
        if (type == ETHER_PPPOE) {
            if (view->captured < 6) return NOT_IP;
            *view = skip(*view, 6);
            type = open_ppp(view);
            continue;
        }
        if (is_tag(type)) size = 4;
        else if (type == ETHER_BRIDGED) size = 14;
        else if (type <= 1500 && view->captured >= 6 && !memcmp(view->at, "\xaa\xaa\3\0\0\0", 6)) size = 8;
        else return NOT_IP;
        if (view->captured < size) return NOT_IP;
        type = be16(view->at + size - 2);
        *view = skip(*view, size);
    }
    return type;
}

/* For a copy of a packet that the copier may have cut short without saying how long it was. */
static void restore_length(View *view, uint32_t type) {
    if (type == NOT_IP || view->captured < 6) return;
    uint32_t length = type == ETHER_IP4 ? be16(view->at + 2) : 40 + be16(view->at + 4);
    if (length > view->length) view->length = length;
}
