/* Which of up to 64 paths each frame may belong to. dispatch.py owns the memory.
 *
 * This only spares work: a frame goes to every path whose parser might want it, and the parser
 * decides. Whatever is not plain IP goes to all.
 */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "select.h"

enum { PATHS = 64, CACHE_BITS = 12, QUEUE_BYTES = 1 << 18, QUEUE_FRAMES = 4096, MARKER_PREFIX = 13 };

/* One path's `src` and `dst` are runs of the table of prefixes. */
typedef struct {
    uint32_t src, src_count, dst, dst_count;
    uint8_t marker_prefix[16];
} Path;

typedef struct {
    uint64_t key[4], paths, version; /* version 0: unused */
} Known;

typedef struct {
    const Path *paths;
    const Prefix *prefixes;
    Known *cache;
    size_t count;
    uint64_t all, greedy; /* greedy paths open tunnels, so any frame may hold their packets */
    uint64_t masks[2][4]; /* by IP version: the address bits that some prefix looks at */
    uint64_t urgent;      /* paths that must read now, as when a frame may be their marker */
    uint32_t control_port;
} Table;

static uint64_t match_all(const Table *t, const uint64_t key[4], uint32_t version) {
    uint64_t found = 0;
    for (size_t i = 0; i < t->count; i++) {
        const Path *path = &t->paths[i];
        if (within(t->prefixes + path->src, path->src_count, key[0], key[1], version) &&
            within(t->prefixes + path->dst, path->dst_count, key[2], key[3], version))
            found |= 1ull << i;
    }
    return found;
}

HOT uint64_t by_address(Table *t, uint64_t a, uint64_t b, uint64_t c, uint64_t d, const bool six) {
    const uint64_t *mask = t->masks[six], version = six ? 6 : 4;
    const uint64_t key[4] = {a & mask[0], b & mask[1], c & mask[2], d & mask[3]};
    Known *known = &t->cache[mix_flow(key[0], key[1], key[2], key[3], 0, six) >> (64 - CACHE_BITS)];
    const uint64_t *held = known->key;
    if (UNLIKELY((known->version ^ version) | (held[0] ^ key[0]) | (held[1] ^ key[1]) | (held[2] ^ key[2]) | (held[3] ^ key[3])))
        *known = (Known){{key[0], key[1], key[2], key[3]}, match_all(t, key, version), version};
    return known->paths;
}

COLD uint64_t by_marker(Table *t, const uint8_t *message) {
    uint64_t found = 0;
    for (size_t i = 0; i < t->count; i++)
        if (!memcmp(t->paths[i].marker_prefix, message, MARKER_PREFIX)) found |= 1ull << i;
    t->urgent |= found;
    return found;
}

HOT uint64_t paths_of(Table *t, const uint8_t *at, const Frame *frame) {
    enum { IP4 = 0x0800, IP6 = 0x86dd, ARP = 0x0806, VLAN = 0x8100, SHORTEST = 14 + 4 + 20 };
    if (UNLIKELY(frame->link != LINK_ETHERNET || frame->captured < SHORTEST)) return t->urgent = t->all;
    uint32_t type = be16(at + 12), start = 14, size, proto;
    if (type == VLAN) type = be16(at + 16), start += 4;
    const uint8_t *ip = at + start;
    const uint32_t room = frame->captured - start, length = frame->length - start;
    uint64_t found;
    if (type == IP4 && ip[0] == 0x45 && be16(ip + 2) >= 20 && be16(ip + 2) <= length) {
        found = by_address(t, (uint32_t)word(ip + 12), 0, word(ip + 12) >> 32, 0, false);
        size = 20, proto = ip[9];
    } else if (type == IP6 && room >= 40 && ip[0] >> 4 == 6 && be16(ip + 4) && 40 + be16(ip + 4) <= length &&
               (ip[6] == TCP || ip[6] == UDP || ip[6] == ICMP6)) {
        found = by_address(t, word(ip + 8), word(ip + 16), word(ip + 24), word(ip + 32), true);
        size = 40, proto = ip[6];
    } else {
        return type == ARP ? 0 : (t->urgent = t->all);
    }
    if (proto == UDP && room >= size + 8 + MARKER_PREFIX && UNLIKELY(be16(ip + size + 2) == t->control_port))
        found |= by_marker(t, ip + size + 8);
    return found | t->greedy;
}

typedef struct {
    uint32_t frames, bytes;
} Fill;

enum { LINE = 64, AHEAD = 16 };

/* A small frame often lies across two cache lines. */
HOT void fetch_ahead(const uint8_t *data, const Frame *frames, size_t at, size_t count) {
    if (at + AHEAD >= count) return;
    __builtin_prefetch(data + frames[at + AHEAD].offset);
    __builtin_prefetch((const void *)((uintptr_t)data + frames[at + AHEAD].offset + LINE - 1));
}

static bool fits(const Fill *fill, uint64_t frames, uint64_t bytes) {
    return fill->frames + frames <= QUEUE_FRAMES && fill->bytes + bytes <= QUEUE_BYTES;
}

/* Gives the paths whose frames stay where they are, since they are too many. The frames of the
 * others join their queues. A queue that as many again would overflow becomes urgent. */
