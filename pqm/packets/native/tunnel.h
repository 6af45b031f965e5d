/* Tunnel headers: which packets carry another, and where it starts.
 *
 * To add a tunnel, write a TunnelOpener and give it a row in TUNNELS. The fast path, reassembly and
 * `identity.TUNNEL_PORTS` all follow the table. Do the same in tests/support/reference/,
 * and put a sample packet in the tests' `zoo`.
 */
#pragma once
#include "link.h"

enum { NO_TUNNEL = 1 << 16 }; /* no EtherType, which has 16 bits */

/* Moves `view` past a tunnel's own header, which follows the IP headers or the UDP header. Gives
 * the EtherType of what follows (ETHER_BRIDGED for an Ethernet frame), or NO_TUNNEL where the packet
 * is to be counted as it stands. It must check `view->captured` before it reads. */
typedef uint32_t TunnelOpener(View *view);

/* RFC 2784 and RFC 2890. */
static uint32_t open_gre(View *view) {
    const uint8_t *at = view->at;
    if (view->captured < 16) return NO_TUNNEL;        /* the header with all its optional fields */
    if (at[0] & 0x40 || at[1] & 7) return NO_TUNNEL; /* source-routed, or not version 0 */
    uint32_t fields = !!(at[0] & 0x80) + !!(at[0] & 0x20) + !!(at[0] & 0x10); /* checksum, key, sequence */
    *view = skip(*view, 4 + 4 * fields);
    return be16(at + 2);
}

/* RFC 7348. */
static uint32_t open_vxlan(View *view) {
    if (view->captured < 8 || !(view->at[0] & 8)) return NO_TUNNEL; /* the flag for a valid VNI */
    *view = skip(*view, 8);
    return ETHER_BRIDGED;
}

/* RFC 8926. */
static uint32_t open_geneve(View *view) {
    const uint8_t *at = view->at;
    if (view->captured < 8 || at[0] >> 6 || view->captured < 8u + 4 * at[0]) return NO_TUNNEL;
    *view = skip(*view, 8 + 4 * at[0]);
    return be16(at + 2);
}

/* MikroTik's packet sniffer: a version, a type and a link type, then fields up to an end mark. */
static uint32_t open_tzsp(View *view) {
    enum { PADDING, END };
    const uint8_t *at = view->at;
    if (view->captured < 4 || at[0] != 1 || at[1] > 1 || be16(at + 2) != LINK_ETHERNET) return NO_TUNNEL;
    for (uint32_t i = 4; i + 1 < view->captured; i += at[i] == PADDING ? 1 : 2 + at[i + 1])
        if (at[i] == END) return *view = skip(*view, i + 1), ETHER_BRIDGED;
    return NO_TUNNEL;
}

/* 3GPP TS 29.281. Only a G-PDU carries a user's packet. */
static uint32_t open_gtp(View *view) {
    enum { G_PDU = 255, EXTENDED = 4 };
    const uint8_t *at = view->at;
    if (view->captured < 12 || at[0] >> 4 != 3 || at[1] != G_PDU) return NO_TUNNEL;
    uint32_t size = at[0] & 7 ? 12 : 8;
    while (at[0] & EXTENDED && at[size - 1]) { /* each header ends with the type of the next */
        if (size >= view->captured || !at[size] || size + 4 * at[size] > view->captured) return NO_TUNNEL;
        size += 4 * at[size];
    }
    *view = skip(*view, size);
    return type_by_version(*view) ?: NO_TUNNEL;
}

static uint32_t open_ip4_in_ip(View *view) { return type_by_version(*view) == ETHER_IP4 ? ETHER_IP4 : NO_TUNNEL; }
static uint32_t open_ip6_in_ip(View *view) { return type_by_version(*view) == ETHER_IP6 ? ETHER_IP6 : NO_TUNNEL; }
static uint32_t open_ethernet_in_ip(View *view) { return ETHER_BRIDGED; } /* RFC 8986 */

enum { ERSPAN_2 = 0x88be, ERSPAN_3 = 0x22eb };

/* It follows GRE. Type I has no header, and differs from type II by lacking GRE's sequence number. */
static uint32_t open_erspan(View *view, uint32_t type, bool numbered) {
    enum { IP_FRAME = 2 };
    const uint8_t *at = view->at;
    if (view->captured < 20) return NO_TUNNEL;
    *view = skip(*view, type == ERSPAN_2 ? 8 * numbered : at[11] & 1 ? 20 : 12);
    return type == ERSPAN_3 && (at[10] >> 2 & 31) == IP_FRAME ? type_by_version(*view) : ETHER_BRIDGED;
}

typedef struct {
    uint8_t proto;
    uint16_t port; /* the destination port where `proto` is UDP, and otherwise 0 */
    TunnelOpener *open;
    uint8_t kind;
} Tunnel;

/* No row may be for TCP: plain.h does not look for tunnels there. */
static const Tunnel TUNNELS[] = {
    {GRE, 0, open_gre, TUNNEL_GRE},
    {UDP, 4789, open_vxlan, TUNNEL_VXLAN},
    {UDP, 8472, open_vxlan, TUNNEL_VXLAN}, /* Linux's default, from before IANA assigned a port */
    {UDP, 6081, open_geneve, TUNNEL_GENEVE},
    {UDP, 37008, open_tzsp, TUNNEL_TZSP},
    {UDP, 2152, open_gtp, TUNNEL_GTP_U},
    {4, 0, open_ip4_in_ip, TUNNEL_IP_IN_IP}, /* these two are SRv6 after a routing header */
    {41, 0, open_ip6_in_ip, TUNNEL_IP_IN_IP},
    {143, 0, open_ethernet_in_ip, TUNNEL_SRV6},
};

/* Unrolled, a search of the constant table compiles to one comparison for each row that can match. */
#define EACH_TUNNEL(row) _Pragma("GCC unroll 64") for (const Tunnel *row = TUNNELS; row < TUNNELS + COUNT(TUNNELS); row++)

HOT const Tunnel *find_tunnel(uint32_t proto, uint32_t port) {
    EACH_TUNNEL(row) if (row->proto == proto && (proto != UDP || row->port == port)) return row;
    return NULL;
}

HOT bool is_opened(const Rules *rules, uint32_t kind) { return rules->tunnels && (rules->all_kinds || kind <= TUNNEL_VXLAN); }

/* For a fragment, which may not show its port. */
HOT bool may_carry_tunnel(const Rules *rules, uint32_t proto) {
    EACH_TUNNEL(row) if (row->proto == proto && is_opened(rules, row->kind)) return true;
    return false;
}

/* Moves `view` from the outer packet's IP payload to the IP header inside. Gives ETHER_IP4,
 * ETHER_IP6, NOT_IP or NO_TUNNEL, and makes `kind` more exact where the header allows. */
static uint32_t open_tunnel(const Tunnel *tunnel, View *view, uint8_t *kind, bool all_kinds) {
    const uint8_t *start = view->at;
    if (tunnel->proto == UDP) {
        if (view->captured < 8) return NO_TUNNEL;
        *view = skip(*view, 8);
    }
    uint32_t type = tunnel->open(view);
    if (all_kinds && tunnel->proto == GRE && (type == ERSPAN_2 || type == ERSPAN_3)) {
        *kind = TUNNEL_ERSPAN;
        type = open_erspan(view, type, start[0] & 0x10);
    }
    if (type == NO_TUNNEL) return NO_TUNNEL;
    type = open_tags(view, type, all_kinds);
    if (*kind == TUNNEL_ERSPAN || *kind == TUNNEL_TZSP) restore_length(view, type); /* mirrors may cut */
    return type;
}
