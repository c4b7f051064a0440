/* Sparse rows of doubles with real vectors: the commonest case, and the one where the count of
   instructions decides the speed. This is C because Cython cannot insist on inlining. */

#include <string.h>

#if defined(__GNUC__)
#define DKZ_INLINE static inline __attribute__((always_inline))
#else
#define DKZ_INLINE static inline
#endif

typedef struct {
    const double *values, *rhs, *factors, *x; /* no rhs means zeros; no factors, ones */
    const void *indices;
    const int64_t *starts, *order;
    double *out, *u;
    double t, c, f;
    Py_ssize_t lead, reach;
    int mostly_short;
} SparseRows;

enum { DKZ_SWEEP, DKZ_PRODUCT, DKZ_BOTH_PRODUCTS };

DKZ_INLINE Py_ssize_t dkz_column(const void *indices, int width, Py_ssize_t at) {
    if (width == 2) return ((const uint16_t *)indices)[at];
    return width == 4 ? ((const int32_t *)indices)[at] : ((const int64_t *)indices)[at];
}

/* Four column numbers, with fewer loads. */
DKZ_INLINE void dkz_four(const void *indices, int width, Py_ssize_t at, Py_ssize_t *places) {
#if defined(__BYTE_ORDER__) && __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__
    for (int k = 0; k < 4 && width == 4; k += 2) {
        uint64_t pair;
        memcpy(&pair, (const int32_t *)indices + at + k, 8);
        places[k] = (uint32_t)pair, places[k + 1] = pair >> 32;
    }
    if (width == 4) return;
#endif
    for (int k = 0; k < 4; k++) places[k] = dkz_column(indices, width, at + k);
}

DKZ_INLINE void dkz_fetch(const SparseRows *p, int width, Py_ssize_t at) {
    DKZ_PREFETCH(p->values + at); /* only a hint, so it may lie beyond the block */
    DKZ_PREFETCH((const char *)p->indices + width * at);
}

/* Both kinds of row return r = b + t (row @ x), and add f r row to out, which in a sweep is x. */
DKZ_INLINE double dkz_long_row(const SparseRows *p, int kind, int width, Py_ssize_t start,
                               Py_ssize_t stop, Py_ssize_t ahead, double b, double f) {
    const double *x = kind == DKZ_SWEEP ? p->out : p->x, *a = p->values;
    double sums[4] = {0, 0, 0, 0}, r, c;
    Py_ssize_t j, places[4];
    for (j = start; j + 8 <= stop; j += 8) {
        dkz_fetch(p, width, j + ahead);
        for (int half = 0; half < 8; half += 4) {
            dkz_four(p->indices, width, j + half, places);
            for (int k = 0; k < 4; k++) sums[k] += a[j + half + k] * x[places[k]];
        }
    }
    dkz_fetch(p, width, j + ahead);
    for (; j < stop; j++) sums[0] += a[j] * x[dkz_column(p->indices, width, j)];
    r = (sums[2] + sums[3]) + sums[1] + sums[0];
    r = kind == DKZ_SWEEP ? b - r : b + p->t * r;
    if (kind == DKZ_PRODUCT) return r;
    c = f * r;
    for (j = start; j + 4 <= stop; j += 4) {
        dkz_four(p->indices, width, j, places);
        for (int k = 0; k < 4; k++) p->out[places[k]] += c * a[j + k];
    }
    for (; j < stop; j++) p->out[dkz_column(p->indices, width, j)] += c * a[j];
    return r;
}

/* For up to 7 entries, as in stencils, where loops would cost more than the arithmetic. With n a
   constant this unrolls, and the row stays in registers between its two uses. */
DKZ_INLINE double dkz_short_row(const SparseRows *p, int kind, int width, Py_ssize_t start,
                                int n, double b, double f) {
    double held[7], entries[7], left = 0, right = 0, r, c;
    Py_ssize_t places[7];
    for (int k = 0; k < n; k++) {
        places[k] = dkz_column(p->indices, width, start + k);
        entries[k] = p->values[start + k];
        held[k] = (kind == DKZ_SWEEP ? p->out : p->x)[places[k]];
    }
    /* From the ends to the middle, where a stencil has what the row before has just written. */
    left = entries[0] * held[0];
    if (n > 1) right = entries[n - 1] * held[n - 1];
    for (int k = 1; k < (n + 1) / 2; k++) left += entries[k] * held[k];
    for (int k = n - 2; k >= (n + 1) / 2; k--) right += entries[k] * held[k];
    r = kind == DKZ_SWEEP ? (b - right) - left : b + p->t * (left + right);
    c = f * r;
    for (int k = 0; k < (kind == DKZ_PRODUCT ? 0 : n); k++)
        p->out[places[k]] = (kind == DKZ_SWEEP ? held[k] : p->out[places[k]]) + c * entries[k];
    return r;
}

