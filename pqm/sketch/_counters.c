/* The per-packet end of the sketch: adding tokens to counters, and summing up a batch. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <string.h>

#include "layout.h"

/* As in flows/sizes.py and flows/loss/altered.py. */
enum { LENGTHS = 9218, LARGEST_CELLS = 1024, SMALLEST_MTU = 576, SLOT_BITS = 14 };

typedef struct {
    uint64_t key; /* a length, above the top 48 bits of a flow's id */
    int64_t first, last;
} Largest;

/* A mask of one byte for each item, or None for all. */
static int get_mask(PyObject *object, Py_buffer *mask, Py_ssize_t count) {
    *mask = (Py_buffer){0};
    if (object == Py_None) return 0;
    if (PyObject_GetBuffer(object, mask, PyBUF_SIMPLE)) return -1;
    if (mask->len == count) return 0;
    PyErr_SetString(PyExc_ValueError, "the mask must be one bool for each packet");
    return -1;
}

/* The low half of a token picks the bin, and its top bit the sign. Counters wrap, which leaves
 * differences right. */
static inline void scatter(uint32_t *counters, uint64_t bins, const char *tokens, Py_ssize_t stride,
                           Py_ssize_t count, const uint8_t *mask) {
    for (Py_ssize_t i = 0; i < count; i++) {
        uint64_t token;
        memcpy(&token, tokens + i * stride, 8);
        uint32_t sign = 1 - 2 * (uint32_t)(token >> 63);
        /* No branch on the mask: a capture's two directions alternate at random. */
        counters[(uint32_t)token * bins >> 32] += mask ? sign * (mask[i] != 0) : sign;
    }
}

static PyObject *add(PyObject *module, PyObject *args) {
    Py_buffer counters, tokens = {0}, mask = {0};
    PyObject *tokens_object, *mask_object, *result = NULL;
    if (!PyArg_ParseTuple(args, "w*OO", &counters, &tokens_object, &mask_object)) return NULL;
    if (PyObject_GetBuffer(tokens_object, &tokens, PyBUF_STRIDES)) goto done;
    if (tokens.ndim != 1 || tokens.itemsize != 8 || counters.len < 4 || (uintptr_t)counters.buf % 4) {
        PyErr_SetString(PyExc_ValueError, "tokens must be a row of 64-bit integers");
        goto done;
    }
    if (get_mask(mask_object, &mask, tokens.shape[0])) goto done;
    Py_BEGIN_ALLOW_THREADS
    scatter(counters.buf, counters.len / 4, tokens.buf, tokens.strides[0], tokens.shape[0], mask.buf);
    Py_END_ALLOW_THREADS
    result = Py_NewRef(Py_None);
done:
    PyBuffer_Release(&counters), PyBuffer_Release(&tokens), PyBuffer_Release(&mask);
    return result;
}

/* Whether a buffer holds exactly so many aligned items. */
static int holds(const Py_buffer *view, size_t items, size_t size) {
    if ((size_t)view->len == items * size && (uintptr_t)view->buf % (size < 8 ? size : 8) == 0) return 1;
    PyErr_SetString(PyExc_ValueError, "an array has the wrong size");
    return 0;
}

static PyObject *count_sizes(PyObject *module, PyObject *args) {
    Py_buffer view, records, mask = {0};
    PyObject *mask_object, *result = NULL;
    if (!PyArg_ParseTuple(args, "w*y*O", &view, &records, &mask_object)) return NULL;
    Py_ssize_t count = records.len / sizeof(Record);
    if (holds(&view, 2 * LENGTHS, 4) && !get_mask(mask_object, &mask, count)) {
        unsigned long long packets = 0, bytes = 0, incomplete = 0;
        const Record *r = records.buf;
        const uint8_t *chosen = mask.buf;
        uint32_t *whole = view.buf, *fragmented = whole + LENGTHS;
        for (Py_ssize_t i = 0; i < count; i++) {
            uint32_t keep = chosen ? chosen[i] != 0 : 1, length = r[i].length;
            packets += keep;
            bytes += keep * length;
            int partial = r[i].head.form == FORM_INCOMPLETE, joined = r[i].notes & NOTE_REASSEMBLED;
            if (__builtin_expect(partial || joined || length >= LENGTHS, 0)) {
                incomplete += keep & partial;
                (partial || joined ? fragmented : whole)[length < LENGTHS ? length : LENGTHS - 1] += keep;
            } else {
                whole[length] += keep;
            }
        }
        result = Py_BuildValue("KKK", packets, bytes, incomplete);
    }
    PyBuffer_Release(&view), PyBuffer_Release(&records), PyBuffer_Release(&mask);
    return result;
}

