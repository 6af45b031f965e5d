/* Python's way into native/: frames to packet identities, and identities to keyed digests. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "native/nh.h"
#include "native/parser.h"

typedef struct {
    PyObject_HEAD
    Parser *parser;
    /* The batch points into this buffer. It is not held, so `digest` must be shown it again. */
    const void *data;
    Py_ssize_t data_size;
    bool busy;
    /* Any thread may set these, even during a parse. The parser takes them as each batch begins. */
    uint64_t tags[MAX_TAGS];
    size_t tag_offset, tag_count;
} CParser;

static Digest *fastest;

static void *copy_of(const char *bytes, Py_ssize_t size) {
    void *copy = malloc(size + 1);
    return copy ? memcpy(copy, bytes, size) : PyErr_NoMemory();
}

static bool claim(CParser *self) {
    if (self->busy) return PyErr_SetString(PyExc_RuntimeError, "a parser serves one thread"), false;
    return self->busy = true;
}

static void cparser_free(CParser *self) {
    PyTypeObject *type = Py_TYPE((PyObject *)self);
    if (self->parser) {
        Rules *rules = &self->parser->rules;
        free(rules->src), free(rules->dst), free(rules->hosts), free(rules->ignore);
        free(rules->mss_flows), free(rules->mss_sizes);
        release_parser(self->parser);
        free(self->parser);
    }
    PyObject_Free(self);
    Py_DECREF(type);
}

static bool leads_forward(const Step *steps, size_t count) {
    for (size_t i = 0; i < count; i++)
        if (steps[i].yes <= i || steps[i].no <= i) return false;
    return true;
}

static PyObject *cparser_new(PyTypeObject *type, PyObject *args, PyObject *keywords) {
    static char *names[] = {"src", "dst", "marker_prefix", "snap", "mss", "control_port", "min_ttl",
                            "nat", "tunnels", "keep_local", "tcp_payload", "check_header",
                            "control_hosts", "ignore", "all_kinds", "unfinished", "headers_only", NULL};
    Rules r = {0};
    const char *src, *dst, *prefix, *hosts, *ignore;
    Py_ssize_t src_size, dst_size, prefix_size, hosts_size, ignore_size;
    if (!PyArg_ParseTupleAndKeywords(args, keywords, "y#y#y#IIIIpppppy#y#ppp", names, &src, &src_size, &dst,
                                     &dst_size, &prefix, &prefix_size, &r.snap, &r.mss, &r.control_port,
                                     &r.min_ttl, &r.nat, &r.tunnels, &r.keep_local, &r.tcp_payload,
                                     &r.check_header, &hosts, &hosts_size, &ignore, &ignore_size, &r.all_kinds,
                                     &r.unfinished, &r.headers_only))
        return NULL;
    if ((size_t)prefix_size > sizeof r.marker_prefix || r.mss > 0xffff)
        return PyErr_Format(PyExc_ValueError, "the marker prefix or the MSS is too large");
    memcpy(r.marker_prefix, prefix, r.marker_prefix_length = prefix_size);
    r.src_count = src_size / sizeof(Prefix);
    r.dst_count = dst_size / sizeof(Prefix);
    r.host_count = hosts_size / sizeof(Prefix);
    r.ignore_count = ignore_size / sizeof(Step);
    CParser *self = (CParser *)PyType_GenericAlloc(type, 0);
    if (!self) return NULL;
    if (!(self->parser = calloc(1, sizeof(Parser)))) return Py_DECREF(self), PyErr_NoMemory();
    r.src = copy_of(src, src_size);
    r.dst = copy_of(dst, dst_size);
    r.hosts = copy_of(hosts, hosts_size);
    r.ignore = copy_of(ignore, ignore_size);
    settle_rules(&r);
    self->parser->rules = r;
    if (!r.src || !r.dst || !r.hosts || !r.ignore) return Py_DECREF(self), NULL;
    if (!leads_forward(r.ignore, r.ignore_count))
        return Py_DECREF(self), PyErr_Format(PyExc_ValueError, "a step of the filter leads back");
    return (PyObject *)self;
}

static PyObject *cparser_set_mss(CParser *self, PyObject *args) {
    const char *flows, *sizes;
    Py_ssize_t flows_size, sizes_size;
    if (!PyArg_ParseTuple(args, "y#y#", &flows, &flows_size, &sizes, &sizes_size)) return NULL;
    if (flows_size != 4 * sizes_size) return PyErr_Format(PyExc_ValueError, "one size for each flow");
    if (!claim(self)) return NULL;
    Rules *rules = &self->parser->rules;
    free(rules->mss_flows), free(rules->mss_sizes);
    rules->mss_flows = copy_of(flows, flows_size);
    rules->mss_sizes = copy_of(sizes, sizes_size);
    bool copied = rules->mss_flows && rules->mss_sizes;
    rules->mss_count = copied ? sizes_size / 2 : 0;
    settle_rules(rules);
    self->busy = false;
    return copied ? Py_NewRef(Py_None) : NULL;
}

