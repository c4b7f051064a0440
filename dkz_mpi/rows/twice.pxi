# Arithmetic in twice the precision. A number is the sum of a high and a low double, and an array
# of them has two planes. reference.py says what each function does.


cdef inline void add_twice(double* high, double* low, double a, double a_low) noexcept nogil:
    cdef double old = high[0], new = old + a, part = new - old
    high[0] = new
    low[0] += a_low + ((old - (new - part)) + (a - part))


cdef inline void add_product_twice(
    double* high, double* low, double a, double a_low, double b, double b_low
) noexcept nogil:
    cdef double product = fma(a, b, 0)  # not a * b, which the compiler could fuse with a sum
    add_twice(high, low, product, fma(a, b_low, fma(a_low, b, fma(a, b, -product))))


cdef inline void normalise(double* high, double* low) noexcept nogil:
    cdef double rest = low[0]
    low[0] = 0
    add_twice(high, low, rest, 0)


cdef inline void scale_twice(double* high, double* low, double s, double s_low) noexcept nogil:
    normalise(high, low)
    cdef double a = high[0], a_low = low[0]
    high[0] = low[0] = 0
    add_product_twice(high, low, a, a_low, s, s_low)
    normalise(high, low)


cdef inline void add_complex_twice(
    double* high, double* low, double re, double im, const double* b, const double* b_low, int parts
) noexcept nogil:
    # For one number of so many parts: += (re + i im) (b + b_low).
    cdef int k
    for k in range(parts):
        add_product_twice(high + k, low + k, re, 0, b[k], b_low[k])
        if parts == 2:
            add_product_twice(high + k, low + k, im if k else -im, 0, b[1 - k], b_low[1 - k])


def add_gradient_twice(total, values, indices, starts, scales, b, x, double factor):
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
            add_complex_twice(r, r_low, -a[parts * k], -a[parts * k + parts - 1], u + j, none, parts)
        for part in range(parts):
            scale_twice(r + part, r_low + part, factor * (roots[i] if roots else 1), 0)
            if roots:
                scale_twice(r + part, r_low + part, roots[i], 0)
        for k in range(start, stop):
            j = parts * (at[k] if at else k - start)
            add_complex_twice(
                high + j, high + parts * n + j, a[parts * k], -a[parts * k + parts - 1], r, r_low,
                parts
            )
