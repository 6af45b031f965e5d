/* The per-packet work of comparing files, for Python. _passes.pyi describes each function. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "native/classify.h"
#include "native/headers.h"
#include "native/scan.h"

static void close_scan(Scan *s) {
    table_close(&s->iface_pairs);
    table_close(&s->samples);
    table_close(&s->streams);
    free(s->head);
    free(s->tail);
    free(s);
}

static void close_classifier(Classifier *classifier) {
    table_close(&classifier->rules);
    table_close(&classifier->edge_packets);
    free(classifier->duplicates);
    free(classifier);
}

static void drop_scan(PyObject *capsule) { close_scan(PyCapsule_GetPointer(capsule, "scan")); }
static void drop_classifier(PyObject *capsule) {
    close_classifier(PyCapsule_GetPointer(capsule, "classifier"));
}

static PyObject *bytes_of(const void *rows, size_t count, size_t size) {
    return PyBytes_FromStringAndSize(rows, count * size);
}

static PyObject *rows_of(const Table *t) { return bytes_of(t->rows, t->count, t->size); }

/* Borrows at least `count` tokens, which need not be contiguous. */
static bool borrow_tokens(PyObject *object, size_t count, Py_buffer *buffer) {
    if (PyObject_GetBuffer(object, buffer, PyBUF_STRIDES) < 0) return false;
    if (buffer->ndim == 1 && buffer->itemsize == 8 && (size_t)buffer->shape[0] >= count) return true;
    PyBuffer_Release(buffer);
    PyErr_SetString(PyExc_ValueError, "each record needs a token");
    return false;
}

static PyObject *open_scan(PyObject *module, PyObject *arguments) {
    unsigned long long low;
    unsigned iface_pairs, samples, streams, edge;
    if (!PyArg_ParseTuple(arguments, "KIIII", &low, &iface_pairs, &samples, &streams, &edge)) return NULL;
    if (!edge || edge & (edge - 1))
        return PyErr_Format(PyExc_ValueError, "the edge must be a power of two");
    Scan *s = calloc(1, sizeof *s);
    if (!s) return PyErr_NoMemory();
    if (!table_open(&s->iface_pairs, sizeof(IfacePair), iface_pairs) ||
        !table_open(&s->samples, sizeof(Sample), samples) ||
        !table_open(&s->streams, sizeof(Stream), streams) || !(s->head = calloc(edge, sizeof(Sighting))) ||
        !(s->tail = calloc(edge, sizeof(Sighting))))
        return close_scan(s), PyErr_NoMemory();
    s->iface_pairs.low = low;
    s->edge = edge, s->first = INT64_MAX, s->snap = UINT32_MAX;
    return PyCapsule_New(s, "scan", drop_scan);
}

static PyObject *scan_records(PyObject *module, PyObject *arguments) {
    PyObject *capsule, *token_object;
    Py_buffer records, tokens;
    if (!PyArg_ParseTuple(arguments, "Oy*O", &capsule, &records, &token_object)) return NULL;
    Scan *s = PyCapsule_GetPointer(capsule, "scan");
    size_t count = records.len / sizeof(Record);
    bool sound = s && borrow_tokens(token_object, count, &tokens);
    if (sound) {
        Py_BEGIN_ALLOW_THREADS
        scan_batch(s, records.buf, count, (Tokens){tokens.buf, tokens.strides[0]});
        Py_END_ALLOW_THREADS
        PyBuffer_Release(&tokens);
    }
    PyBuffer_Release(&records);
    return sound ? Py_NewRef(Py_None) : NULL;
}

static PyObject *scan_results(PyObject *module, PyObject *capsule) {
    Scan *s = PyCapsule_GetPointer(capsule, "scan");
    if (!s) return NULL;
    size_t edge = s->packets < s->edge ? s->packets : s->edge;
    return Py_BuildValue("(NNNNN)(KKKLLLI)",
                         rows_of(&s->iface_pairs), rows_of(&s->samples), rows_of(&s->streams),
                         bytes_of(s->head, edge, sizeof(Sighting)), bytes_of(s->tail, edge, sizeof(Sighting)),
                         (unsigned long long)s->iface_pairs.high, (unsigned long long)s->samples.high,
                         (unsigned long long)s->packets, (long long)s->first, (long long)s->last,
                         (long long)s->step_back, s->snap == UINT32_MAX ? 0 : s->snap ? s->snap : 1);
}

static bool table_of(Table *t, const Py_buffer *rows, size_t size) {
    if (!table_open(t, size, rows->len / size)) return false;
    memcpy(t->rows, rows->buf, (t->count = t->room) * size);
    table_index(t);
    return true;
}

