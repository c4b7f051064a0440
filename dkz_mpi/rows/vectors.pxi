# Operations on contiguous float64 or complex128 vectors.
# All coefficients are real, so a complex vector is just twice as many doubles. None of this calls
# BLAS, whose threads would multiply across ranks.

from cpython.buffer cimport PyBUF_SIMPLE, PyBUF_WRITABLE, PyBuffer_Release, PyObject_GetBuffer

cdef enum:
    PARTIAL_SUMS = 32  # independent ones, since the compiler may not reorder a sum to vectorise it


cdef struct Span:
    void* data
    Py_ssize_t size


cdef Span span(object array, bint writable, Py_ssize_t size=-1) except *:
    """The bytes of a contiguous array that the caller keeps alive, or none for None."""
    cdef Py_buffer view
    if array is None:
        return Span(NULL, 0)
    PyObject_GetBuffer(array, &view, PyBUF_WRITABLE if writable else PyBUF_SIMPLE)
    cdef Span found = Span(view.buf, view.len)
    PyBuffer_Release(&view)
    if size >= 0 and found.size != size:
        raise ValueError(f"expected an array of {size} bytes, not {found.size}")
    return found


cdef inline double total(double* partial) noexcept nogil:
    cdef int k
    for k in range(PARTIAL_SUMS // 2):
        partial[k] += partial[k + PARTIAL_SUMS // 2]
    for k in range(PARTIAL_SUMS // 4):
        partial[k] += partial[k + PARTIAL_SUMS // 4]
    for k in range(PARTIAL_SUMS // 8):
        partial[k] += partial[k + PARTIAL_SUMS // 8]
    return (partial[0] + partial[1]) + (partial[2] + partial[3])


cdef inline double real_dot(const real* a, const real* x, Py_ssize_t n) noexcept nogil:
    cdef double partial[PARTIAL_SUMS]
    cdef double rest = 0
    cdef Py_ssize_t j = 0
    cdef int k
    if n >= PARTIAL_SUMS:
        for k in range(PARTIAL_SUMS):
            partial[k] = 0
        while j + PARTIAL_SUMS <= n:
            for k in range(PARTIAL_SUMS):
                partial[k] += <double>a[j + k] * x[j + k]
            j += PARTIAL_SUMS
        rest = total(partial)
    while j < n:
        rest += <double>a[j] * x[j]
        j += 1
    return rest


def dot(x, y):
    """The real part of the inner product."""
    cdef Span first = span(x, False)
    cdef Span second = span(y, False, first.size)
    return real_dot(<double*>first.data, <double*>second.data, first.size // 8)


cdef inline double axpby(
    double* out, double a, const double* u, double b, const double* v, double* x, double step,
    Py_ssize_t n
) noexcept nogil:
    # x += step u if there is an x, then out = a u + b v. Returns the square of out.
    cdef vec y, squares = ZERO
    cdef double square = 0
    cdef Py_ssize_t j = 0
    while j + WIDTH <= n:
        y = load(u + j, 8)
        if x:
            store(x + j, load(x + j, 8) + step * y)
        y = a * y + b * load(v + j, 8)
        store(out + j, y)
        squares += y * y
        j += WIDTH
    while j < n:
        if x:
            x[j] += step * u[j]
        out[j] = a * u[j] + b * v[j]
        square += out[j] * out[j]
        j += 1
    return square + across(squares)


def combine(out, double a, x, double b, y):
    """``out = a x + b y``, where ``out`` may be ``x`` or ``y``. Returns its squared norm."""
    cdef Span target = span(out, True)
    cdef const double* u = <double*>span(x, False, target.size).data
    cdef const double* v = <double*>span(y, False, target.size).data
    return axpby(<double*>target.data, a, u, b, v, NULL, 0, target.size // 8)


def advance(x, double step, p, double a, double b, r):
    """``x += step p``, and then ``p = a p + b r``. Returns the squared norm of the new p."""
    cdef Span target = span(x, True)
    cdef double* u = <double*>span(p, True, target.size).data
    cdef const double* v = <double*>span(r, False, target.size).data
    return axpby(u, a, u, b, v, <double*>target.data, step, target.size // 8)


def scatter_add(out, index, x):
    """``out[index] += x``, where positions may repeat. An element may be a row of numbers."""
    cdef Span positions = span(index, False), source = span(x, False)
    cdef const Py_ssize_t* at = <Py_ssize_t*>positions.data
    cdef const double* summands = <double*>source.data
    cdef double* sums = <double*>span(out, True).data
    cdef Py_ssize_t j, k, n = positions.size // sizeof(Py_ssize_t)
    cdef Py_ssize_t size = source.size // (8 * n) if n else 0
    for j in range(n):
        for k in range(size):
            sums[size * at[j] + k] += summands[size * j + k]
