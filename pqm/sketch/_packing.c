/* Counters to bytes and back. packing.py describes the form. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <string.h>

enum { HEADER = 5, APART = 8 };

static inline uint32_t zigzag(const char *counters, size_t bin) {
    int32_t counter;
    memcpy(&counter, counters + 4 * bin, 4);
    return (uint32_t)counter << 1 ^ (uint32_t)(counter >> 31);
}

static inline uint64_t low_bytes(uint64_t width, uint64_t bins) { return (width * bins + 7) / 8; }

/* The width that takes the fewest bytes, and how many counters then need more. */
static unsigned best_width(const char *counters, size_t bins, uint32_t *listed) {
    uint32_t any = 0;
    for (size_t bin = 0; bin < bins; bin++) any |= zigzag(counters, bin);
    uint64_t fewest = UINT64_MAX;
    unsigned best = 0;
    for (unsigned width = 0; low_bytes(width, bins) < fewest; width++) {
        uint32_t more = 0;
        if (width < 32 && any >> width)
            for (size_t bin = 0; bin < bins; bin++) more += zigzag(counters, bin) >> width != 0;
        uint64_t size = low_bytes(width, bins) + (uint64_t)APART * more;
        if (size < fewest) fewest = size, best = width, *listed = more;
        if (!more) break;
    }
    return best;
}

static void write_counters(const char *counters, size_t bins, unsigned width, uint32_t listed, char *out) {
    char *apart = out + low_bytes(width, bins);
    uint64_t pending = 0, mask = (1ull << width) - 1;
    unsigned bits = 0;
    for (size_t bin = 0; (width || listed) && bin < bins; bin++) {
        uint64_t value = zigzag(counters, bin);
        pending |= (value & mask) << bits, bits += width;
        if (bits >= 32) memcpy(out, &pending, 4), out += 4, pending >>= 32, bits -= 32;
        if (value > mask && listed)
            memcpy(apart, (uint32_t[]){bin, value >> width}, APART), apart += APART, listed--;
    }
    memcpy(out, &pending, (bits + 7) / 8);
}

static PyObject *pack(PyObject *module, PyObject *counters) {
    Py_buffer view;
    if (PyObject_GetBuffer(counters, &view, PyBUF_SIMPLE)) return NULL;
    const size_t bins = view.len / 4;
    uint32_t listed = 0;
    const unsigned width = best_width(view.buf, bins, &listed);
    PyObject *packed = PyBytes_FromStringAndSize(NULL, HEADER + low_bytes(width, bins) + (size_t)APART * listed);
    if (packed) {
        char *out = PyBytes_AsString(packed);
        out[0] = width, memcpy(out + 1, &listed, 4);
        write_counters(view.buf, bins, width, listed, out + HEADER);
    }
    PyBuffer_Release(&view);
    return packed;
}

/* What follows the header: `width` low bits of each counter, and then (bin, high bits) for a few. */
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

static PyMethodDef methods[] = {{"pack", pack, METH_O, NULL}, {"unpack", unpack, METH_VARARGS, NULL}, {0}};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "pqm.sketch._packing", .m_methods = methods};

PyMODINIT_FUNC PyInit__packing(void) { return PyModule_Create(&definition); }
