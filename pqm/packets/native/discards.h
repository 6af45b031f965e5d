/* The packets that Linux discards after a capture has seen them.
 *
 * What an identity leaves out must not be able to doom a packet. Otherwise a router could spoil
 * packets so that the next point counts them and then loses them, and an honest link would be blamed.
 * So a point does not count what its kernel will not forward. Nor may it leave out more than that,
 * or the next link would seem to inject packets. The tests hold both sides against a real kernel.
 * Tags and labels depend on how the interface is set up, and router_agent/capture sees to them.
 */
#pragma once
#include "options.h"

/* No router looks inside a tunnel or at a whole datagram, so a flaw there passes some points and
 * ends at another. Every live point must leave it out, whichever way it faces. */
HOT bool is_live(const Rules *rules) { return rules->min_ttl || rules->check_header; }

HOT bool is_checked(const Rules *rules, const Origin *origin) {
    return origin->notes & NOTE_TUNNEL ? is_live(rules) : rules->check_header;
}

HOT bool checksum_holds(const uint8_t *header, uint32_t size) {
    uint64_t sum = 0;
    for (uint32_t i = 0, part; i < size; i += 4) {
        memcpy(&part, header + i, 4);
        sum += part;
    }
    return sum % 0xffff == 0;
}

/* Loopback addresses are at home on the loopback interface, whose frames have no MAC address. */
HOT bool is_on_wire(const Origin *origin) {
    return origin->frame->link == LINK_ETHERNET && word(origin->start) << 16;
}

HOT bool is_martian4(const uint8_t *src, const uint8_t *dst, bool on_wire) {
    return src[0] >> 4 == 14 || be32(src) == 0xffffffff || !be32(dst) || (on_wire && (src[0] == 127 || dst[0] == 127));
}

HOT bool is_loopback6(const uint8_t *address) { return !word(address) && word(address + 8) == 1ull << 56; }

HOT bool is_martian6(const uint8_t *src, const uint8_t *dst, bool on_wire) {
    return src[0] == 0xff || !(word(dst) | word(dst + 8)) || (on_wire && (is_loopback6(src) || is_loopback6(dst)));
}

/* A packet for one host is forwarded only from a frame for this one. */
HOT bool is_for_a_group(const Origin *origin) {
    if (origin->depth) return false;
    return origin->frame->link == LINK_ETHERNET ? origin->start[0] & 1 : origin->notes & NOTE_LOCAL;
}

/* Record-route and timestamp options, whose pointers and flags no identity holds. */
static bool has_broken_pointer(const uint8_t *option, uint32_t size) {
    bool stamps = option[0] == 68;
    if (size < 3u + stamps || option[2] < 4 + stamps) return true;
    if (option[2] > size) return stamps && (option[3] & 15) != 3 && option[3] >> 4 == 15;
    bool with_address = stamps && ((option[3] & 15) == 1 || (option[3] & 15) == 3);
    return option[2] + (with_address ? 7u : 3u) > size;
}

static bool has_broken_options4(const uint8_t *options, uint32_t size) {
    uint32_t i = 0, routes = 0, stamps = 0;
    for (uint32_t step; (step = option_size(options, i, size)); i += step) {
        if ((options[i] == 7 && routes++) || (options[i] == 68 && stamps++)) return true;
        if ((options[i] == 7 || options[i] == 68) && has_broken_pointer(options + i, step)) return true;
        if (options[i] == 148 && step < 4) return true; /* router alert */
    }
    return i < size && options[i];
}

/* It is asked of each fragment, since the options of later ones are in no identity. */
COLD bool is_discarded4(const Origin *origin, const uint8_t *header, uint32_t size, View packet) {
    bool offloaded = origin->frame->offload == OFFLOAD_TCP && origin->frame->segment;
    return !checksum_holds(header, size) || (!be16(header + 2) && !offloaded && packet.length <= 0xffff) ||
           (is_for_a_group(origin) && header[16] < 224) ||
           is_martian4(header + 12, header + 16, is_on_wire(origin)) || has_broken_options4(header + 20, size - 20);
}

enum { HOP_BY_HOP = 0, JUMBO = 0xc2, MOST_PADDING = 7, MOST_OPTIONS = 8 }; /* Linux's limits */

/* `header` starts at the fixed IPv6 header. */
static bool has_broken_options6(const uint8_t *header, View packet) {
    if (packet.length < 48) return true;
    uint32_t end = 48 + 8 * header[41], padding = 0, count = 0;
    if (end > packet.length) return true;
    if (end > 40 + MAX_IP_OPTIONS) return false; /* hashed as payload, every byte */
    for (uint32_t i = 42, size; i < end; i += size) {
        const uint8_t *option = header + i;
        if (option[0] && i + 1 == end) return true;
        size = option[0] ? 2 + option[1] : 1;
        padding = option[0] <= 1 ? padding + size : 0;
        if (i + size > end || padding > MOST_PADDING) return true;
        if (option[0] == 1) {
            for (uint32_t at = 2; at < size; at++)
                if (option[at]) return true;
        } else if (option[0] && ++count > MOST_OPTIONS) {
            return true;
        } else if (option[0] == JUMBO) {
            if (size != 6 || i % 4 != 2 || be16(header + 4)) return true;
            if (be32(option + 2) <= 0xffff || be32(option + 2) != packet.length - 40) return true;
        } else if (option[0] >> 6 || (option[0] == 5 && size != 4)) { /* "discard if unknown"; router alert */
            return true;
        }
    }
    return false;
}

COLD bool is_discarded6(const Origin *origin, const uint8_t *header, View packet) {
    return (is_for_a_group(origin) && header[24] != 0xff) || is_martian6(header + 8, header + 24, is_on_wire(origin)) ||
           (header[6] == HOP_BY_HOP && has_broken_options6(header, packet));
}
