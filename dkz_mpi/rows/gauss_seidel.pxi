# A Gauss-Seidel sweep, the smoother of the multilevel cycle.


cdef inline void relax(
    const double* a, const int32_t* at, const int64_t* firsts, const double* factors, double* r,
    double* out, Py_ssize_t n, bint backward, int width
) noexcept nogil:
    # An entry of x has `width` doubles: one if it is real, and two if it is complex.
    cdef Py_ssize_t i, k, count
    cdef double values[2]
    cdef int part
    for count in range(n):
        # x_i = (r_i - sum over j < i of L_ij x_j) / D_i, and then r_j -= L_ij x_i for j < i.
        i = n - 1 - count if backward else count
        for part in range(width):
            values[part] = r[width * i + part]
        for k in range(firsts[i], firsts[i + 1]):
            for part in range(width):
                values[part] -= a[k] * out[width * <Py_ssize_t>at[k] + part]
        for part in range(width):
            values[part] *= factors[i]
        for part in range(width):
            out[width * i + part] = values[part]
        for part in range(width):
            r[width * i + part] = 0
        for k in range(firsts[i], firsts[i + 1]):
            subtract_multiple(r + width * <Py_ssize_t>at[k], values, &a[k], 1, width, 1)


def gauss_seidel(values, indices, starts, inverses, rest, x, bint backward):
    """One sweep for ``(L + D + L^T) x = rest``, which reads each row of the real CSR matrix L once.

    D has these ``inverses``. A forward sweep must start from x = 0, and leaves the residual in
    ``rest``. A backward one leaves zeros there.
    """
    cdef Py_ssize_t n = len(inverses), size = x.itemsize * n
    cdef const double* a = <double*>span(values, False, 8 * len(indices)).data
    cdef const int32_t* at = <int32_t*>span(indices, False, 4 * len(indices)).data
    cdef const int64_t* firsts = <int64_t*>span(starts, False, 8 * n + 8).data
    cdef const double* factors = <double*>span(inverses, False, 8 * n).data
    cdef double* r = <double*>span(rest, True, size).data
    cdef double* out = <double*>span(x, True, size).data
    if x.itemsize == 8:  # each is compiled on its own
        relax(a, at, firsts, factors, r, out, n, backward, 1)
    else:
        relax(a, at, firsts, factors, r, out, n, backward, 2)