static PyObject *add_by_flow(PyObject *module, PyObject *args) {
    Py_buffer sums, records, tokens = {0}, mask = {0};
    PyObject *tokens_object, *mask_object, *result = NULL;
    unsigned long long multiplier;
    if (!PyArg_ParseTuple(args, "w*Ky*OO", &sums, &multiplier, &records, &tokens_object, &mask_object))
        return NULL;
    Py_ssize_t count = records.len / sizeof(Record);
    if (PyObject_GetBuffer(tokens_object, &tokens, PyBUF_STRIDES)) goto done;
    if (tokens.ndim != 1 || tokens.itemsize != 8 || tokens.shape[0] != count) {
        PyErr_SetString(PyExc_ValueError, "expected one token for each packet");
        goto done;
    }
    if (!holds(&sums, 1 << SLOT_BITS, 2) || get_mask(mask_object, &mask, count)) goto done;
    uint16_t *slots = sums.buf, part;
    const Record *r = records.buf;
    const uint8_t *chosen = mask.buf;
    const char *token = (char *)tokens.buf + 4; /* bits that pick neither bin nor sign */
    const Py_ssize_t stride = tokens.strides[0];
    const uint64_t factor = multiplier;
#pragma GCC unroll 4
    for (Py_ssize_t i = 0; i < count; i++) {
        memcpy(&part, token + i * stride, 2);
        slots[r[i].flow * factor >> (64 - SLOT_BITS)] += chosen ? part * (chosen[i] != 0) : part;
    }
    result = Py_NewRef(Py_None);
done:
    PyBuffer_Release(&sums), PyBuffer_Release(&records), PyBuffer_Release(&tokens), PyBuffer_Release(&mask);
    return result;
}

static PyObject *note_largest(PyObject *module, PyObject *args) {
    Py_buffer view, records, mask = {0};
    PyObject *mask_object, *result = NULL;
    if (!PyArg_ParseTuple(args, "w*y*O", &view, &records, &mask_object)) return NULL;
    Py_ssize_t count = records.len / sizeof(Record);
    if (holds(&view, LARGEST_CELLS, sizeof(Largest)) && !get_mask(mask_object, &mask, count)) {
        const Record *r = records.buf;
        const uint8_t *chosen = mask.buf;
        Largest *cells = view.buf;
        for (Py_ssize_t i = 0; i < count; i++) {
            if (r[i].length <= SMALLEST_MTU) continue;
            if ((chosen && !chosen[i]) || r[i].notes & NOTE_REASSEMBLED) continue;
            Largest *cell = cells + r[i].flow % LARGEST_CELLS;
            uint64_t key = (uint64_t)r[i].length << 48 | r[i].flow >> 16;
            if (key > cell->key) cell->key = key, cell->first = r[i].time;
            cell->last = key == cell->key ? r[i].time : cell->last;
        }
        result = Py_NewRef(Py_None);
    }
    PyBuffer_Release(&view), PyBuffer_Release(&records), PyBuffer_Release(&mask);
    return result;
}