static PyObject *cparser_favour(CParser *self, PyObject *args) {
    const char *tags;
    Py_ssize_t offset, size;
    if (!PyArg_ParseTuple(args, "ny#", &offset, &tags, &size)) return NULL;
    Parser *p = self->parser;
    if (offset < 0 || offset > MAX_MARKER - 8 || size % 8 || (size_t)size > sizeof p->tags)
        return PyErr_Format(PyExc_ValueError, "give up to %d tags that lie within a marker", MAX_TAGS);
    memcpy(self->tags, tags, size);
    self->tag_offset = offset;
    self->tag_count = size / 8;
    return Py_NewRef(Py_None);
}

static PyObject *describe_batch(Parser *p, Py_ssize_t next) {
    if (next < 0 || p->out_of_memory) {
        p->count = 0;
        p->out_of_memory = false;
        return next < 0 ? PyErr_Format(PyExc_ValueError, "a frame lies outside its buffer") : PyErr_NoMemory();
    }
    const Marker *m = p->marker;
    PyObject *unfinished = is_unfinished(p) ? Py_True : Py_False;
    if (!m) return Py_BuildValue("nOIO", next, unfinished, p->count, Py_None);
    return Py_BuildValue("nOI(y#Ly#y#)", next, unfinished, p->count, m->bytes, (Py_ssize_t)m->length,
                         (long long)p->marker_time, m->src, (Py_ssize_t)m->address_length, m->dst,
                         (Py_ssize_t)m->address_length);
}

static PyObject *cparser_parse(CParser *self, PyObject *args) {
    Py_buffer data, index;
    Py_ssize_t next;
    PyObject *result = NULL;
    if (!PyArg_ParseTuple(args, "y*y*n", &data, &index, &next)) return NULL;
    if (next < 0 || index.len % sizeof(Frame) || (index.len && (uintptr_t)index.buf % _Alignof(Frame))) {
        PyErr_SetString(PyExc_ValueError, "not an aligned frame index");
    } else if (claim(self)) {
        if (!next || data.buf != self->data || data.len != self->data_size) abandon_frame(self->parser);
        self->data = data.buf;
        self->data_size = data.len;
        memcpy(self->parser->tags, self->tags, sizeof self->tags);
        self->parser->tag_offset = self->tag_offset;
        self->parser->tag_count = self->tag_count;
        Py_BEGIN_ALLOW_THREADS
        next = parse_batch(self->parser, data.buf, data.len, index.buf, index.len / sizeof(Frame), next);
        Py_END_ALLOW_THREADS
        self->busy = false;
        result = describe_batch(self->parser, next);
    }
    PyBuffer_Release(&data), PyBuffer_Release(&index);
    return result;
}

static PyObject *cparser_expire(CParser *self, PyObject *args) {
    long long now;
    int all;
    if (!PyArg_ParseTuple(args, "Lp", &now, &all) || !claim(self)) return NULL;
    expire_batch(self->parser, now, all);
    self->data = NULL;
    self->busy = false;
    return PyLong_FromLong(self->parser->count);
}

/* Gives how many of the tuple's buffers it got: each key is followed by its output. */
static Py_ssize_t get_keys(const Parser *p, PyObject *tuple, Py_buffer *views, Py_ssize_t wanted) {
    for (Py_ssize_t i = 0; i < wanted; i++) {
        if (PyObject_GetBuffer(PyTuple_GetItem(tuple, i), &views[i], i % 2 ? PyBUF_WRITABLE : PyBUF_SIMPLE)) return i;
        if (i % 2 ? views[i].len < 16 * (Py_ssize_t)p->count : views[i].len != KEY_BYTES) {
            PyErr_SetString(PyExc_ValueError, "the key or the output has the wrong size");
            return i + 1;
        }
    }
    return wanted;
}

static PyObject *cparser_digest(CParser *self, PyObject *args) {
    Py_buffer data;
    int portable;
    PyObject *tuple, *result = NULL;
    if (!PyArg_ParseTuple(args, "y*O!p", &data, &PyTuple_Type, &tuple, &portable)) return NULL;
    const Parser *p = self->parser;
    const Py_ssize_t wanted = PyTuple_Size(tuple) / 2 * 2;
    Py_buffer *views = PyMem_Calloc(wanted + 1, sizeof *views);
    Py_ssize_t got = views ? get_keys(p, tuple, views, wanted) : (PyErr_NoMemory(), 0);
    if (!PyErr_Occurred() && self->data && (data.buf != self->data || data.len != self->data_size))
        PyErr_SetString(PyExc_ValueError, "the batch's frames have moved");
    if (!PyErr_Occurred() && claim(self)) {
        Digest *digest = portable ? digest_portable : fastest;
        Py_BEGIN_ALLOW_THREADS
        for (uint32_t first = 0, end; first < p->count; first = end) {
            end = wanted > 2 ? end_of_turn(p, first) : p->count;
            for (Py_ssize_t i = 0; i < wanted; i += 2)
                digest(p, first, end, views[i].buf, (uint8_t *)data.buf + data.len, views[i + 1].buf);
        }
        Py_END_ALLOW_THREADS
        self->busy = false;
        result = Py_NewRef(Py_None);
    }
    while (got) PyBuffer_Release(&views[--got]);
    PyMem_Free(views), PyBuffer_Release(&data);
    return result;
}

