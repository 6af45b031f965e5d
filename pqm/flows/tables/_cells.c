/* The cells of k hash tables: where an id falls, adding to them, and peeling them.
 *
 * A cell holds a count and the sum of count * element, modulo 2^64 or 2^128. An element is an id
 * with check bits above it. Dividing a sum by an even count loses top bits, and so costs only
 * check bits, which the test for divisibility makes up for.
 */
#include <Python.h>
#include <stdint.h>

#include "wide.h"

#include <string.h>

enum { MAX_ROWS = 64, SHORT_ID_BITS = 40 };

typedef struct {
    uint64_t *counts; /* rows * cells */
    uint64_t *sums;   /* tables * cells * words; the rows after the tables only count */
    size_t cells, rows, tables, words;
    uint64_t key;
    Py_buffer views[2];
} Tables;

/* SplitMix64's output function. */
static inline uint64_t mix(uint64_t x) {
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9;
    x = (x ^ x >> 27) * 0x94D049BB133111EB;
    return x ^ x >> 31;
}

static inline uint64_t draw(uint64_t key, uint64_t id, size_t number) {
    return mix(mix(id ^ key) + number * 0x9E3779B97F4A7C15);
}

static inline size_t column(uint64_t key, uint64_t id, size_t row, size_t cells) {
    return wide_high(wide_product(draw(key, id, row + 1), cells));
}

static inline size_t cell_of(const Tables *t, uint64_t id, size_t row) {
    return row * t->cells + column(t->key, id, row, t->cells);
}

static inline int id_bits(const Tables *t) { return t->words == 1 ? SHORT_ID_BITS : 64; }

static inline uint64_t as_id(const Tables *t, uint64_t x) { return x & UINT64_MAX >> (64 - id_bits(t)); }

static inline Wide element(const Tables *t, uint64_t id) {
    uint64_t check = draw(t->key, id, 0);
    return t->words == 1 ? wide(0, check << SHORT_ID_BITS | id) : wide(check, id);
}

static inline Wide sum_at(const Tables *t, size_t cell) {
    const uint64_t *sum = t->sums + cell * t->words;
    return wide(t->words == 1 ? 0 : sum[1], sum[0]);
}

static inline void add_one(const Tables *restrict t, uint64_t id, int64_t count) {
    Wide term = wide_times(element(t, id), count);
    size_t cells[MAX_ROWS];
    for (size_t row = 0; row < t->rows; row++) cells[row] = cell_of(t, id, row);
    for (size_t row = 0; row < t->rows; row++) {
        size_t cell = cells[row];
        t->counts[cell] += (uint64_t)count;
        if (row >= t->tables) continue;
        Wide sum = wide_sum(sum_at(t, cell), term);
        t->sums[cell * t->words] = wide_low(sum);
        if (t->words == 2) t->sums[cell * 2 + 1] = wide_high(sum);
    }
}

/* Whether a cell holds one id alone. */
static int is_pure(const Tables *t, size_t cell, uint64_t *found) {
    int64_t count = t->counts[cell];
    if (!count || count == INT64_MIN) return 0;
    int twos = __builtin_ctzll(count), bits = 64 * t->words;
    if (bits - twos < id_bits(t)) return 0;
    uint64_t odd = count >> twos, inverse = odd;
    for (int i = 0; i < 5; i++) inverse *= 2 - odd * inverse; /* Newton: doubles the right bits */
    Wide sum = sum_at(t, cell);
    uint64_t halved = wide_low(sum) >> twos | (twos ? wide_high(sum) << (64 - twos) : 0);
    uint64_t id = as_id(t, halved * inverse);
    Wide alone = wide_times(element(t, id), count);
    if (wide_low(alone) != wide_low(sum) || (t->words == 2 && wide_high(alone) != wide_high(sum))) return 0;
    if (cell_of(t, id, cell / t->cells) != cell) return 0;
    /* An id that is really there is in every table. So an emptied cell stays empty, and even
     * forged tables give up at most one id for each cell. */
    for (size_t row = 0; row < t->tables; row++) {
        size_t other = cell_of(t, id, row);
        Wide there = sum_at(t, other);
        if (!t->counts[other] && !wide_low(there) && !wide_high(there)) return 0;
    }
    *found = id;
    return 1;
}

