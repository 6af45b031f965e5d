/* Turns the blocks of a TPACKET_V3 ring into the frame index that the packet kernel reads. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <linux/if_arp.h>
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <linux/virtio_net.h>
#include <stdlib.h>
#include <string.h>

#include "layout.h"
#include "stack.h"

enum { LINKTYPE_ETHERNET = 1, GSO_UDP_L4 = 5, GSO_KIND = 0x1f };

/* No frame takes less room in a block than its own two headers. */
#define LEAST_FRAME TPACKET3_HDRLEN
#define ADDRESS_AT TPACKET_ALIGN(sizeof(struct tpacket3_hdr))

typedef struct {
    uint8_t *ring;
    size_t block_size;
    Frame *index;
    size_t count, spoilt;
    int64_t clock_offset, floor, ceiling;
    int64_t clock_step;
    Table table;      /* empty where every frame counts */
    uint16_t *listed; /* these two only for a whole machine */
    Sent *sent;
    KnownRoute routes[1 << ROUTE_BITS];
} Walk;

static struct tpacket_hdr_v1 *block_header(uint8_t *block) {
    return &((struct tpacket_block_desc *)block)->hdr.bh1;
}

/* False where the kernel gave up on the frame: it writes the size before it finds no such kind. */
static int read_offload(const uint8_t *mac, Frame *frame) {
    struct virtio_net_hdr header;
    memcpy(&header, mac - sizeof header, sizeof header);
    int kind = header.gso_type & GSO_KIND;
    if (kind == VIRTIO_NET_HDR_GSO_TCPV4 || kind == VIRTIO_NET_HDR_GSO_TCPV6)
        frame->offload = OFFLOAD_TCP;
    else if (kind == GSO_UDP_L4)
        frame->offload = OFFLOAD_UDP;
    frame->segment = frame->offload ? header.gso_size : 0;
    return kind || !header.gso_size;
}

static int64_t out_of_bounds_by(const Walk *walk, int64_t time) {
    return time < walk->floor ? walk->floor - time : time > walk->ceiling ? time - walk->ceiling : 0;
}

/* Ring stamps are wall-clock time. Just after that clock has stepped, a frame may have been stamped
   on either side of the step, and the bounds tell which. */
static int64_t steady_time(Walk *walk, const struct tpacket3_hdr *header) {
    int64_t time = header->tp_sec * 1000000000LL + header->tp_nsec - walk->clock_offset;
    if (walk->clock_step && out_of_bounds_by(walk, time + walk->clock_step) < out_of_bounds_by(walk, time))
        time += walk->clock_step;
    if (time > walk->ceiling) time = walk->ceiling;
    if (time > walk->floor) walk->floor = time;
    return walk->floor;
}

/* For a whole machine: whether the frame counts. If so, notes whose it is and what becomes of it. */
static bool place_frame(Walk *walk, const Route *route, const Heading *heading, const uint8_t *at, Frame *frame) {
    const bool leaving = frame->packet_type == PACKET_OUTGOING;
    if (!is_handled(route, heading) || (walk->table.only_listed && !route->listed)) return false;
    if (frame->captured >= ETH_HLEN && !(at[0] & 1)) {
        Sent *known = route->bridge ? remember(walk->sent, route, heading, at, frame) : NULL;
        if (!leaving) {
            frame->packet_type = route->ours ? PACKET_HOST : PACKET_OTHERHOST;
            if (known) known->waiting++;
        } else if (known && is_further_copy(known, route->bridge_port)) {
            if (!route->link) return false;
            frame->packet_type = PACKET_FLOODED;
        }
    }
    frame->interface = heading->device;
    walk->listed[walk->count] = 2 * route->listed + leaving;
    return true;
}

static bool counts(Walk *walk, const struct tpacket3_hdr *header, const struct sockaddr_ll *address, Frame *frame) {
    if (!walk->table.layers_size) return true;
    const uint8_t *at = walk->ring + frame->offset;
    Heading heading;
    heading.device = address->sll_ifindex, heading.packet_type = frame->packet_type;
    heading.ethernet = address->sll_hatype == ARPHRD_ETHER;
    read_heading(&heading, header, at, frame->captured);
    const Route route = route_of(&walk->table, walk->routes, &heading);
    if (walk->listed) return place_frame(walk, &route, &heading, at, frame);
    return !is_undeliverable(&route, heading.type, walk->table.pppoe);
}

