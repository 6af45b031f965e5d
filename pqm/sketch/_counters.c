/* All that a point counts of each packet, but for its flow: one call and one pass for a batch.
 *
 * The Python classes own the memory: Sketch, Sampler, TokenSums, SizeCounter and LargestPackets.
 */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdbool.h>
#include <string.h>

#include "layout.h"

#define HOT static inline __attribute__((always_inline))
#define UNLIKELY(condition) __builtin_expect(!!(condition), 0)

/* As in flows/sizes.py, flows/loss/altered.py and samples.py. */
enum { LENGTHS = 9218, LARGEST_CELLS = 1024, SMALLEST_MTU = 576, SLOT_BITS = 14, SAMPLES = 100 };
#define REPEATED INT64_MIN /* in place of the time of a packet that came more than once */

typedef struct {
    uint64_t key; /* a length, above the top 48 bits of a flow's id */
    int64_t first, last;
} Largest;

typedef struct {
    uint64_t count, tokens[SAMPLES]; /* the smallest so far, rising */
    int64_t times[SAMPLES];
} Samples;

/* Words that need not lie side by side, such as one field of some records. */
typedef struct {
    const char *first;
    Py_ssize_t stride;
} Column;

/* What is counted under one key. Any part but the tokens may be absent. */
typedef struct {
    Column tokens;
    uint32_t *counters;
    uint64_t bins;
    Samples *samples;
    uint16_t *slots;
    uint64_t multiplier;
} Keyed;

typedef struct {
    Py_ssize_t count;
    const Record *records;
    const uint8_t *mask;
    Column times;
    uint32_t *sizes;
    Largest *largest;
    unsigned long long packets, bytes, incomplete;
} Job;

HOT uint64_t item(Column column, Py_ssize_t i) {
    uint64_t value;
    memcpy(&value, column.first + i * column.stride, 8);
    return value;
}

/* The largest token that may still be among the smallest. */
HOT uint64_t bound_of(const Samples *s) { return !s ? 0 : s->count < SAMPLES ? UINT64_MAX : s->tokens[SAMPLES - 1]; }

static __attribute__((noinline)) uint64_t sample(Samples *s, uint64_t token, int64_t time) {
    size_t low = 0, high = s->count;
    while (low < high) {
        size_t middle = (low + high) / 2;
        if (s->tokens[middle] < token) low = middle + 1;
        else high = middle;
    }
    if (low < s->count && s->tokens[low] == token) {
        s->times[low] = REPEATED;
    } else if (low < SAMPLES) {
        s->count += s->count < SAMPLES;
        memmove(s->tokens + low + 1, s->tokens + low, 8 * (s->count - 1 - low));
        memmove(s->times + low + 1, s->times + low, 8 * (s->count - 1 - low));
        s->tokens[low] = token, s->times[low] = time;
    }
    return bound_of(s);
}

HOT void note_largest(Largest *cells, const Record *r) {
    Largest *cell = cells + r->flow % LARGEST_CELLS;
    uint64_t key = (uint64_t)r->length << 48 | r->flow >> 16;
    if (key > cell->key) cell->key = key, cell->first = r->time;
    cell->last = key == cell->key ? r->time : cell->last;
}

/* There is no branch on the mask, since a capture's two directions alternate at random. */
HOT void count_all(Job *job, const Keyed k, const bool masked, const bool with_sizes, const bool whole) {
    const Job j = *job; /* a copy that no store can alias, and so stays in registers */
    uint64_t bound = bound_of(k.samples), packets = 0, bytes = 0;
    for (Py_ssize_t i = 0; i < j.count; i++) {
        const uint64_t token = item(k.tokens, i);
        const uint32_t keep = masked ? j.mask[i] != 0 : 1;
        /* The low half of a token picks the bin, and its top bit the sign. Counters wrap, which
         * leaves differences right. A slot takes bits that do neither. */
        if (whole || k.counters) k.counters[(uint32_t)token * k.bins >> 32] += keep * (1 - 2 * (uint32_t)(token >> 63));
        if (whole || k.slots) k.slots[j.records[i].flow * k.multiplier >> (64 - SLOT_BITS)] += keep * (uint16_t)(token >> 32);
        if (UNLIKELY(token <= bound) && keep && k.samples) bound = sample(k.samples, token, item(j.times, i));
        if (!with_sizes) continue;
        const Record *r = j.records + i;
        const uint32_t length = r->length;
        const bool partial = r->head.form == FORM_INCOMPLETE, joined = r->notes & NOTE_REASSEMBLED;
        packets += keep, bytes += keep * length;
        if (UNLIKELY(partial || joined || length >= LENGTHS)) {
            job->incomplete += keep & partial;
            j.sizes[(partial || joined) * LENGTHS + (length < LENGTHS ? length : LENGTHS - 1)] += keep;
        } else {
            j.sizes[length] += keep;
        }
        if (length > SMALLEST_MTU && j.largest && keep && !joined) note_largest(j.largest, r);
    }
    job->packets += packets, job->bytes += bytes;
}

static void count_under(Job *job, const Keyed *k, bool with_sizes) {
    const bool whole = k->counters && k->slots; /* as at an agent, which gets loops of its own */
    if (job->mask) count_all(job, *k, true, with_sizes, false);
    else if (!whole) count_all(job, *k, false, with_sizes, false);
    else if (with_sizes) count_all(job, *k, false, true, true);
    else count_all(job, *k, false, false, true);
}

/* The buffers that one call holds. After a failure, nothing more is taken. */
typedef struct {
    Py_buffer *views;
    size_t held;
    bool failed;
} Held;

