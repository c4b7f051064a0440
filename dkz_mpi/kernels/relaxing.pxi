# The smoother of the multilevel cycle. reference.py says what it does.


def gauss_seidel(values, indices, starts, inverses, rest, x, bint backward):
    cdef Py_ssize_t i, k, count, n = len(inverses)
    cdef const double* a = <double*>span(values, False, 8 * len(indices)).data
    cdef const int32_t* at = <int32_t*>span(indices, False, 4 * len(indices)).data
    cdef const int64_t* firsts = <int64_t*>span(starts, False, 8 * n + 8).data
    cdef const double* factors = <double*>span(inverses, False, 8 * n).data
    cdef double* r = <double*>span(rest, True, 8 * n).data
    cdef double* out = <double*>span(x, True, 8 * n).data
    cdef double value
    for count in range(n):
        i = n - 1 - count if backward else count
        value = r[i]
        for k in range(firsts[i], firsts[i + 1]):
            value -= a[k] * out[at[k]]
        value *= factors[i]
        out[i], r[i] = value, 0
        for k in range(firsts[i], firsts[i + 1]):
            r[at[k]] -= a[k] * value
