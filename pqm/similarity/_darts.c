/* Exact weighted MinHash by throwing darts, for mix.py.
 *
 * Each id owns a Poisson rain of darts over (height, time), each dart bound for one slot. A weight
 * w catches the darts below height w, and a slot keeps the earliest time that it caught. Two
 * inputs then keep the same dart with probability sum(min) / sum(max). Only darts before a horizon
 * can win, so the cost is a few hashes for each id and about slots * ln(slots) darts in all. */
#include "draws.h"

#define STEPS_PER_OCTAVE 16
#define STEP_RATIO 1.0442737824274138 /* 2 ** (1 / STEPS_PER_OCTAVE) */

typedef struct {
    double *times;
    uint64_t *winners; /* NULL where heights count; else a random word of the dart in each slot */
    uint32_t slots;
    double horizon;
} Board;

/* The darts of one strip of heights, of which a share `caught` lies under the weight. */
static inline void rain(Board *board, uint64_t stream, double width, double caught) {
    double rate = width * board->slots, last = board->horizon * rate;
    double u = unit(stream);
    if (1 - u > last) return; /* as -ln u >= 1 - u: most strips end here */
    double clock = -ln(u);
    for (uint64_t n = 0; clock <= last; n += 2) {
        uint64_t word = draw(stream, n);
        uint32_t slot = below(word, board->slots);
        double time = (double)(uint32_t)word * 0x1p-32 < caught ? clock / rate : INFINITY;
        if (time < board->times[slot]) {
            board->times[slot] = time;
            if (board->winners) board->winners[slot] = word;
        }
        clock -= ln(unit(draw(stream, n + 1)));
    }
}

/* Strips are [0, 1), [1, 2), [2, 4) and so on, so at least half of a weight's darts are caught. */
static inline void rain_under(Board *board, uint64_t stream, double weight) {
    double bottom = 0, width = 1;
    for (uint64_t strip = 0; bottom < weight; strip++) {
        rain(board, draw(stream, strip), width,
             bottom + width <= weight ? 1 : (weight - bottom) / width);
        bottom += width;
        width = bottom;
    }
}

static double latest(const Board *board) {
    double time = 0;
    for (uint32_t slot = 0; slot < board->slots; slot++)
        if (board->times[slot] > time) time = board->times[slot];
    return time;
}

static void fill(Board *board, uint64_t key, const uint64_t *ids, const double *weights, size_t n,
                 double total) {
    /* Nineteen times in twenty, this first horizon leaves no slot empty. */
    for (double reach = (ln(board->slots) + 3) / total;; reach *= 1.5) {
        double needed = latest(board);
        board->horizon = needed < reach ? needed : reach;
        for (size_t i = 0; i < n; i++) {
            if (weights[i] == 0) continue;
            uint64_t stream = stream_of(key, ids[i]);
            if (board->winners) rain(board, stream, weights[i], 1);
            else rain_under(board, stream, weights[i]);
        }
        if (latest(board) <= board->horizon) return;
    }
}

/* The sum of the weights, or -1 if one of them would make `fill` slow or endless. */
static double checked_total(const double *weights, size_t n) {
    double total = 0;
    for (size_t i = 0; i < n; i++) {
        if (weights[i] != 0 && !(weights[i] >= 0.5 && weights[i] <= 0x1p64)) return -1;
        total += weights[i];
    }
    return total;
}

static PyObject *throw_darts(PyObject *self, PyObject *args) {
    Py_buffer v[4];
    unsigned long long key;
    if (!PyArg_ParseTuple(args, "Ky*y*w*w*", &key, &v[0], &v[1], &v[2], &v[3])) return NULL;
    double total = -1;
    if (v[0].len == v[1].len && v[2].len >= 8 && v[2].len <= 1 << 24 &&
        (v[3].len == 0 || v[3].len == v[2].len)) {
        Board board = {v[2].buf, v[3].len ? v[3].buf : NULL, (uint32_t)(v[2].len / 8), 0};
        Py_BEGIN_ALLOW_THREADS
        total = checked_total(v[1].buf, v[1].len / 8);
        if (total > 0) fill(&board, scramble(key), v[0].buf, v[1].buf, v[0].len / 8, total);
        Py_END_ALLOW_THREADS
    }
    PyObject *none = finish_call(total >= 0, v, 4);
    Py_XDECREF(none);
    return none ? PyFloat_FromDouble(total) : NULL;
}