static size_t peel_all(Tables *t, uint64_t *ids, int64_t *counts) {
    size_t total = t->tables * t->cells, found = 0, followed = 0;
    for (size_t start = 0; start < total; start++) {
        size_t next[MAX_ROWS], waiting = 1;
        next[0] = start;
        for (;;) {
            while (waiting && found < total) {
                size_t cell = next[--waiting];
                if (!is_pure(t, cell, &ids[found])) continue;
                counts[found] = t->counts[cell];
                add_one(t, ids[found], -counts[found]);
                found++;
            }
            if (followed == found) break;
            for (waiting = 0; waiting < t->tables; waiting++)
                next[waiting] = cell_of(t, ids[followed], waiting);
            followed++;
        }
    }
    return found;
}

static void close_tables(Tables *t) { PyBuffer_Release(t->views), PyBuffer_Release(t->views + 1); }

static int open_tables(PyObject *state, Tables *t) {
    Py_ssize_t cells, words;
    unsigned long long seed;
    if (!PyArg_ParseTuple(state, "w*w*nnK", t->views, t->views + 1, &cells, &words, &seed)) return 0;
    if (cells > 0 && (words == 1 || words == 2)) {
        t->counts = t->views[0].buf, t->sums = t->views[1].buf;
        t->cells = cells, t->words = words, t->key = mix(seed + 1);
        t->rows = t->views[0].len / 8 / cells, t->tables = t->views[1].len / 8 / words / cells;
        if (t->tables <= t->rows && t->rows <= MAX_ROWS) return 1;
    }
    close_tables(t);
    PyErr_SetString(PyExc_ValueError, "the tables' arrays do not fit each other");
    return 0;
}

