/* The parser's rules, limits and working state. Nothing under native/ depends on Python. */
#pragma once
#include <stdbool.h>
#include <stddef.h>
#include <stdlib.h>
#include <string.h>

#include "layout.h"

#define HOT static inline __attribute__((always_inline))
#define COLD static __attribute__((noinline))
#define COUNT(array) (sizeof(array) / sizeof *(array))
#define UNLIKELY(condition) __builtin_expect(!!(condition), 0)

enum {
    BATCH = 8192,          /* packets handed over at once: a busy ring's whole reading */
    BLOCK = 32,            /* the hash reads this many bytes at a time */
    MAX_IP_OPTIONS = 512,  /* longer chains of IPv6 extension headers count as payload */
    MAX_OPTIONS = 608,     /* IP options, then TCP options or the header that an ICMP error quotes */
    MAX_HEADERS = 704,     /* all that is read of a packet before its payload */
    MAX_BODY = 65536,      /* longer payloads are hashed as several packets */
    MAX_TUNNELS = 4,       /* deeper ones stay closed */
    MAX_MARKER = 256,
    MAX_TAGS = 8,          /* of favoured markers */
    MAX_DATAGRAMS = 512,   /* in reassembly; one more gives up the oldest */
    MAX_FINISHED = 64,     /* reassembled datagrams that one batch keeps alive */
    SPARE = 2 * MAX_TUNNELS + 8, /* what one frame can add to a batch, besides its pieces */
    ARENA = 96 * 1024,
    SEGMENTS = 256 * 1024, /* bytes that one batch may write out for carried.h */
};
#define REASSEMBLY_NS 1000000000LL

enum { LINK_ETHERNET = 1 };
enum { TCP = 6, UDP = 17, ICMP = 1, ICMP6 = 58, GRE = 47, ESP = 50, SCTP = 132 };

typedef struct {
    uint64_t network[2], mask[2], version;
} Prefix;

/* One test of `ignore`, and the step to take after each answer. */
typedef struct {
    Prefix prefix;
    uint32_t field, low, high, yes, no, unused;
} Step;

typedef struct {
    Prefix *src, *dst, *hosts; /* `hosts` run agents */
    Step *ignore;
    size_t src_count, dst_count, host_count, ignore_count;
    uint64_t *mss_flows; /* sorted */
    uint16_t *mss_sizes;
    size_t mss_count;
    uint32_t snap, mss, control_port, min_ttl;
    uint32_t uncut; /* the least of `mss` and `mss_sizes`: TCP up to this size is never cut */
    uint32_t uncut_udp;     /* the same for UDP, which `mss` does not cut */
    bool special_port[256]; /* by a UDP port's low byte: whether it may be a tunnel's or pqm's */
    int all_kinds;          /* of tunnel and pseudowire, and not just those that release 250aee6 knows */
    int nat, tunnels, keep_local, tcp_payload, check_header;
    int headers_only; /* no identity then depends on more of a frame than its headers and its length */
    int unfinished; /* TCP in a closed tunnel is hashed as it stands, without carried.h */
    uint8_t marker_prefix[32];
    size_t marker_prefix_length;
} Rules;

/* The variable part of an identity. `options` is zero-padded to whole blocks. */
typedef struct {
    const uint8_t *body;
    uint32_t body_length, options_at;
} Span;

/* Some bytes of a packet: `length` on the wire, of which the first `captured` are at hand. */
typedef struct {
    const uint8_t *at;
    size_t captured, length;
} View;

/* What the outer layers of the present frame have told. */
typedef struct {
    const Frame *frame;
    const uint8_t *start;
    uint32_t number, interface, ip_offset;
    uint8_t packet_type, notes, depth, tunnel;
} Origin;

/* An 802.11 frame of several packets that is being taken apart, perhaps over several batches. */
typedef struct {
    Frame frame;
    Origin origin;
    View rest;
    bool active, has_ip;
} Subframes;

/* Where a closed tunnel's body has its inner headers. All zero for any other frame. */
typedef struct {
    uint32_t ip_at, tcp_at, payload_at, segment;
} Carried;

