/* Follows a frame up the machine's stack of devices, as the kernel will, or as it came down.
 * router_agent/stack/table.py makes the table.
 *
 * A capture sees a frame before the kernel finds that no interface has its tag or its address, or
 * that it does not speak MPLS or PPPoE there. Identities leave all of these out, so a neighbour
 * could add one and have the loss put down to this router. Such frames are passed over.
 */
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "layout.h"

enum { CAPTURED = 1, LINK = 2, STANDBY = 4, SWITCH_PORT = 8, MPLS = 16, UNKNOWN = 32 };
enum { PACKET_FLOODED = 8, MOST_TAGS = 8 /* Linux's VLAN_MAX_DEPTH */, MOST_LAYERS = 16, VLAN_ID = 0xfff };
#define BY_TAG (1ull << 48)

typedef struct {
    uint32_t index, master;
    uint32_t untagged; /* on a bridge's port: the tag that frames without one are given */
    uint16_t listed, flags;
} Layer;

typedef struct {
    uint64_t key;
    uint32_t from, to;
} Step;

typedef struct {
    const char *layers, *steps;
    Py_ssize_t layers_size, steps_size;
    int pppoe, only_listed;
} Table;

/* What the stack goes by. Tags are an EtherType << 16 | an id, the outermost first. */
typedef struct {
    uint64_t mac; /* the destination, or of a leaving frame the source */
    uint32_t device, type, tag_count, tags[MOST_TAGS + 1];
    uint32_t payload; /* where it starts in the frame */
    uint8_t packet_type;
    bool ethernet;
} Heading;

typedef struct {
    uint32_t bridge, bridge_port; /* 0 unless the frame passes a bridge */
    uint16_t listed;              /* the number of its listed interface, or 0 */
    bool captured, link;
    bool ours;    /* its MAC address is this machine's */
    bool standby; /* it came by a device whose frames are discarded */
    bool tagged;  /* no device takes its tag */
    bool mpls;
} Route;

static int compare_layers(const void *index, const void *layer) {
    uint32_t a = *(const uint32_t *)index, b;
    memcpy(&b, layer, sizeof b);
    return (a > b) - (a < b);
}

static int compare_steps(const void *wanted, const void *step) {
    Step a = *(const Step *)wanted, b;
    memcpy(&b, step, sizeof b);
    return a.from != b.from ? (a.from > b.from) - (a.from < b.from) : (a.key > b.key) - (a.key < b.key);
}

/* A device that came and went between two looks is taken for a plain one. */
static Layer layer_of(const Table *table, uint32_t index) {
    Layer layer = {.index = index, .flags = table->only_listed ? 0 : CAPTURED | UNKNOWN};
    const void *found = bsearch(&index, table->layers, table->layers_size / sizeof layer, sizeof layer, compare_layers);
    if (found) memcpy(&layer, found, sizeof layer);
    return layer;
}

static uint32_t step_from(const Table *table, uint32_t index, uint64_t key) {
    Step step = {key, index, 0};
    const void *found = bsearch(&step, table->steps, table->steps_size / sizeof step, sizeof step, compare_steps);
    if (found) memcpy(&step, found, sizeof step);
    return step.to;
}

/* A tag with id 0 only gives a priority. */
static void add_tag(Heading *heading, uint32_t type, uint32_t control) {
    if (control & VLAN_ID) heading->tags[heading->tag_count++] = type << 16 | (control & VLAN_ID);
}

static void read_heading(Heading *heading, const struct tpacket3_hdr *header, const uint8_t *frame, size_t size) {
    uint32_t at = 2 * ETH_ALEN, depth = 0;
    heading->mac = heading->type = heading->tag_count = heading->payload = 0;
    if (size < ETH_HLEN) return;
    memcpy(&heading->mac, frame + (heading->packet_type == PACKET_OUTGOING ? ETH_ALEN : 0), ETH_ALEN);
    if (header->tp_status & TP_STATUS_VLAN_VALID) /* the outer tag is no longer in the frame */
        depth++, add_tag(heading, header->hv1.tp_vlan_tpid, header->hv1.tp_vlan_tci);
    for (;; at += 4) {
        heading->type = frame[at] << 8 | frame[at + 1];
        if ((heading->type != ETH_P_8021Q && heading->type != ETH_P_8021AD) || at + 6 > size || ++depth > MOST_TAGS) break;
        add_tag(heading, heading->type, frame[at + 2] << 8 | frame[at + 3]);
    }
    heading->payload = at + 2;
}

/* The frame belongs to the nearest link, or failing that the nearest edge. Below any bridge, a VLAN
   or macvlan that is a link of its own takes its frames from its parent. */
