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

enum { LINKTYPE_ETHERNET = 1, GSO_UDP_L4 = 5, GSO_KIND = 0x1f };

/* No frame takes less room in a block than its own two headers. */
#define LEAST_FRAME TPACKET3_HDRLEN
#define ADDRESS_AT TPACKET_ALIGN(sizeof(struct tpacket3_hdr))

/* What the kernel takes off this interface's frames. encapsulations.py describes it. */
#define ANYTHING 0xffffffffu
typedef struct {
    uint32_t start;
    const char *vlans;
    Py_ssize_t vlans_size;
    int mpls, pppoe;
} Accepted;

typedef struct {
    uint8_t *ring;
    size_t block_size;
    Frame *index;
    size_t count, spoilt;
    int64_t clock_offset, floor, ceiling;
    Accepted accepted;
    int64_t clock_step;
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

static int compare_vlans(const void *a, const void *b) {
    uint32_t x[2], y[2];
    memcpy(x, a, sizeof x), memcpy(y, b, sizeof y);
    int part = x[0] == y[0];
    return (x[part] > y[part]) - (x[part] < y[part]);
}

/* The interface that gets a frame with this tag, or 0. A tag with id 0 only gives a priority. */
static uint32_t follow_tag(const Accepted *accepted, uint32_t interface, uint32_t type, uint32_t control) {
    uint32_t row[3] = {interface, type << 16 | (control & 0xfff), control & 0xfff ? 0 : interface};
    const void *found = bsearch(row, accepted->vlans, accepted->vlans_size / sizeof row, sizeof row, compare_vlans);
    if (found) memcpy(row, found, sizeof row);
    return row[2];
}

/* Whether the kernel will find no IP packet in a frame where the parser might. */
static int is_undeliverable(const Accepted *accepted, const struct tpacket3_hdr *header, const uint8_t *at,
                            const uint8_t *end) {
    enum { MOST_TAGS = 8 }; /* Linux's VLAN_MAX_DEPTH */
    uint32_t interface = accepted->start, tags = 0;
    if (header->tp_status & TP_STATUS_VLAN_VALID) /* the outer tag is no longer in the frame */
        tags++, interface = follow_tag(accepted, interface, header->hv1.tp_vlan_tpid, header->hv1.tp_vlan_tci);
    for (at += 2 * ETH_ALEN; interface && interface != ANYTHING && at + 4 <= end; at += 4) {
        uint32_t type = at[0] << 8 | at[1];
        if (type == ETH_P_IP || type == ETH_P_IPV6) return 0;
        if (type == ETH_P_MPLS_UC) return !accepted->mpls;
        if (type == ETH_P_PPP_SES) return !accepted->pppoe;
        if (type != ETH_P_8021Q && type != ETH_P_8021AD)
            return type <= ETH_DATA_LEN || type == ETH_P_MPLS_MC || type == ETH_P_TEB || type == ETH_P_QINQ1 ||
                   type == ETH_P_QINQ2;
        interface = ++tags > MOST_TAGS ? 0 : follow_tag(accepted, interface, type, at[2] << 8 | at[3]);
    }
    return !interface;
}

/* False for a frame that the block cut short, or a slot that the kernel took and left unfilled. */
static int index_frame(Walk *walk, uint8_t *at, size_t room) {
    const struct tpacket3_hdr *header = (const struct tpacket3_hdr *)at;
    const struct sockaddr_ll *address = (const struct sockaddr_ll *)(at + ADDRESS_AT);
    size_t start = header->tp_mac, end = start + header->tp_snaplen;
    if (start < LEAST_FRAME + sizeof(struct virtio_net_hdr) || end > room) return 0;
    if (header->tp_snaplen != header->tp_len) return 0;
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
    if (walk->accepted.start != ANYTHING && is_undeliverable(&walk->accepted, header, at + start, at + end)) return 1;
    frame.offset = at + start - walk->ring;
    frame.captured = frame.length = end - start;
    frame.time = steady_time(walk, header);
    walk->index[walk->count++] = frame;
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
    Py_buffer ring, index;
    Py_ssize_t size, first, most, blocks = 0;
    long long offset, floor, ceiling, step = 0;
    Accepted accepted = {ANYTHING, NULL, 0, 0, 0};
    if (!PyArg_ParseTuple(args, "w*nnnw*LLL|(Iy#pp)L", &ring, &size, &first, &most, &index, &offset,
                          &floor, &ceiling, &accepted.start, &accepted.vlans, &accepted.vlans_size,
                          &accepted.mpls, &accepted.pppoe, &step))
        return NULL;
    PyObject *result = NULL;
    if (check_blocks(&ring, size, first, most)) {
        Walk walk = {ring.buf, size, index.buf, 0, 0, offset, floor, ceiling, accepted, step};
        size_t capacity = index.len / sizeof(Frame);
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
    return result;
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
    {"ready", count_ready, METH_VARARGS, NULL},
    {"release", release_blocks, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_ring",
                                        .m_methods = methods};

PyMODINIT_FUNC PyInit__ring(void) { return PyModuleDef_Init(&definition); }