/* A large frame that is being cut into packets, perhaps over several batches. */
typedef struct {
    Record record;
    uint8_t options[MAX_OPTIONS];
    View body;
    uint32_t size, done, header_length;
    Carried carried;
    bool active;
} Cutter;

typedef struct {
    uint8_t bytes[MAX_MARKER], src[16], dst[16];
    uint32_t length, address_length;
} Marker;

typedef struct {
    uint64_t owed; /* nanoseconds from `time` until it is full again */
    int64_t time;
    Marker last;   /* that it let through */
} Bucket;

typedef struct Datagram Datagram;

typedef struct {
    Record records[BATCH + SPARE];
    Span spans[BATCH + SPARE];
    uint8_t arena[ARENA + 2 * MAX_OPTIONS];
    uint32_t count, arena_used, segments_used;
    Rules rules;
    Cutter cutter;
    Subframes subframes;
    Datagram *waiting[MAX_DATAGRAMS], *finished[MAX_FINISHED + SPARE];
    uint64_t waiting_keys[MAX_DATAGRAMS]; /* both oldest first */
    uint32_t waiting_count, finished_count;
    Bucket buckets[2]; /* for favoured markers, and for the rest */
    uint64_t tags[MAX_TAGS];
    size_t tag_offset, tag_count;
    const Marker *marker; /* that ends this batch, if one does */
    int64_t marker_time;
    bool stop, out_of_memory;
    uint64_t frames, ip_frames, ignored, markers_dropped;
    uint8_t segments[SEGMENTS + MAX_BODY + BLOCK];
} Parser;

HOT uint32_t be16(const uint8_t *at) {
    uint16_t value;
    memcpy(&value, at, 2);
    return __builtin_bswap16(value);
}

HOT uint32_t le16(const uint8_t *at) { return at[0] | at[1] << 8; }
HOT uint32_t be32(const uint8_t *at) { return be16(at) << 16 | be16(at + 2); }
HOT uint32_t least(uint32_t a, uint32_t b) { return a < b ? a : b; }
HOT uint32_t whole_blocks(uint32_t size) { return (size + BLOCK - 1) & ~(uint32_t)(BLOCK - 1); }

HOT uint64_t word(const void *at) {
    uint64_t value;
    memcpy(&value, at, 8);
    return value;
}

/* The caller has checked that `bytes` is within the wire length. */
HOT View skip(View view, uint32_t bytes) {
    uint32_t held = least(bytes, view.captured);
    return (View){view.at + held, view.captured - held, view.length - bytes};
}

HOT uint64_t fold(uint64_t a, uint64_t b) {
#ifdef __SIZEOF_INT128__
    __uint128_t product = (__uint128_t)a * b;
    return (uint64_t)product ^ (uint64_t)(product >> 64);
#else
    uint64_t low = (a & 0xffffffff) * (b & 0xffffffff);
    uint64_t cross = (a >> 32) * (b & 0xffffffff) + (low >> 32);
    uint64_t other = (a & 0xffffffff) * (b >> 32) + (cross & 0xffffffff);
    return a * b ^ ((a >> 32) * (b >> 32) + (cross >> 32) + (other >> 32));
#endif
}

/* Public and fixed, so that points and intervals agree on it. No verdict depends on it. */
HOT uint64_t mix_flow(uint64_t src, uint64_t src_low, uint64_t dst, uint64_t dst_low, uint64_t rest, bool six) {
    uint64_t ends = (src | dst << 32) ^ 0x243f6a8885a308d3;
    if (six)
        ends = fold(src ^ 0x243f6a8885a308d3, src_low ^ 0x13198a2e03707345) +
               fold(dst ^ 0xa4093822299f31d1, dst_low ^ 0x082efa98ec4e6c89);
    return fold(fold(ends, rest ^ 0x452821e638d01377), 0xbe5466cf34e90c6d);
}

HOT uint64_t flow_id(const Head *head) {
    uint64_t rest = head->sport | (uint64_t)head->dport << 16 | (uint64_t)head->proto << 32 | (uint64_t)head->version << 40;
    return mix_flow(word(head->src), word(head->src + 8), word(head->dst), word(head->dst + 8), rest, head->version == 6);
}
