/* Per-flow packet and byte counts. meter.py owns the memory and decides when it grows.
 *
 * A packet touches one cache line: a bucket with four flow ids and their running counts. The
 * flows themselves, with their names and settled totals, lie in order of arrival in another array.
 */
#include <Python.h>
#include <string.h>

#include "layout.h"
#include "wide.h"

enum { WAYS = 4, KEY_BYTES = 38, BLOCK = 1024, AHEAD = 24, PACKET_BITS = 24 };
enum { CACHED_BUCKETS = 1024 }; /* so few stay in the cache, and fetching ahead only costs */

/* A running count is bytes << PACKET_BITS | packets, and is settled before either overflows. */
#define NEARLY_FULL (1ULL << 63 | 1ULL << (PACKET_BITS - 1))

typedef struct {
    uint64_t id[WAYS]; /* 0 is a free way; ways fill in order */
    uint64_t running[WAYS];
} Bucket;

typedef struct {
    uint8_t key[KEY_BYTES], ttl, ip_flags; /* the last two are its first packet's */
    uint64_t id, packets, bytes;
} Flow;

typedef struct {
    Bucket *buckets;
    uint32_t *flow_of; /* for each way of each bucket */
    Flow *flows;
    size_t bucket_count, room, count;
    uint64_t multiplier; /* secret, so that nobody can aim flows at one bucket */
    Py_buffer views[3];
} Meter;

static void close_meter(Meter *m) {
    for (int i = 0; i < 3; i++) PyBuffer_Release(&m->views[i]);
}

static int open_meter(PyObject *state, Meter *m) {
    Py_ssize_t count;
    unsigned long long multiplier;
    Py_buffer *v = m->views;
    if (!PyArg_ParseTuple(state, "w*w*w*Kn", v, v + 1, v + 2, &multiplier, &count)) return 0;
    m->buckets = v[0].buf, m->flow_of = v[1].buf, m->flows = v[2].buf;
    m->bucket_count = v[0].len / sizeof(Bucket), m->room = v[2].len / sizeof(Flow);
    m->count = count, m->multiplier = multiplier | 1;
    size_t ways = m->bucket_count * WAYS;
    if (m->room < ways && m->count <= m->room && ways <= UINT32_MAX &&
        (size_t)v[1].len == ways * sizeof(uint32_t))
        return 1;
    close_meter(m);
    PyErr_SetString(PyExc_ValueError, "the meter's arrays do not fit each other");
    return 0;
}

static inline size_t home(const Meter *m, uint64_t id) {
    return wide_high(wide_product(id * m->multiplier, m->bucket_count));
}

/* The way to try first. Which one a flow has cannot be predicted, so this does not branch. */
static inline size_t likely_way(const Bucket *bucket, uint64_t id) {
    size_t last = bucket->id[3] == id;
    return ((bucket->id[1] == id) | last) + 2 * ((bucket->id[2] == id) | last);
}

/* The way that holds `id`, or else the free one where it belongs. There is always a free way. */
static size_t probe(const Meter *m, uint64_t id) {
    for (size_t b = home(m, id);; b = b + 1 == m->bucket_count ? 0 : b + 1) {
        const uint64_t *held = m->buckets[b].id;
        unsigned fitting = 0;
        for (size_t way = 0; way < WAYS; way++) fitting |= ((held[way] == id) | !held[way]) << way;
        if (fitting) return b * WAYS + __builtin_ctz(fitting);
    }
}

/* The way of a flow, entered if new; SIZE_MAX where there is no room for it. */
static size_t enter(Meter *m, uint64_t id, const void *key, uint8_t ttl, uint8_t ip_flags) {
    size_t at = probe(m, id);
    uint64_t *held = &m->buckets[at / WAYS].id[at % WAYS];
    if (*held) return at;
    if (m->count == m->room) return SIZE_MAX;
    Flow *flow = m->flows + m->count;
    memcpy(flow->key, key, KEY_BYTES);
    flow->ttl = ttl, flow->ip_flags = ip_flags;
    flow->id = id, flow->packets = flow->bytes = 0;
    m->flow_of[at] = m->count++;
    *held = id;
    return at;
}

static void settle_way(Meter *m, size_t at) {
    uint64_t *running = &m->buckets[at / WAYS].running[at % WAYS];
    if (m->flow_of[at] >= m->count) return;
    Flow *flow = &m->flows[m->flow_of[at]];
    flow->packets += *running & ((1 << PACKET_BITS) - 1);
    flow->bytes += *running >> PACKET_BITS;
    *running = 0;
}

/* False where a new flow finds no room. `fixed` is a copy that no store can alias, and so stays in
 * registers. */
static inline int count_one(Meter *m, const Meter *fixed, const Record *record) {
    uint64_t id = record->flow + !record->flow;
    Bucket *bucket = fixed->buckets + home(fixed, id);
    size_t way = likely_way(bucket, id);
    if (__builtin_expect(bucket->id[way] != id, 0)) {
        size_t at = enter(m, id, &record->head, record->ttl, record->head.ip_flags);
        if (at == SIZE_MAX) return 0;
        bucket = fixed->buckets + at / WAYS, way = at % WAYS;
    }
    bucket->running[way] += ((uint64_t)record->length << PACKET_BITS) + 1;
    if (__builtin_expect(bucket->running[way] & NEARLY_FULL, 0))
        settle_way(m, (bucket - fixed->buckets) * WAYS + way);
    return 1;
}