static PyObject *cparser_counts(CParser *self, PyObject *unused) {
    const Parser *p = self->parser;
    return Py_BuildValue("KKKK", (unsigned long long)p->frames, (unsigned long long)p->ip_frames,
                         (unsigned long long)p->ignored, (unsigned long long)p->markers_dropped);
}

static int cparser_records(CParser *self, Py_buffer *view, int flags) {
    return PyBuffer_FillInfo(view, (PyObject *)self, self->parser->records, sizeof self->parser->records, 0, flags);
}

static PyMethodDef methods[] = {
    {"parse", (PyCFunction)cparser_parse, METH_VARARGS, NULL},
    {"expire", (PyCFunction)cparser_expire, METH_VARARGS, NULL},
    {"digest", (PyCFunction)cparser_digest, METH_VARARGS, NULL},
    {"set_mss", (PyCFunction)cparser_set_mss, METH_VARARGS, NULL},
    {"favour", (PyCFunction)cparser_favour, METH_VARARGS, NULL},
    {"counts", (PyCFunction)cparser_counts, METH_NOARGS, NULL},
    {0},
};

static PyType_Slot slots[] = {
    {Py_tp_new, cparser_new}, {Py_tp_dealloc, cparser_free}, {Py_tp_methods, methods},
    {Py_bf_getbuffer, cparser_records}, {0},
};

static PyType_Spec spec = {"pqm.packets._parser.CParser", sizeof(CParser), 0, Py_TPFLAGS_DEFAULT, slots};

static PyObject *set_flow_ids(PyObject *module, PyObject *args) {
    Py_buffer view;
    if (!PyArg_ParseTuple(args, "w*", &view)) return NULL;
    for (size_t at = 0; at + sizeof(Record) <= (size_t)view.len; at += sizeof(Record)) {
        Record record; /* a copy, since the buffer need not be aligned */
        memcpy(&record, (uint8_t *)view.buf + at, sizeof record);
        record.flow = flow_id(&record.head);
        memcpy((uint8_t *)view.buf + at, &record, sizeof record);
    }
    PyBuffer_Release(&view);
    return Py_NewRef(Py_None);
}

static PyMethodDef functions[] = {{"set_flow_ids", set_flow_ids, METH_VARARGS, NULL}, {0}};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "pqm.packets._parser", .m_size = -1,
                                 .m_methods = functions};

/* Appends `item`, and gives up the reference to it. On failure it clears `*list`. */
static void append(PyObject **list, PyObject *item) {
    if (!item || PyList_Append(*list, item)) Py_CLEAR(*list);
    Py_XDECREF(item);
}

static int add_tables(PyObject *module) {
    PyObject *links = PyList_New(0), *tunnels = links ? PyList_New(0) : NULL;
    for (size_t i = 0; links && tunnels && i < COUNT(LINK_TYPES); i++)
        if (LINK_TYPES[i]) append(&links, PyLong_FromSize_t(i));
    for (size_t i = 0; links && tunnels && i < COUNT(TUNNELS); i++)
        append(&tunnels, Py_BuildValue("ii", TUNNELS[i].proto, TUNNELS[i].port));
    int failed = !links || !tunnels || PyModule_AddObjectRef(module, "LINK_TYPES", links) ||
                 PyModule_AddObjectRef(module, "TUNNELS", tunnels);
    Py_XDECREF(links);
    Py_XDECREF(tunnels);
    return failed;
}

PyMODINIT_FUNC PyInit__parser(void) {
    const char *vectors;
    fastest = fastest_digest(&vectors);
    PyObject *module = PyModule_Create(&definition), *type = module ? PyType_FromSpec(&spec) : NULL;
    if (!type || PyModule_AddObjectRef(module, "CParser", type) || add_tables(module) ||
        PyModule_AddIntConstant(module, "KEY_BYTES", KEY_BYTES) ||
        PyModule_AddIntConstant(module, "MAX_BATCH", BATCH + SPARE) ||
        PyModule_AddStringConstant(module, "VECTORS", vectors))
        Py_CLEAR(module);
    Py_XDECREF(type);
    return module;
}
