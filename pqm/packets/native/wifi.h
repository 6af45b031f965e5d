/* 802.11 data frames, bare or after a radiotap header. Encrypted ones hold no IP for us. */
#pragma once
#include "tags.h"

enum { SUBFRAME_HEADER = 14 };

/* `padded`: the driver filled the header up to a multiple of four bytes. */
static uint32_t open_wifi_frame(View *view, Origin *origin, bool padded) {
    enum { DATA = 0x08, QOS = 0x80, TO_DS = 1, BOTH_DS = 3, MORE_FRAGMENTS = 4, PROTECTED = 0x40, HT_CONTROL = 0x80 };
    const uint8_t *at = view->at;
    if (view->captured < 24 || (at[0] & ~(QOS | 0x30)) != DATA || at[1] & MORE_FRAGMENTS) return NOT_IP;
    uint32_t qos_at = (at[1] & BOTH_DS) == BOTH_DS ? 30 : 24, size = qos_at;
    if (at[0] & QOS) size += at[1] & HT_CONTROL ? 6 : 2;
    if (padded) size = (size + 3) & ~3u;
    if (view->captured < size) return NOT_IP;
    if (be32(at + (at[1] & TO_DS ? 16 : 4)) == 0xffffffff) origin->notes |= NOTE_LOCAL;
    *view = skip(*view, size);
    if (!(at[0] & QOS && at[qos_at] & 0x80)) return LLC;
    return at[1] & PROTECTED ? NOT_IP : SUBFRAMES;
}

static uint32_t open_wifi(View *view, Origin *origin) { return open_wifi_frame(view, origin, false); }

static uint32_t open_radiotap(View *view, Origin *origin) {
    enum { HAS_CLOCK = 1, HAS_FLAGS = 2, PADDED = 0x20, BAD_FCS = 0x40 };
    const uint8_t *at = view->at;
    if (view->captured < 8 || at[0]) return NOT_IP;
    uint32_t size = le16(at + 2), fields = 8;
    if (size < 8 || size > view->captured) return NOT_IP;
    while (fields < size && at[fields - 1] & 0x80) fields += 4; /* more words of presence bits */
    if (at[4] & HAS_CLOCK) fields = ((fields + 7) & ~7u) + 8;
    uint32_t flags = at[4] & HAS_FLAGS && fields < size ? at[fields] : 0;
    *view = skip(*view, size);
    return flags & BAD_FCS ? NOT_IP : open_wifi_frame(view, origin, flags & PADDED);
}

/* Takes the first of an A-MSDU's packets off `rest`. The view starts at its LLC header. */
static View next_subframe(View *rest) {
    uint32_t size = be16(rest->at + 12);
    View body = skip(*rest, SUBFRAME_HEADER);
    *rest = skip(*rest, least((SUBFRAME_HEADER + size + 3) & ~3u, rest->length));
    return (View){body.at, least(body.captured, size), least(body.length, size)};
}
