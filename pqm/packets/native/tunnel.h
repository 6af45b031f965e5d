/* Tunnel headers: which packets carry another, and where it starts.
 *
 * To add a tunnel, write a TunnelOpener and give it a row in TUNNELS. The fast path, reassembly and
 * `identity.TUNNEL_PORTS` all follow the table. Do the same in reference/tunnels.py, and put a
 * sample packet in the tests' `zoo`.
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

typedef struct {
    uint8_t proto;
    uint16_t port; /* the destination port where `proto` is UDP, and otherwise 0 */
    TunnelOpener *open;
} Tunnel;

/* No row may be for TCP: plain.h does not look for tunnels there. */
static const Tunnel TUNNELS[] = {
    {GRE, 0, open_gre},
    {UDP, 4789, open_vxlan},
    {UDP, 8472, open_vxlan}, /* Linux's default, from before IANA assigned a port */
};

/* Unrolled, a search of the constant table compiles to one comparison for each row that can match. */
#define EACH_TUNNEL(row) _Pragma("GCC unroll 64") for (const Tunnel *row = TUNNELS; row < TUNNELS + COUNT(TUNNELS); row++)

HOT const Tunnel *find_tunnel(uint32_t proto, uint32_t port) {
    EACH_TUNNEL(row) if (row->proto == proto && (proto != UDP || row->port == port)) return row;
    return NULL;
}

/* For a fragment, which may not show its port. */
HOT bool may_carry_tunnel(uint32_t proto) {
    EACH_TUNNEL(row) if (row->proto == proto) return true;
    return false;
}

/* Moves `view` from the outer packet's IP payload to the IP header inside. Gives ETHER_IP4,
 * ETHER_IP6, NOT_IP or NO_TUNNEL. */
static uint32_t open_tunnel(const Tunnel *tunnel, View *view) {
    if (tunnel->proto == UDP) {
        if (view->captured < 8) return NO_TUNNEL;
        *view = skip(*view, 8);
    }
    uint32_t type = tunnel->open(view);
    return type == NO_TUNNEL ? NO_TUNNEL : open_tags(view, type);
}
