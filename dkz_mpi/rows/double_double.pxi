# Double-double ("dd") arithmetic (Dekker, 1971). A number is the unevaluated sum of two terms, a
# high and a low double. An array holds all its high terms, and then all its low ones.


cdef inline void add_dd(double* high, double* low, double a, double a_low) noexcept nogil:
    # (high, low) += (a, a_low). Knuth's two-sum gives the rounding error of high + a exactly.
    cdef double old = high[0], new = old + a, part = new - old
    high[0] = new
    low[0] += a_low + ((old - (new - part)) + (a - part))


cdef inline void add_product_dd(
    double* high, double* low, double a, double a_low, double b, double b_low
) noexcept nogil:
    # (high, low) += (a, a_low) (b, b_low). An fma gives the rounding error of a b exactly.
    cdef double product = fma(a, b, 0)  # not a * b, which the compiler could fuse with a sum
    add_dd(high, low, product, fma(a, b_low, fma(a_low, b, fma(a, b, -product))))


cdef inline void normalise(double* high, double* low) noexcept nogil:
    # Makes high the rounded sum, and low its error.
    cdef double rest = low[0]
    low[0] = 0
    add_dd(high, low, rest, 0)


cdef inline void scale_dd(double* high, double* low, double s, double s_low) noexcept nogil:
    # (high, low) *= (s, s_low)
    normalise(high, low)
    cdef double a = high[0], a_low = low[0]
    high[0] = low[0] = 0
    add_product_dd(high, low, a, a_low, s, s_low)
    normalise(high, low)


cdef inline void add_complex_dd(
    double* high, double* low, double re, double im, const double* b, const double* b_low, int parts
) noexcept nogil:
    # (high, low) += (re + i im) (b, b_low). A real number has one of these `parts`, a complex two.
    cdef int k
    for k in range(parts):
        add_product_dd(high + k, low + k, re, 0, b[k], b_low[k])
        if parts == 2:
            add_product_dd(high + k, low + k, im if k else -im, 0, b[1 - k], b_low[1 - k])


def add_gradient_double_double(total, values, indices, starts, scales, b, x, double factor):
    """``total += factor A^H S^2 (b - A x)``, for a diagonal S and a ``factor`` 2^k."""
    cdef Py_ssize_t i, j, k, start, stop, n = len(x), rows = len(b)
    cdef int part, parts = x.itemsize // 8
    cdef double* high = <double*>span(total, True, 16 * parts * n).data
    cdef const double* a = <double*>span(values, False, 8 * parts * values.size).data
    cdef const int32_t* at = <int32_t*>span(indices, False, 4 * values.size).data
    cdef const int64_t* firsts = <int64_t*>span(starts, False, 8 * rows + 8).data
    cdef const double* roots = <double*>span(scales, False, 8 * rows).data
    cdef const double* rhs = <double*>span(b, False, 8 * parts * rows).data
    cdef const double* u = <double*>span(x, False).data
    cdef double r[2]
    cdef double r_low[2]
    cdef double none[2]
    none[0] = none[1] = 0
    for i in range(rows):
        start, stop = i * n, i * n + n
        if at:
            start, stop = firsts[i], firsts[i + 1]
        for part in range(parts):
            r[part], r_low[part] = rhs[parts * i + part], 0
        for k in range(start, stop):
            j = parts * (at[k] if at else k - start)
            add_complex_dd(r, r_low, -a[parts * k], -a[parts * k + parts - 1], u + j, none, parts)
        for part in range(parts):
            scale_dd(r + part, r_low + part, factor * (roots[i] if roots else 1), 0)
            if roots:
                scale_dd(r + part, r_low + part, roots[i], 0)
        for k in range(start, stop):
            j = parts * (at[k] if at else k - start)
            add_complex_dd(
                high + j, high + parts * n + j, a[parts * k], -a[parts * k + parts - 1], r, r_low,
                parts
            )