/* Appends each token below the bound and its time, from packet `at` on, until `kept` is full. */
static PyObject *keep_below(PyObject *module, PyObject *args) {
    Py_buffer kept, tokens = {0}, times = {0}, mask = {0};
    PyObject *tokens_object, *times_object, *mask_object, *result = NULL;
    Py_ssize_t held, start;
    unsigned long long limit;
    if (!PyArg_ParseTuple(args, "w*nKOOOn", &kept, &held, &limit, &tokens_object, &times_object, &mask_object, &start))
        return NULL;
    if (PyObject_GetBuffer(tokens_object, &tokens, PyBUF_STRIDES) || PyObject_GetBuffer(times_object, &times, PyBUF_STRIDES))
        goto done;
    if (tokens.ndim != 1 || times.ndim != 1 || tokens.itemsize != 8 || times.itemsize != 8 ||
        tokens.shape[0] != times.shape[0] || held < 0 || start < 0) {
        PyErr_SetString(PyExc_ValueError, "expected one time for each token");
        goto done;
    }
    const Py_ssize_t count = tokens.shape[0], stride = tokens.strides[0], room = kept.len / 16;
    if (get_mask(mask_object, &mask, count)) goto done;
    const uint8_t *chosen = mask.buf;
    const char *first = tokens.buf;
    const uint64_t bound = limit;
    Py_ssize_t at = held < room ? start : count;
#pragma GCC unroll 4
    for (; at < count; at++) {
        uint64_t token;
        memcpy(&token, first + at * stride, 8);
        if (__builtin_expect(token >= bound, 1) || (chosen && !chosen[at])) continue;
        memcpy((char *)kept.buf + 16 * held, &token, 8);
        memcpy((char *)kept.buf + 16 * held + 8, (char *)times.buf + at * times.strides[0], 8);
        if (++held == room) break;
    }
    result = Py_BuildValue("nn", held, at + 1);
done:
    PyBuffer_Release(&kept), PyBuffer_Release(&tokens), PyBuffer_Release(&times), PyBuffer_Release(&mask);
    return result;
}

/* As in packing.py: `width` low bits of each counter, and then (bin, high bits) for a few. */
static PyObject *unpack(PyObject *module, PyObject *args) {
    Py_buffer view, data;
    unsigned width;
    if (!PyArg_ParseTuple(args, "w*y*I", &view, &data, &width)) return NULL;
    uint32_t *values = view.buf, apart[2];
    const uint8_t *low = data.buf;
    uint64_t bins = view.len / 4, size = data.len, end = (width * bins + 7) / 8, bin = 0;
    int fits = width <= 32 && end <= size && (size - end) % 8 == 0 && (uintptr_t)values % 4 == 0;
    uint64_t mask = fits ? (1ull << width) - 1 : 0, word;
    if (fits && !width) memset(values, 0, 4 * (bin = bins));
    /* Eight counters fill whole bytes, so narrow ones take one load for all eight. */
    for (; fits && width <= 8 && bin + 8 <= bins && bin / 8 * width + 8 <= size; bin += 8) {
        memcpy(&word, low + bin / 8 * width, 8);
        for (int i = 0; i < 8; i++, word >>= width) values[bin + i] = word & mask;
    }
    for (; fits && bin < bins; bin++) {
        uint64_t at = bin * width / 8;
        word = 0;
        if (at + 8 <= size) memcpy(&word, low + at, 8);
        else memcpy(&word, low + at, size - at);
        values[bin] = word >> (bin * width % 8) & mask;
    }
    for (; fits && end < size; end += 8) {
        memcpy(apart, low + end, 8);
        if ((fits = apart[0] < bins)) values[apart[0]] |= (uint32_t)((uint64_t)apart[1] << width);
    }
    for (bin = 0; fits && bin < bins; bin++) values[bin] = values[bin] >> 1 ^ -(values[bin] & 1);
    PyBuffer_Release(&view), PyBuffer_Release(&data);
    return PyBool_FromLong(fits);
}

static PyMethodDef methods[] = {
    {"keep_below", keep_below, METH_VARARGS, NULL},
    {"add", add, METH_VARARGS, NULL},
    {"unpack", unpack, METH_VARARGS, NULL},
    {"count_sizes", count_sizes, METH_VARARGS, NULL},
    {"add_by_flow", add_by_flow, METH_VARARGS, NULL},
    {"note_largest", note_largest, METH_VARARGS, NULL},
    {0},
};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "pqm.sketch._counters", .m_methods = methods};

PyMODINIT_FUNC PyInit__counters(void) { return PyModule_Create(&definition); }