static PyObject *damp(PyObject *self, PyObject *args) {
    Py_buffer v[2];
    if (!PyArg_ParseTuple(args, "y*w*", &v[0], &v[1])) return NULL;
    const double *counts = v[0].buf;
    double *damped = v[1].buf;
    int fitted = v[0].len == v[1].len;
    /* Whole multiples of 2**-16 add up exactly, so the order of the flows leaves no trace. */
    for (Py_ssize_t i = 0; fitted && i < v[0].len / 8; i++)
        damped[i] = floor(ln(1 + counts[i]) * 0x1p16) * 0x1p-16;
    return finish_call(fitted, v, 2);
}

static inline int16_t step_of(double time) {
    return (int16_t)floor(ln(time) * (STEPS_PER_OCTAVE / LN2));
}

static PyObject *step(PyObject *self, PyObject *time) {
    double value = PyFloat_AsDouble(time);
    return PyErr_Occurred() ? NULL : PyLong_FromLong(step_of(value));
}

static PyObject *steps(PyObject *self, PyObject *args) {
    Py_buffer v[2];
    if (!PyArg_ParseTuple(args, "y*w*", &v[0], &v[1])) return NULL;
    const double *times = v[0].buf;
    int16_t *out = v[1].buf;
    int fitted = v[0].len == 4 * v[1].len;
    for (Py_ssize_t i = 0; fitted && i < v[0].len / 8; i++) out[i] = step_of(times[i]);
    return finish_call(fitted, v, 2);
}

typedef struct {
    double share[2], leads[2], ties; /* of the two totals; slots with an earlier step; the rest */
} SlotCounts;

/* The slope in J of the log-likelihood. A side that alone holds a share x of the union leads by a
 * whole step with probability -log_b(1 - x (b - 1) / b) (Ertl, SetSketch), here as a series. */
static double slope(const SlotCounts *t, double jaccard) {
    const double c = (STEP_RATIO - 1) / STEP_RATIO, scale = STEPS_PER_OCTAVE / LN2;
    double sum = 0, tie = 1, tie_slope = 0;
    for (int side = 0; side < 2; side++) {
        double y = c * (t->share[side] - t->share[!side] * jaccard);
        double lead = scale * y * (1 + y * (1.0 / 2 + y * (1.0 / 3 + y / 4)));
        double fall = scale * c * t->share[!side] / (1 - y);
        if (t->leads[side] > 0) sum -= lead > 0 ? t->leads[side] * fall / lead : INFINITY;
        tie -= lead;
        tie_slope += fall;
    }
    return sum + t->ties * tie_slope / (tie > 1e-300 ? tie : 1e-300);
}

static double likeliest(const SlotCounts *t, double most) {
    double low = 0, high = most;
    if (slope(t, high) >= 0) return high;
    for (int round = 0; round < 20; round++) {
        double middle = (low + high) / 2;
        *(slope(t, middle) > 0 ? &low : &high) = middle;
    }
    return low;
}

static PyObject *jaccard(PyObject *self, PyObject *args) {
    Py_buffer v[2];
    double a, b;
    if (!PyArg_ParseTuple(args, "y*dy*d", &v[0], &a, &v[1], &b)) return NULL;
    const int16_t *first = v[0].buf, *second = v[1].buf;
    int fitted = v[0].len == v[1].len && a > 0 && b > 0, first_leads = 0, second_leads = 0;
    Py_ssize_t slots = v[0].len / 2;
    for (Py_ssize_t i = 0; fitted && i < slots; i++) {
        first_leads += first[i] < second[i];
        second_leads += first[i] > second[i];
    }
    PyObject *none = finish_call(fitted, v, 2);
    if (!none) return NULL;
    Py_DECREF(none);
    double ties = slots - first_leads - second_leads;
    SlotCounts counts = {{a / (a + b), b / (a + b)}, {first_leads, second_leads}, ties};
    return PyFloat_FromDouble(likeliest(&counts, a < b ? a / b : b / a));
}

static PyMethodDef methods[] = {
    {"throw", throw_darts, METH_VARARGS, NULL},
    {"damp", damp, METH_VARARGS, NULL},
    {"step", step, METH_O, NULL},
    {"steps", steps, METH_VARARGS, NULL},
    {"jaccard", jaccard, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static PyModuleDef module = {PyModuleDef_HEAD_INIT, .m_name = "_darts", .m_methods = methods};

PyMODINIT_FUNC PyInit__darts(void) { return PyModule_Create(&module); }
