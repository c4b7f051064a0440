# The smoother of the multilevel cycle. reference.py says what it does.


cdef inline void relax(
    const double* a, const int32_t* at, const int64_t* firsts, const double* factors, double* r,
    double* out, Py_ssize_t n, bint backward, int width
) noexcept nogil:
    cdef Py_ssize_t i, k, count
    cdef double values[SIDES]
    cdef int side
    for count in range(n):
        i = n - 1 - count if backward else count
        for side in range(width):
            values[side] = r[width * i + side]
        for k in range(firsts[i], firsts[i + 1]):
            for side in range(width):
                values[side] -= a[k] * out[width * <Py_ssize_t>at[k] + side]
        for side in range(width):
            values[side] *= factors[i]
        for side in range(width):
            out[width * i + side] = values[side]
        for side in range(width):
            r[width * i + side] = 0
        for k in range(firsts[i], firsts[i + 1]):
            take_multiple(r + width * <Py_ssize_t>at[k], values, &a[k], 1, width, 1)


def gauss_seidel(values, indices, starts, inverses, rest, x, bint backward):
    cdef Py_ssize_t n = len(inverses), size = 8 * n * (1 if x.ndim == 1 else SIDES)
    cdef const double* a = <double*>span(values, False, 8 * len(indices)).data
    cdef const int32_t* at = <int32_t*>span(indices, False, 4 * len(indices)).data
    cdef const int64_t* firsts = <int64_t*>span(starts, False, 8 * n + 8).data
    cdef const double* factors = <double*>span(inverses, False, 8 * n).data
    cdef double* r = <double*>span(rest, True, size).data
    cdef double* out = <double*>span(x, True, size).data
    if x.ndim == 1:  # each is compiled on its own
        relax(a, at, firsts, factors, r, out, n, backward, 1)
    else:
        relax(a, at, firsts, factors, r, out, n, backward, SIDES)