static PyObject *add(PyObject *module, PyObject *args) {
    PyObject *state;
    Py_buffer ids, counts;
    Tables t;
    if (!PyArg_ParseTuple(args, "O!y*y*", &PyTuple_Type, &state, &ids, &counts)) return NULL;
    if (ids.len != counts.len) {
        PyErr_SetString(PyExc_ValueError, "expected one count for each id");
    } else if (open_tables(state, &t)) {
        Py_BEGIN_ALLOW_THREADS
        for (Py_ssize_t i = 0; i < ids.len / 8; i++)
            add_one(&t, as_id(&t, ((uint64_t *)ids.buf)[i]), ((int64_t *)counts.buf)[i]);
        Py_END_ALLOW_THREADS
        close_tables(&t);
    }
    PyBuffer_Release(&ids), PyBuffer_Release(&counts);
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

static PyObject *peel(PyObject *module, PyObject *args) {
    PyObject *state;
    Py_buffer ids, counts;
    Tables t;
    size_t found = 0;
    if (!PyArg_ParseTuple(args, "O!w*w*", &PyTuple_Type, &state, &ids, &counts)) return NULL;
    if (open_tables(state, &t)) {
        if (ids.len != counts.len || (size_t)ids.len / 8 < t.tables * t.cells) {
            PyErr_SetString(PyExc_ValueError, "expected room for one id from each cell");
        } else {
            Py_BEGIN_ALLOW_THREADS
            found = peel_all(&t, ids.buf, counts.buf);
            Py_END_ALLOW_THREADS
        }
        close_tables(&t);
    }
    PyBuffer_Release(&ids), PyBuffer_Release(&counts);
    return PyErr_Occurred() ? NULL : PyLong_FromSize_t(found);
}

static PyObject *locate(PyObject *module, PyObject *args) {
    Py_buffer ids, out;
    Py_ssize_t cells;
    unsigned long long seed;
    if (!PyArg_ParseTuple(args, "y*nKw*", &ids, &cells, &seed, &out)) return NULL;
    size_t n = ids.len / 8, rows = n ? out.len / 8 / n : 0;
    uint64_t key = mix(seed + 1);
    Py_BEGIN_ALLOW_THREADS
    for (size_t row = 0; row < rows; row++)
        for (size_t i = 0; i < n; i++)
            ((int64_t *)out.buf)[row * n + i] =
                row * cells + column(key, ((uint64_t *)ids.buf)[i], row, cells);
    Py_END_ALLOW_THREADS
    PyBuffer_Release(&ids), PyBuffer_Release(&out);
    Py_RETURN_NONE;
}

static inline uint64_t word_at(const Py_buffer *view, uint64_t place) {
    uint64_t word;
    memcpy(&word, (char *)view->buf + 8 * place, 8);
    return word;
}

static inline uint64_t zigzag_of(uint64_t count) { return count << 1 ^ -(count >> 63); }

/* The stored form of grid.py: a bit for each cell, the counts in use, and then their sums. */
static PyObject *pack(PyObject *self, PyObject *args) {
    Py_buffer counts, sums;
    Py_ssize_t words;
    if (!PyArg_ParseTuple(args, "y*y*n", &counts, &sums, &words)) return NULL;
    const uint64_t cells = counts.len / 8, flags = (cells + 7) / 8, summed = words > 0 ? sums.len / 8 / words : 0;
    uint64_t any = 0;
    for (uint64_t cell = 0; cell < cells; cell++) any |= zigzag_of(word_at(&counts, cell));
    const int width = (71 - __builtin_clzll(any | 1)) / 8;
    for (Py_ssize_t place = 0; place < sums.len / 8; place++) any |= word_at(&sums, place);
    /* Each count is stored as a whole word, of which the next overwrites what is spare. */
    uint8_t *bits = PyMem_Malloc(flags + counts.len + 8 + sums.len);
    PyObject *result = NULL;
    if (bits) {
        uint8_t *at = (uint8_t *)memset(bits, 0, flags) + flags, *first_sum = at + counts.len + 8, *sum = first_sum;
        for (uint64_t cell = 0; any && cell < cells; cell++) {
            uint64_t zigzag = zigzag_of(word_at(&counts, cell)), held = zigzag;
            const Py_ssize_t its_words = cell < summed ? words : 0;
            for (Py_ssize_t word = 0; word < its_words; word++) held |= word_at(&sums, cell * words + word);
            if (!held) continue;
            bits[cell / 8] |= 0x80 >> cell % 8;
            memcpy(at, &zigzag, 8), at += width;
            for (Py_ssize_t word = 0; word < its_words; word++, sum += 8)
                memcpy(sum, (char *)sums.buf + 8 * (cell * words + word), 8);
        }
        memmove(at, first_sum, sum - first_sum);
        result = Py_BuildValue("iN", width, PyBytes_FromStringAndSize((char *)bits, at - bits + (sum - first_sum)));
    }
    PyMem_Free(bits), PyBuffer_Release(&counts), PyBuffer_Release(&sums);
    return bits ? result : PyErr_NoMemory();
}

static PyObject *unpack(PyObject *self, PyObject *args) {
    Py_buffer counts, sums, data;
    Py_ssize_t width, words;
    if (!PyArg_ParseTuple(args, "w*w*ny*n", &counts, &sums, &words, &data, &width)) return NULL;
    const uint8_t *bits = data.buf;
    uint64_t cells = counts.len / 8, at = (cells + 7) / 8, used = 0, used_sums = 0;
    int fits = width >= 1 && width <= 8 && words >= 1 && words <= 2 && at <= (uint64_t)data.len;
    uint64_t summed = fits ? sums.len / 8 / words : 0;
    for (uint64_t cell = 0; fits && cell < cells; cell++) {
        unsigned in_use = bits[cell / 8] >> (7 - cell % 8) & 1;
        used += in_use, used_sums += in_use & (cell < summed);
    }
    uint64_t sums_at = at + width * used;
    fits = fits && sums_at + 8 * words * used_sums == (uint64_t)data.len;
    for (uint64_t cell = 0; fits && cell < cells; cell++) {
        if (!(bits[cell / 8] >> (7 - cell % 8) & 1)) continue;
        uint64_t zigzag = 0;
        for (Py_ssize_t place = 0; place < width; place++) zigzag |= (uint64_t)bits[at++] << 8 * place;
        zigzag = zigzag >> 1 ^ -(zigzag & 1);
        memcpy((char *)counts.buf + 8 * cell, &zigzag, 8);
        for (Py_ssize_t word = 0; cell < summed && word < words; word++, sums_at += 8)
            memcpy((char *)sums.buf + 8 * (cell * words + word), bits + sums_at, 8);
    }
    PyBuffer_Release(&counts), PyBuffer_Release(&sums), PyBuffer_Release(&data);
    return PyBool_FromLong(fits);
}

static PyMethodDef methods[] = {
    {"add", add, METH_VARARGS, NULL},
    {"peel", peel, METH_VARARGS, NULL},
    {"pack", pack, METH_VARARGS, NULL},
    {"unpack", unpack, METH_VARARGS, NULL},
    {"locate", locate, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_cells", .m_methods = methods};

PyMODINIT_FUNC PyInit__cells(void) { return PyModule_Create(&definition); }