/* Counts up to BLOCK records, and gives how many it got through. */
static size_t count_block(Meter *m, const Record *records, const uint8_t *where, size_t n) {
    const Record *chosen[BLOCK + AHEAD];
    const Meter fixed = *m;
    size_t wanted = 0;
    if (!where && fixed.bucket_count <= CACHED_BUCKETS) {
        while (wanted < n && count_one(m, &fixed, records + wanted)) wanted++;
        return wanted;
    }
    for (size_t i = 0; i < n; i++) chosen[wanted] = records + i, wanted += !where || where[i];
    for (size_t i = 0; i < AHEAD; i++) chosen[wanted + i] = records;
    for (size_t i = 0; i < AHEAD; i++)
        __builtin_prefetch(fixed.buckets + home(&fixed, chosen[i]->flow), 1);
    for (size_t i = 0; i < wanted; i++) {
        __builtin_prefetch(fixed.buckets + home(&fixed, chosen[i + AHEAD]->flow), 1);
        if (!count_one(m, &fixed, chosen[i])) return chosen[i] - records;
    }
    return n;
}

/* Gathering the ways in use first spares a mispredicted branch and a cache miss on each. */
static void settle_all(Meter *m) {
    size_t total = m->bucket_count * WAYS;
    for (size_t start = 0; start < total; start += BLOCK) {
        uint32_t used[BLOCK];
        size_t n = 0, end = start + BLOCK < total ? start + BLOCK : total;
        for (size_t at = start; at < end; at++) {
            used[n] = at;
            n += m->buckets[at / WAYS].running[at % WAYS] != 0;
        }
        for (size_t i = 0; i < n; i++) __builtin_prefetch(&m->flows[m->flow_of[used[i]]].packets, 1);
        for (size_t i = 0; i < n; i++) settle_way(m, used[i]);
    }
}

static PyObject *count(PyObject *module, PyObject *args) {
    PyObject *state, *result = NULL;
    Py_buffer records, where;
    Meter m;
    if (!PyArg_ParseTuple(args, "O!y*z*", &PyTuple_Type, &state, &records, &where)) return NULL;
    size_t n = records.len / sizeof(Record), done = 0;
    if (records.len % sizeof(Record) || (where.buf && (size_t)where.len != n)) {
        PyErr_SetString(PyExc_ValueError, "expected whole records, and one flag for each");
    } else if (open_meter(state, &m)) {
        Py_BEGIN_ALLOW_THREADS
        while (done < n) {
            size_t size = n - done < BLOCK ? n - done : BLOCK;
            const uint8_t *flags = where.buf ? (uint8_t *)where.buf + done : NULL;
            size_t counted = count_block(&m, (Record *)records.buf + done, flags, size);
            done += counted;
            if (counted < size) break;
        }
        Py_END_ALLOW_THREADS
        close_meter(&m);
        result = Py_BuildValue("nn", (Py_ssize_t)done, (Py_ssize_t)m.count);
    }
    PyBuffer_Release(&records), PyBuffer_Release(&where);
    return result;
}

static PyObject *absorb(PyObject *module, PyObject *args) {
    PyObject *state, *result = NULL;
    Py_buffer view;
    Meter m;
    if (!PyArg_ParseTuple(args, "O!y*", &PyTuple_Type, &state, &view)) return NULL;
    if (open_meter(state, &m)) {
        const Flow *flows = view.buf;
        size_t n = view.len / sizeof(Flow), done = 0;
        Py_BEGIN_ALLOW_THREADS
        for (; done < n; done++) {
            if (done + AHEAD < n) {
                size_t soon = home(&m, flows[done + AHEAD].id);
                __builtin_prefetch(m.buckets + soon), __builtin_prefetch(m.flow_of + soon * WAYS);
            }
            const Flow *flow = flows + done;
            size_t at = enter(&m, flow->id + !flow->id, flow->key, flow->ttl, flow->ip_flags);
            if (at == SIZE_MAX || m.flow_of[at] >= m.count) break;
            m.flows[m.flow_of[at]].packets += flow->packets;
            m.flows[m.flow_of[at]].bytes += flow->bytes;
        }
        Py_END_ALLOW_THREADS
        close_meter(&m);
        result = Py_BuildValue("nn", (Py_ssize_t)done, (Py_ssize_t)m.count);
    }
    PyBuffer_Release(&view);
    return result;
}

static PyObject *settle(PyObject *module, PyObject *args) {
    PyObject *state;
    Meter m;
    if (!PyArg_ParseTuple(args, "O!", &PyTuple_Type, &state) || !open_meter(state, &m)) return NULL;
    Py_BEGIN_ALLOW_THREADS
    settle_all(&m);
    Py_END_ALLOW_THREADS
    close_meter(&m);
    Py_RETURN_NONE;
}

static PyMethodDef methods[] = {
    {"count", count, METH_VARARGS, NULL},
    {"absorb", absorb, METH_VARARGS, NULL},
    {"settle", settle, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_meter", .m_methods = methods};

PyMODINIT_FUNC PyInit__meter(void) { return PyModule_Create(&definition); }
