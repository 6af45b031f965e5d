/* Finds the packet records in a stretch of a pcap or pcapng file. Free of Python, for fuzzing. */
#pragma once
#include <stddef.h>
#include <string.h>

#include "layout.h"
#include "wide.h"

enum { MAX_FRAME = 1 << 20, MAX_BLOCK = 16 << 20 };

/* Why a scan stopped. */
enum {
    STOP_MORE,      /* the next record is not whole yet */
    STOP_FULL,      /* the index has no room */
    STOP_BLOCK,     /* a whole pcapng block that describes the capture is next */
    STOP_LENGTH,    /* an impossible length */
    STOP_INTERFACE, /* a packet of an interface that was never described */
};

enum {
    BLOCK_INTERFACE = 1,
    BLOCK_OLD_PACKET = 2,
    BLOCK_SIMPLE_PACKET = 3,
    BLOCK_STATISTICS = 5,
    BLOCK_PACKET = 6,
    BLOCK_SECTION = 0x0A0D0D0A,
};

/* A time in ticks is offset + ticks * multiplier / divisor nanoseconds. */
typedef struct {
    uint64_t multiplier, divisor;
    int64_t offset;
    uint32_t snap;
    uint16_t link, number;
} Interface;

typedef struct {
    const uint8_t *data;
    size_t at, end;
    const Interface *interfaces;
    size_t interface_count;
    int swapped;
    Frame *index;
    size_t count, room;
    int64_t time; /* of the latest packet that had one */
    size_t need;  /* bytes of the record at `at`, as far as known */
} Scan;

static inline uint32_t word(const uint8_t *p, int swapped) {
    uint32_t value;
    memcpy(&value, p, sizeof value);
    return swapped ? __builtin_bswap32(value) : value;
}

static inline uint16_t half(const uint8_t *p, int swapped) {
    uint16_t value;
    memcpy(&value, p, sizeof value);
    return swapped ? __builtin_bswap16(value) : value;
}

/* Each record says where the next is, so waiting for memory would set the pace. Sizes repeat. */
static inline void prefetch_record(const uint8_t *data, size_t next, size_t size) {
    __builtin_prefetch((const void *)((uintptr_t)data + next + 16 * size + 8));
}

/* Classic pcap, whose one interface is the file's header. `header` is 16 bytes, or 24. */
static inline int scan_pcap(Scan *scan, size_t header) {
    const Interface interface = scan->interfaces[0];
    const uint8_t *data = scan->data;
    const size_t end = scan->end, room = scan->room;
    const int swapped = scan->swapped;
    Frame *restrict index = scan->index;
    size_t at = scan->at, count = scan->count, need = header;
    int stop = STOP_MORE;
    while (end - at >= header) {
        const uint8_t *p = data + at;
        uint32_t captured = word(p + 8, swapped), length = word(p + 12, swapped);
        if (captured > MAX_FRAME || count == room) {
            stop = count == room ? STOP_FULL : STOP_LENGTH;
            break;
        }
        if (end - at - header < captured) {
            need += captured;
            break;
        }
        uint64_t time = word(p, swapped) * 1000000000ull;
        index[count++] = (Frame){
            .offset = at + header,
            .time = (int64_t)(time + word(p + 4, swapped) * interface.multiplier),
            .captured = captured,
            .length = length < captured ? captured : length,
            .link = interface.link,
            .packet_type = PACKET_TYPE_UNKNOWN,
        };
        at += header + captured;
        prefetch_record(data, at, header + captured);
    }
    scan->at = at, scan->count = count, scan->need = need;
    return stop;
}

/* Kept from 1970 to 2116, so that differences of times never overflow. */
static inline int64_t nanoseconds(const Interface *interface, uint64_t ticks) {
    const int64_t latest = (int64_t)1 << 62;
    Wide scaled = wide_product(ticks, (uint32_t)interface->multiplier);
    if (interface->divisor > 1)
        scaled = wide_quotient(scaled, interface->divisor);
    int64_t time;
    if (wide_high(scaled) || __builtin_add_overflow(wide_low(scaled), interface->offset, &time))
        return latest;
    return time < 0 ? 0 : time > latest ? latest : time;
}

/* The direction in a packet block's flags option, as Linux's packet type. */
static inline uint8_t flagged_type(const uint8_t *options, size_t size, int swapped) {
    for (size_t at = 0; at + 8 <= size;) {
        unsigned code = half(options + at, swapped), length = half(options + at + 2, swapped);
        if (code == 0)
            break;
        if (code == 2 && length == 4) {
            unsigned direction = word(options + at + 4, swapped) & 3;
            return direction == 1 ? 0 : direction == 2 ? 4 : PACKET_TYPE_UNKNOWN;
        }
        at += 4 + ((length + 3) & ~3u);
    }
    return PACKET_TYPE_UNKNOWN;
}

static inline int add_packet_block(Scan *scan, uint32_t type, size_t size) {
    const uint8_t *p = scan->data + scan->at;
    const int swapped = scan->swapped, simple = type == BLOCK_SIMPLE_PACKET;
    const size_t header = simple ? 12 : 28;
    if (size < header + 4)
        return STOP_LENGTH;
    size_t number = simple ? 0 : type == BLOCK_PACKET ? word(p + 8, swapped) : half(p + 8, swapped);
    if (number >= scan->interface_count)
        return STOP_INTERFACE;
    const Interface *interface = &scan->interfaces[number];
    size_t body = size - header - 4;
    uint32_t length = word(p + header - 4, swapped), captured;
    if (simple) {
        captured = interface->snap && interface->snap < length ? interface->snap : length;
    } else {
        captured = word(p + 20, swapped);
        uint64_t ticks = (uint64_t)word(p + 12, swapped) << 32 | word(p + 16, swapped);
        scan->time = nanoseconds(interface, ticks);
    }
    if (captured > body || captured > MAX_FRAME)
        return STOP_LENGTH;
    size_t padded = (captured + 3) & ~3u;
    scan->index[scan->count++] = (Frame){
        .offset = scan->at + header,
        .time = scan->time,
        .captured = captured,
        .length = length < captured ? captured : length,
        .link = interface->link,
        .packet_type = flagged_type(p + header + padded, simple ? 0 : body - padded, swapped),
        .interface = interface->number,
    };
    return STOP_MORE;
}

static inline int scan_pcapng(Scan *scan) {
    for (;; scan->at += scan->need) {
        const uint8_t *p = scan->data + scan->at;
        scan->need = 12;
        if (scan->end - scan->at < 12)
            return STOP_MORE;
        uint32_t type = word(p, scan->swapped);
        /* A section's type reads the same both ways, and its header brings its own byte order. */
        int swapped = type == BLOCK_SECTION ? word(p + 8, 0) != 0x1A2B3C4D : scan->swapped;
        size_t size = word(p + 4, swapped);
        if (size < 12 || size % 4 || size > MAX_BLOCK)
            return STOP_LENGTH;
        scan->need = size;
        prefetch_record(scan->data, scan->at, size);
        if (scan->end - scan->at < size)
            return STOP_MORE;
        if (word(p + size - 4, swapped) != size)
            return STOP_LENGTH;
        if (type == BLOCK_SECTION || type == BLOCK_INTERFACE || type == BLOCK_STATISTICS)
            return STOP_BLOCK;
        if (type == BLOCK_PACKET || type == BLOCK_SIMPLE_PACKET || type == BLOCK_OLD_PACKET) {
            int stop = scan->count == scan->room ? STOP_FULL : add_packet_block(scan, type, size);
            if (stop != STOP_MORE)
                return stop;
        }
    }
}