static Route follow(const Table *table, const Heading *heading) {
    Route route = {.ours = heading->packet_type != PACKET_OTHERHOST && heading->packet_type != PACKET_OUTGOING};
    uint32_t index = heading->device, taken = 0, implied = 0;
    bool branched = false;
    for (int depth = 0; index && depth < MOST_LAYERS; depth++) {
        const Layer layer = layer_of(table, index);
        const bool link = layer.flags & LINK, closer = branched && !route.bridge;
        if (!depth) route.captured = layer.flags & CAPTURED;
        if (layer.flags & UNKNOWN) route.ours |= heading->packet_type == PACKET_OUTGOING;
        if (layer.listed && (!route.listed || link > route.link || (closer && link == route.link)))
            route.listed = layer.listed, route.link = link;
        route.mpls |= !!(layer.flags & MPLS);
        const uint32_t tag = taken < heading->tag_count ? heading->tags[taken] : implied;
        const uint32_t vlan = tag ? step_from(table, index, BY_TAG | tag) : 0;
        const uint32_t owner = step_from(table, index, heading->mac);
        route.ours |= !!owner;
        branched = vlan || (owner && owner != index);
        if (vlan) taken += !implied, implied = 0;
        if (!branched && layer.master) {
            route.standby |= !!(layer.flags & STANDBY);
            if (layer.flags & SWITCH_PORT) {
                if (!route.bridge) route.bridge = layer.master, route.bridge_port = index;
                route.ours = false, implied = taken < heading->tag_count ? 0 : layer.untagged;
            }
        }
        index = vlan ? vlan : branched ? owner : layer.master;
    }
    route.tagged = taken < heading->tag_count;
    return route;
}

/* Whether the kernel will find no IP packet in an arriving frame where the parser might. */
static bool is_undeliverable(const Route *route, uint32_t type, bool pppoe) {
    if (route->bridge) return false; /* which hands frames on whole */
    if (route->tagged) return true;
    if (type == ETH_P_MPLS_UC) return !route->mpls;
    if (type == ETH_P_PPP_SES) return !pppoe;
    return type <= ETH_DATA_LEN || type == ETH_P_MPLS_MC || type == ETH_P_TEB || type == ETH_P_QINQ1 ||
           type == ETH_P_QINQ2 || type == ETH_P_8021Q || type == ETH_P_8021AD;
}

/* Whether this machine routes or switches the frame, and shows it here and nowhere else. */
static bool is_handled(const Route *route, const Heading *heading) {
    const bool leaving = heading->packet_type == PACKET_OUTGOING;
    if (!route->captured || (route->standby && !leaving)) return false;
    if (route->bridge && !route->ours) return true;
    if (heading->type == ETH_P_PPP_SES) return false; /* its packet shows on the PPP device */
    if (!route->ours && (heading->ethernet || !leaving)) return false;
    if (leaving) return route->bridge || !route->tagged; /* else of a VLAN in another namespace */
    return !is_undeliverable(route, heading->type, false);
}

/* Most frames are like one just before. */
enum { ROUTE_BITS = 6 };
typedef struct {
    uint64_t who, where;
    Route route;
} KnownRoute;

static Route route_of(const Table *table, KnownRoute *cache, const Heading *heading) {
    if (heading->tag_count > 1) return follow(table, heading);
    const uint64_t who = heading->mac | (uint64_t)heading->packet_type << 48 | 1ull << 63;
    const uint64_t where = (uint64_t)heading->device << 32 | (heading->tag_count ? heading->tags[0] : 0);
    KnownRoute *known = &cache[(who + where + heading->device) * 0x9E3779B97F4A7C15ull >> (64 - ROUTE_BITS)];
    if (known->who != who || known->where != where) *known = (KnownRoute){who, where, follow(table, heading)};
    return known->route;
}

/* A bridge sends a frame for an unknown address out by every port. The copies are alike but for
   their tags, and queues may hold them apart for a while. */
enum { SENT_BITS = 14, COMPARED_BYTES = 96, COPY_NANOSECONDS = 1000000000 };
typedef struct {
    int64_t time;
    uint32_t hash;
    uint32_t port;    /* by which its first copy left, or 0 */
    uint32_t waiting; /* how often it has arrived and not left: a guest may hand it back unchanged */
} Sent;

static Sent *remember(Sent *sent, const Route *route, const Heading *heading, const uint8_t *at, const Frame *frame) {
    const size_t size = frame->captured - heading->payload;
    const int64_t time = frame->time;
    uint64_t words[1 + COMPARED_BYTES / 8] = {0}, hash = route->bridge ^ (uint64_t)(frame->length - heading->payload) << 32;
    memcpy(words, at, ETH_ALEN);
    memcpy(words + 1, at + heading->payload, size < COMPARED_BYTES ? size : COMPARED_BYTES);
    for (size_t i = 0; i < sizeof words / 8; i++) hash = (hash ^ words[i]) * 0x9E3779B97F4A7C15ull, hash ^= hash >> 29;
    Sent *known = &sent[hash >> (64 - SENT_BITS)];
    if (known->hash != (uint32_t)hash || time - known->time > COPY_NANOSECONDS) *known = (Sent){.hash = hash};
    known->time = time;
    return known;
}

static bool is_further_copy(Sent *known, uint32_t port) {
    if (!known->waiting && known->port && known->port != port) return true;
    known->waiting -= !!known->waiting, known->port = port;
    return false;
}