/* One loop for each form, since each test made for every row costs a short one a few percent. */
enum { DKZ_ANY, DKZ_SHORT, DKZ_SHORT_ZEROS };

DKZ_INLINE double dkz_rows(const SparseRows *shared, int kind, int width, int form,
                           Py_ssize_t position, Py_ssize_t count, int stride) {
    const SparseRows p = *shared;
    const Py_ssize_t end = position + stride * count;
    const int sweeps = kind == DKZ_SWEEP, reordered = sweeps && form == DKZ_ANY && p.order;
    Py_ssize_t ahead = stride * (form == DKZ_ANY ? p.reach : 512);
    double square = 0;
    for (; position != end; position += stride) {
        Py_ssize_t i = reordered ? p.order[position] : position;
        Py_ssize_t start = p.starts[i], stop = p.starts[i + 1], n = form ? stop - start : 0;
        double b = form == DKZ_SHORT || (form == DKZ_ANY && p.rhs) ? p.rhs[i] : 0, r;
        double scale = sweeps || p.factors ? p.factors[i] : 1, f = scale;
        if (!sweeps) b *= p.c, f = p.f * scale * scale;
        if (reordered && stride * (end - position) > p.lead)
            ahead = p.starts[p.order[position + stride * p.lead]] - start;
        if (form) dkz_fetch(&p, width, start + ahead);
        if (n == 7) r = dkz_short_row(&p, kind, width, start, 7, b, f);
        else if (n == 6) r = dkz_short_row(&p, kind, width, start, 6, b, f);
        else if (n == 5) r = dkz_short_row(&p, kind, width, start, 5, b, f);
        else if (n == 4) r = dkz_short_row(&p, kind, width, start, 4, b, f);
        else if (n == 3) r = dkz_short_row(&p, kind, width, start, 3, b, f);
        else if (n == 2) r = dkz_short_row(&p, kind, width, start, 2, b, f);
        else if (n == 1) r = dkz_short_row(&p, kind, width, start, 1, b, f);
        else r = dkz_long_row(&p, kind, width, start, stop, ahead, b, f);
        if (!sweeps || (form != DKZ_SHORT_ZEROS && p.u)) p.u[i] = r;
        if (!sweeps) square += (scale * r) * (scale * r);
        else if (form != DKZ_SHORT_ZEROS) square += (scale * r) * r;
    }
    return square;
}

#define DKZ_BY_FORM(kind, width, stride)                                              \
    (!is_short ? dkz_rows(p, kind, width, DKZ_ANY, position, count, stride)           \
     : p->rhs  ? dkz_rows(p, kind, width, DKZ_SHORT, position, count, stride)         \
               : dkz_rows(p, kind, width, DKZ_SHORT_ZEROS, position, count, stride))
#define DKZ_BY_WIDTH(kind, stride)               \
    (width == 2   ? DKZ_BY_FORM(kind, 2, stride) \
     : width == 4 ? DKZ_BY_FORM(kind, 4, stride) \
                  : DKZ_BY_FORM(kind, 8, stride))

/* Returns the rows' weights times their squared residuals, summed. Without rhs it may return 0. */
static double dkz_sweep_sparse(const SparseRows *p, int width, Py_ssize_t position,
                               Py_ssize_t count, int stride) {
    const int is_short = p->mostly_short && !p->order && (p->rhs || !p->u);
    return stride > 0 ? DKZ_BY_WIDTH(DKZ_SWEEP, 1) : DKZ_BY_WIDTH(DKZ_SWEEP, -1);
}

/* Returns the square of these rows' u. */
static double dkz_multiply_sparse(const SparseRows *p, int width, Py_ssize_t position,
                                  Py_ssize_t count) {
    const int is_short = p->mostly_short;
    return p->out ? DKZ_BY_WIDTH(DKZ_BOTH_PRODUCTS, 1) : DKZ_BY_WIDTH(DKZ_PRODUCT, 1);
}