static void *refuse(Held *held) {
    PyErr_SetString(PyExc_ValueError, "an array has the wrong size");
    held->failed = true;
    return NULL;
}

static Py_buffer *take(Held *held, PyObject *object, int flags) {
    if (held->failed || object == Py_None) return NULL;
    if (PyObject_GetBuffer(object, held->views + held->held, flags)) return held->failed = true, NULL;
    return held->views + held->held++;
}

/* Exactly so many aligned items, or NULL for None. */
static void *take_array(Held *held, PyObject *object, size_t items, size_t size, int flags) {
    Py_buffer *view = take(held, object, flags);
    if (!view) return NULL;
    bool fits = (size_t)view->len == items * size && (!items || (uintptr_t)view->buf % (size < 8 ? size : 8) == 0);
    return fits ? view->buf : refuse(held);
}

/* A negative count is set by the column. */
static Column take_column(Held *held, PyObject *object, Py_ssize_t *count) {
    Py_buffer *view = take(held, object, PyBUF_STRIDES);
    if (view && view->ndim == 1 && view->itemsize == 8 && (*count < 0 || view->shape[0] == *count))
        return *count = view->shape[0], (Column){view->buf, view->strides[0]};
    if (!held->failed) refuse(held);
    return (Column){0};
}

static void take_keyed(Held *held, PyObject *parts, Job *job, Keyed *k) {
    PyObject *tokens, *counters, *samples, *slots;
    unsigned long long multiplier;
    if (held->failed) return;
    if (!PyArg_ParseTuple(parts, "OOOOK", &tokens, &counters, &samples, &slots, &multiplier)) {
        held->failed = true;
        return;
    }
    k->tokens = take_column(held, tokens, &job->count);
    Py_buffer *view = take(held, counters, PyBUF_WRITABLE);
    if (view) k->counters = view->buf, k->bins = view->len / 4;
    k->samples = take_array(held, samples, 1, sizeof(Samples), PyBUF_WRITABLE);
    k->slots = take_array(held, slots, 1 << SLOT_BITS, 2, PyBUF_WRITABLE), k->multiplier = multiplier;
    if ((view && (!k->bins || (uintptr_t)k->counters % 4)) || (k->samples && k->samples->count > SAMPLES)) refuse(held);
}

static PyObject *count(PyObject *module, PyObject *args) {
    PyObject *list, *mask, *times = Py_None, *records = Py_None, *sizes = Py_None, *largest = Py_None;
    if (!PyArg_ParseTuple(args, "O!O|OOOO", &PyList_Type, &list, &mask, &times, &records, &sizes, &largest)) return NULL;
    const Py_ssize_t keys = PyList_Size(list);
    Keyed *keyed = PyMem_Calloc(keys + 1, sizeof *keyed);
    Held held = {PyMem_Malloc((4 * keys + 5) * sizeof(Py_buffer)), 0, false};
    if (!keyed || !held.views) held.failed = !PyErr_NoMemory();
    Job job = {.count = -1};
    bool needs_times = false, needs_records = sizes != Py_None;
    for (Py_ssize_t i = 0; i < keys && !held.failed; i++) {
        take_keyed(&held, PyList_GetItem(list, i), &job, keyed + i);
        needs_times |= keyed[i].samples != NULL, needs_records |= keyed[i].slots != NULL;
    }
    job.mask = take_array(&held, mask, job.count, 1, PyBUF_SIMPLE);
    job.records = take_array(&held, records, job.count, sizeof(Record), PyBUF_SIMPLE);
    if (needs_times && times == Py_None && job.records) job.times = (Column){(char *)&job.records->time, sizeof(Record)};
    else if (needs_times) job.times = take_column(&held, times, &job.count);
    job.sizes = take_array(&held, sizes, 2 * LENGTHS, 4, PyBUF_WRITABLE);
    job.largest = take_array(&held, largest, LARGEST_CELLS, sizeof(Largest), PyBUF_WRITABLE);
    if (!held.failed && (!keys || (needs_records && records == Py_None))) refuse(&held);
    if (!held.failed) {
        Py_BEGIN_ALLOW_THREADS
        for (Py_ssize_t i = 0; i < keys; i++) count_under(&job, keyed + i, !i && job.sizes);
        Py_END_ALLOW_THREADS
    }
    while (held.held) PyBuffer_Release(held.views + --held.held);
    PyMem_Free(held.views), PyMem_Free(keyed);
    return held.failed ? NULL : Py_BuildValue("KKK", job.packets, job.bytes, job.incomplete);
}

static PyObject *pauses(PyObject *module, PyObject *args) {
    PyObject *object;
    long long before, shortest;
    if (!PyArg_ParseTuple(args, "OLL", &object, &before, &shortest)) return NULL;
    Py_buffer view;
    Held held = {&view, 0, false};
    Py_ssize_t count = -1;
    const Column times = take_column(&held, object, &count);
    PyObject *found = held.failed ? NULL : PyList_New(0);
    for (Py_ssize_t i = 0; found && i < count; before = item(times, i++)) {
        if ((int64_t)(item(times, i) - before) < shortest) continue;
        PyObject *pause = Py_BuildValue("LL", before, (long long)item(times, i));
        if (!pause || PyList_Append(found, pause)) Py_CLEAR(found);
        Py_XDECREF(pause);
    }
    if (held.held) PyBuffer_Release(&view);
    return found;
}

static PyMethodDef methods[] = {{"count", count, METH_VARARGS, NULL}, {"pauses", pauses, METH_VARARGS, NULL}, {0}};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "pqm.sketch._counters", .m_methods = methods};

PyMODINIT_FUNC PyInit__counters(void) { return PyModule_Create(&definition); }
