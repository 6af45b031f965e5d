/* The two arrays that C and NumPy share. frames.py and records.py hold the matching dtypes. */
#pragma once
#include <stdint.h>

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "pqm's C parser needs a little-endian processor"
#endif

enum { OFFLOAD_NONE, OFFLOAD_TCP, OFFLOAD_UDP };
enum { PACKET_TYPE_UNKNOWN = 255 };

/* Where one captured frame lies in a buffer. */
typedef struct {
    uint64_t offset;
    int64_t time;        /* nanoseconds */
    uint32_t captured;   /* bytes present */
    uint32_t length;     /* bytes on the wire */
    uint16_t link;       /* LINKTYPE_ number */
    uint16_t segment;    /* payload bytes of each wire segment (gso_size), or 0 */
    uint8_t offload;     /* which protocol `segment` is for */
    uint8_t packet_type; /* Linux's PACKET_HOST ... PACKET_OUTGOING, or unknown */
    uint16_t interface;
} Frame;

/* The fixed part of a packet's identity: the first 64 bytes that are hashed. */
typedef struct {
    uint8_t src[16], dst[16]; /* IPv4 in the first four bytes, the rest zero */
    uint16_t sport, dport;    /* an ICMP echo id stands in sport */
    uint8_t proto, version;   /* the 38 bytes up to here are the flow */
    uint8_t form;             /* FORM_ */
    uint8_t ip_flags;         /* IPv4's reserved and don't-fragment bits */
    uint32_t payload;         /* bytes after the transport header, on the wire */
    uint16_t ip_options, tcp_options; /* their lengths */
    uint8_t transport[16];    /* the transport header, less ports and checksum */
} Head;

enum {
    FORM_PARSED,     /* TCP, UDP or ICMP, with its header understood */
    FORM_OTHER,      /* sound IP; all that follows is payload */
    FORM_MALFORMED,  /* hashed as it is */
    FORM_INCOMPLETE, /* a datagram whose fragments did not all arrive */
};

enum {
    NOTE_LOCAL = 1,       /* broadcast, multicast, link-local or neighbour discovery */
    NOTE_TRUNCATED = 2,   /* cut by a snap length */
    NOTE_PIECE = 4,       /* one wire segment of a larger frame */
    NOTE_REASSEMBLED = 8,
    NOTE_TUNNEL = 16,     /* whether or not it was opened */
};

enum { TUNNEL_NONE, TUNNEL_GRE, TUNNEL_VXLAN, TUNNEL_GENEVE, TUNNEL_ERSPAN, TUNNEL_TZSP, TUNNEL_IP_IN_IP, TUNNEL_GTP_U, TUNNEL_SRV6 };

/* One packet: a wire segment or a whole datagram. Only `head` is hashed. */
typedef struct {
    Head head;
    int64_t time;
    uint64_t flow;      /* a fixed, public hash of the flow */
    uint32_t frame;     /* position in the frame index; the last fragment's, if reassembled */
    uint32_t length;    /* IP bytes on the wire */
    uint32_t captured;  /* IP bytes that the frame held, where NOTE_TRUNCATED */
    uint32_t interface; /* the cooked v2 header's index, else the frame's */
    uint32_t ip_id;     /* the IPv4 or fragment id */
    uint32_t ip_offset; /* where the IP header starts in the frame */
    uint16_t mss;       /* a SYN's MSS option, or 0 */
    uint8_t ttl, notes, packet_type;
    uint8_t tunnel; /* TUNNEL_: the outermost, where NOTE_TUNNEL */
    uint8_t unused[2];
} Record;

_Static_assert(sizeof(Frame) == 32 && sizeof(Head) == 64 && sizeof(Record) == 112, "layout");