/* False for a frame that the block cut short, or a slot that the kernel took and left unfilled. */
static int index_frame(Walk *walk, uint8_t *at, size_t room) {
    const struct tpacket3_hdr *header = (const struct tpacket3_hdr *)at;
    const struct sockaddr_ll *address = (const struct sockaddr_ll *)(at + ADDRESS_AT);
    size_t start = header->tp_mac, end = start + header->tp_snaplen;
    if (start < LEAST_FRAME + sizeof(struct virtio_net_hdr) || end > room) return 0;
    /* A filter that keeps only headers cuts far shorter than a block does. */
    if (header->tp_snaplen != header->tp_len && (header->tp_snaplen > header->tp_len || end > walk->block_size / 2)) return 0;
    Frame frame = {.link = LINKTYPE_ETHERNET, .packet_type = address->sll_pkttype};
    if (!read_offload(at + start, &frame)) return 0;
    if (address->sll_hatype != ARPHRD_ETHER && address->sll_hatype != ARPHRD_LOOPBACK) {
        /* Whatever header this link has, or none, gives way to a blank Ethernet one. The kernel
           leaves at least 16 bytes free in front of the network header. */
        if (header->tp_net < LEAST_FRAME + ETH_HLEN || header->tp_net > end) return 0;
        start = header->tp_net - ETH_HLEN;
        memset(at + start, 0, 2 * ETH_ALEN);
        /* Only the loopback interface's address is zero, and only a group's is odd. */
        at[start] = 2 | (frame.packet_type == PACKET_BROADCAST || frame.packet_type == PACKET_MULTICAST);
        memcpy(at + start + 2 * ETH_ALEN, &address->sll_protocol, 2);
    }
    frame.offset = at + start - walk->ring;
    frame.captured = end - start;
    frame.length = frame.captured + (header->tp_len - header->tp_snaplen);
    frame.time = steady_time(walk, header);
    if (counts(walk, header, address, &frame)) walk->index[walk->count++] = frame;
    return 1;
}

static void index_block(Walk *walk, uint8_t *block) {
    const struct tpacket_hdr_v1 *header = block_header(block);
    size_t at = header->offset_to_first_pkt, step = LEAST_FRAME;
    for (uint32_t left = header->num_pkts; left; left--, at += step) {
        if (step < LEAST_FRAME || at % 8 || at + LEAST_FRAME > walk->block_size) {
            walk->spoilt += left;
            return;
        }
        step = ((const struct tpacket3_hdr *)(block + at))->tp_next_offset;
        /* Each header is a cache miss, and frames of one size often come in runs. */
        __builtin_prefetch(block + at + 12 * step);
        __builtin_prefetch(block + at + 12 * step + 64);
        walk->spoilt += !index_frame(walk, block + at, walk->block_size - at);
    }
}

static int check_blocks(const Py_buffer *ring, Py_ssize_t size, Py_ssize_t first, Py_ssize_t n) {
    if (size >= 4096 && size % 4096 == 0 && (uintptr_t)ring->buf % 8 == 0 && first >= 0 &&
        first < ring->len / size && n >= 0 && n <= ring->len / size)
        return 1;
    PyErr_SetString(PyExc_ValueError, "the blocks lie outside the ring");
    return 0;
}