static PyObject *open_classifier(PyObject *module, PyObject *arguments) {
    Py_buffer rules, edge_packets;
    long long w[4];
    if (!PyArg_ParseTuple(arguments, "y*y*(LL)(LL)", &rules, &edge_packets, w, w + 1, w + 2, w + 3))
        return NULL;
    Classifier *classifier = calloc(1, sizeof *classifier);
    bool sound = classifier && table_of(&classifier->rules, &rules, sizeof(Rule)) &&
                 table_of(&classifier->edge_packets, &edge_packets, sizeof(EdgePacket)) &&
                 (classifier->duplicates = calloc(DUPLICATE_BUCKETS, sizeof *classifier->duplicates));
    PyBuffer_Release(&rules);
    PyBuffer_Release(&edge_packets);
    if (!sound) {
        if (classifier) close_classifier(classifier);
        return PyErr_NoMemory();
    }
    memcpy(classifier->windows, w, sizeof w);
    return PyCapsule_New(classifier, "classifier", drop_classifier);
}

static PyObject *classify(PyObject *module, PyObject *arguments) {
    PyObject *capsule, *token_object, *result = NULL;
    Py_buffer records, masks, tokens = {0};
    Py_ssize_t start;
    if (!PyArg_ParseTuple(arguments, "Oy*nOw*", &capsule, &records, &start, &token_object, &masks)) return NULL;
    Classifier *classifier = PyCapsule_GetPointer(capsule, "classifier");
    size_t count = records.len / sizeof(Record), done;
    if (classifier && (start < 0 || (size_t)masks.len != 3 * count)) {
        PyErr_SetString(PyExc_ValueError, "each record needs a place in both masks and a label");
    } else if (classifier && (token_object == Py_None || borrow_tokens(token_object, count, &tokens))) {
        Tokens given = {tokens.buf, tokens.buf ? tokens.strides[0] : 0};
        Py_BEGIN_ALLOW_THREADS
        done = classify_batch(classifier, records.buf, start, count, given, masks.buf);
        Py_END_ALLOW_THREADS
        PyBuffer_Release(&tokens);
        result = PyLong_FromSize_t(done);
    }
    PyBuffer_Release(&records);
    PyBuffer_Release(&masks);
    return result;
}

static PyObject *rule_counts(PyObject *module, PyObject *capsule) {
    Classifier *classifier = PyCapsule_GetPointer(capsule, "classifier");
    return classifier ? rows_of(&classifier->rules) : NULL;
}

static FrameBatch frame_batch(const Py_buffer *index, const Py_buffer *data) {
    return (FrameBatch){index->buf, data->buf, index->len / sizeof(Frame), data->len};
}

static PyObject *checksums(PyObject *module, PyObject *arguments) {
    Py_buffer records, index, data;
    if (!PyArg_ParseTuple(arguments, "y*y*y*", &records, &index, &data)) return NULL;
    size_t count = records.len / sizeof(Record);
    PyObject *result = PyBytes_FromStringAndSize(NULL, count);
    char *states = result ? PyBytes_AsString(result) : NULL;
    for (size_t at = 0; states && at < count; at++)
        states[at] = checksum_state(frame_batch(&index, &data), (const Record *)records.buf + at);
    PyBuffer_Release(&records), PyBuffer_Release(&index), PyBuffer_Release(&data);
    return result;
}

static PyObject *blank_rewrites(PyObject *module, PyObject *arguments) {
    Py_buffer records, index, data;
    int sack;
    if (!PyArg_ParseTuple(arguments, "w*y*y*p", &records, &index, &data, &sack)) return NULL;
    for (size_t at = 0; at < records.len / sizeof(Record); at++)
        blank_rewritten(frame_batch(&index, &data), (Record *)records.buf + at, sack);
    PyBuffer_Release(&records), PyBuffer_Release(&index), PyBuffer_Release(&data);
    Py_RETURN_NONE;
}

static PyMethodDef methods[] = {
    {"open_scan", open_scan, METH_VARARGS, NULL},
    {"scan_records", scan_records, METH_VARARGS, NULL},
    {"scan_results", scan_results, METH_O, NULL},
    {"open_classifier", open_classifier, METH_VARARGS, NULL},
    {"classify", classify, METH_VARARGS, NULL},
    {"rule_counts", rule_counts, METH_O, NULL},
    {"checksums", checksums, METH_VARARGS, NULL},
    {"blank_rewrites", blank_rewrites, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_passes", .m_methods = methods};

PyMODINIT_FUNC PyInit__passes(void) { return PyModule_Create(&definition); }