static uint64_t sort_frames(Table *t, const uint8_t *data, const Frame *frames, size_t count, uint64_t *paths,
                            Fill *fills, uint8_t *queues, Frame *indexes) {
    uint64_t bytes[PATHS] = {0}, counts[PATHS] = {0}, any = 0, many = 0;
    for (size_t i = 0; i < count; i++) {
        fetch_ahead(data, frames, i, count);
        any |= paths[i] = paths_of(t, data + frames[i].offset, &frames[i]);
        for (uint64_t left = paths[i]; left; left &= left - 1)
            bytes[__builtin_ctzll(left)] += frames[i].captured, counts[__builtin_ctzll(left)]++;
    }
    t->urgent |= t->greedy & any;
    for (size_t p = 0; p < t->count; p++) {
        if (!fits(fills + p, counts[p], bytes[p])) many |= 1ull << p;
        if (!fits(fills + p, 2 * counts[p], 2 * bytes[p])) t->urgent |= 1ull << p;
    }
    for (size_t i = 0; i < count && any & ~many; i++) {
        fetch_ahead(data, frames, i, count);
        for (uint64_t left = paths[i] & ~many; left; left &= left - 1) {
            const size_t p = __builtin_ctzll(left);
            Frame *copy = &indexes[p * QUEUE_FRAMES + fills[p].frames++];
            const size_t offset = p * QUEUE_BYTES + fills[p].bytes;
            *copy = frames[i], copy->offset = offset;
            fills[p].bytes += frames[i].captured;
            __builtin_prefetch((const void *)((uintptr_t)copy + 4 * LINE), 1);
            __builtin_prefetch((const void *)((uintptr_t)queues + offset + 8 * LINE), 1);
            memcpy(queues + offset, data + frames[i].offset, frames[i].captured);
        }
    }
    return many;
}

static bool prepare(Table *t, size_t prefixes) {
    for (const Path *path = t->paths; path < t->paths + t->count; path++) {
        if ((size_t)path->src + path->src_count > prefixes || (size_t)path->dst + path->dst_count > prefixes) return false;
        for (uint32_t i = 0; i < path->src_count + path->dst_count; i++) {
            const bool dst = i >= path->src_count;
            const Prefix *prefix = t->prefixes + (dst ? path->dst + i - path->src_count : path->src + i);
            t->masks[prefix->version == 6][2 * dst] |= prefix->mask[0];
            t->masks[prefix->version == 6][2 * dst + 1] |= prefix->mask[1];
        }
    }
    t->all = t->count == PATHS ? ~0ull : (1ull << t->count) - 1;
    return true;
}

static bool lie_within(const Frame *frames, size_t count, size_t size) {
    for (size_t i = 0; i < count; i++)
        if (frames[i].offset > size || frames[i].captured > size - frames[i].offset) return false;
    return true;
}

static PyObject *sort(PyObject *module, PyObject *args) {
    enum { PATH_TABLE, PREFIXES, CACHE, FILLS, QUEUES, INDEXES, DATA, INDEX, OUT, VIEWS };
    Py_buffer v[VIEWS];
    unsigned long long greedy, many;
    unsigned port;
    if (!PyArg_ParseTuple(args, "(y*y*w*w*w*w*KI)y*y*w*", v, v + 1, v + 2, v + 3, v + 4, v + 5, &greedy, &port,
                          v + DATA, v + INDEX, v + OUT))
        return NULL;
    Table t = {.paths = v[PATH_TABLE].buf, .prefixes = v[PREFIXES].buf, .cache = v[CACHE].buf,
               .count = v[PATH_TABLE].len / sizeof(Path), .control_port = port};
    const size_t count = v[INDEX].len / sizeof(Frame);
    PyObject *result = NULL;
    if (t.count <= PATHS && (size_t)v[CACHE].len == sizeof(Known) << CACHE_BITS &&
        (size_t)v[FILLS].len == t.count * sizeof(Fill) && (size_t)v[QUEUES].len == t.count * QUEUE_BYTES &&
        (size_t)v[INDEXES].len == t.count * QUEUE_FRAMES * sizeof(Frame) && (size_t)v[OUT].len == 8 * count &&
        prepare(&t, v[PREFIXES].len / sizeof(Prefix)) && lie_within(v[INDEX].buf, count, v[DATA].len)) {
        t.greedy = greedy & t.all;
        Py_BEGIN_ALLOW_THREADS
        many = sort_frames(&t, v[DATA].buf, v[INDEX].buf, count, v[OUT].buf, v[FILLS].buf, v[QUEUES].buf, v[INDEXES].buf);
        Py_END_ALLOW_THREADS
        result = Py_BuildValue("KK", (unsigned long long)t.urgent, many);
    } else {
        PyErr_SetString(PyExc_ValueError, "the arrays do not fit each other");
    }
    for (int i = 0; i < VIEWS; i++) PyBuffer_Release(v + i);
    return result;
}

static PyMethodDef methods[] = {{"sort", sort, METH_VARARGS, NULL}, {0}};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_dispatch", .m_size = -1, .m_methods = methods};

PyMODINIT_FUNC PyInit__dispatch(void) {
    PyObject *module = PyModule_Create(&definition);
    if (module && (PyModule_AddIntConstant(module, "PATHS", PATHS) ||
                   PyModule_AddIntConstant(module, "CACHE_BYTES", sizeof(Known) << CACHE_BITS) ||
                   PyModule_AddIntConstant(module, "QUEUE_BYTES", QUEUE_BYTES) ||
                   PyModule_AddIntConstant(module, "QUEUE_FRAMES", QUEUE_FRAMES)))
        Py_CLEAR(module);
    return module;
}