static PyObject *walk_blocks(PyObject *module, PyObject *args) {
    Py_buffer ring, index, listed = {0}, sent = {0};
    Py_ssize_t size, first, most, blocks = 0;
    long long offset, floor, ceiling, step = 0;
    Table table = {0};
    if (!PyArg_ParseTuple(args, "w*nnnw*LLL|L(y#y#pp)w*w*", &ring, &size, &first, &most, &index, &offset,
                          &floor, &ceiling, &step, &table.layers, &table.layers_size, &table.steps,
                          &table.steps_size, &table.pppoe, &table.only_listed, &listed, &sent))
        return NULL;
    PyObject *result = NULL;
    const size_t capacity = index.len / sizeof(Frame);
    if (listed.buf && ((size_t)listed.len != 2 * capacity || sent.len != sizeof(Sent) << SENT_BITS)) {
        PyErr_SetString(PyExc_ValueError, "the arrays do not fit each other");
    } else if (check_blocks(&ring, size, first, most)) {
        Walk walk = {ring.buf, size, index.buf, 0, 0, offset, floor, ceiling, step, table, listed.buf, sent.buf, {{0}}};
        int empty = 0;
        Py_BEGIN_ALLOW_THREADS
        for (; blocks < most && walk.count + size / LEAST_FRAME <= capacity; blocks++) {
            uint8_t *block = walk.ring + (first + blocks) % (ring.len / size) * size;
            struct tpacket_hdr_v1 *header = block_header(block);
            if (!(__atomic_load_n(&header->block_status, __ATOMIC_ACQUIRE) & TP_STATUS_USER)) {
                empty = !__atomic_load_n(&header->num_pkts, __ATOMIC_RELAXED);
                break;
            }
            index_block(&walk, block);
        }
        Py_END_ALLOW_THREADS
        result = Py_BuildValue("nnnLN", blocks, (Py_ssize_t)walk.count, (Py_ssize_t)walk.spoilt,
                               (long long)walk.floor, PyBool_FromLong(empty));
    }
    PyBuffer_Release(&ring);
    PyBuffer_Release(&index);
    PyBuffer_Release(&listed);
    PyBuffer_Release(&sent);
    return result;
}

static PyObject *copy_frames(PyObject *module, PyObject *args) {
    Py_buffer data, index;
    Py_ssize_t base, size = 0;
    if (!PyArg_ParseTuple(args, "y*w*n", &data, &index, &base)) return NULL;
    Frame *frames = index.buf, *end = frames + index.len / sizeof(Frame), *frame = frames;
    for (; frame < end && frame->offset <= (size_t)data.len && frame->captured <= data.len - frame->offset; frame++)
        size += frame->captured;
    if (frame < end) PyErr_SetString(PyExc_ValueError, "a frame lies outside the data");
    PyObject *copy = frame < end ? NULL : PyBytes_FromStringAndSize(NULL, size);
    for (frame = frames, size = 0; copy && frame < end; size += frame++->captured) {
        memcpy(PyBytes_AsString(copy) + size, (char *)data.buf + frame->offset, frame->captured);
        frame->offset = base + size;
    }
    PyBuffer_Release(&data);
    PyBuffer_Release(&index);
    return copy;
}

static PyObject *count_ready(PyObject *module, PyObject *args) {
    Py_buffer ring;
    Py_ssize_t size, first, most, ready = 0;
    if (!PyArg_ParseTuple(args, "y*nnn", &ring, &size, &first, &most)) return NULL;
    int sound = check_blocks(&ring, size, first, most);
    for (; sound && ready < most; ready++) {
        uint8_t *block = (uint8_t *)ring.buf + (first + ready) % (ring.len / size) * size;
        if (!(__atomic_load_n(&block_header(block)->block_status, __ATOMIC_RELAXED) & TP_STATUS_USER)) break;
    }
    PyBuffer_Release(&ring);
    return sound ? PyLong_FromSsize_t(ready) : NULL;
}

static PyObject *release_blocks(PyObject *module, PyObject *args) {
    Py_buffer ring;
    Py_ssize_t size, first, blocks;
    if (!PyArg_ParseTuple(args, "w*nnn", &ring, &size, &first, &blocks)) return NULL;
    int sound = check_blocks(&ring, size, first, blocks);
    for (Py_ssize_t n = 0; sound && n < blocks; n++) {
        struct tpacket_hdr_v1 *header =
            block_header((uint8_t *)ring.buf + (first + n) % (ring.len / size) * size);
        header->num_pkts = 0; /* so that a block not yet opened again reads as empty */
        __atomic_store_n(&header->block_status, TP_STATUS_KERNEL, __ATOMIC_RELEASE);
    }
    PyBuffer_Release(&ring);
    return sound ? Py_NewRef(Py_None) : NULL;
}

static PyMethodDef methods[] = {
    {"walk", walk_blocks, METH_VARARGS, NULL},
    {"copy", copy_frames, METH_VARARGS, NULL},
    {"ready", count_ready, METH_VARARGS, NULL},
    {"release", release_blocks, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_ring",
                                        .m_methods = methods};

PyMODINIT_FUNC PyInit__ring(void) {
    PyObject *module = PyModule_Create(&definition);
    if (module && PyModule_AddIntConstant(module, "SENT_BYTES", sizeof(Sent) << SENT_BITS)) Py_CLEAR(module);
    return module;
}
