# Operations on contiguous float64 or complex128 vectors.
# All coefficients are real, so a complex vector is just twice as many doubles. None of this calls
# BLAS, whose threads would multiply across ranks.

from cpython.buffer cimport PyBUF_SIMPLE, PyBUF_WRITABLE, PyBuffer_Release, PyObject_GetBuffer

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


cdef inline double real_dot(
    const real* a, const other_real* x, Py_ssize_t n, Py_ssize_t ahead
) noexcept nogil:
    # It fetches half as many from `ahead` on, and `add_real` the other half. The
    # partial sums are independent, since the compiler may not reorder a sum to vectorise it.
    cdef vec sums[4]
    cdef double total = 0
    cdef Py_ssize_t i, j, k
    if n >= STRIDE:
        sums[0] = sums[1] = sums[2] = sums[3] = ZERO
        for j in range(n // STRIDE):
            prefetch(a + ahead + j * STRIDE // 2)
            for k in range(4):
                i = j * STRIDE + k * WIDTH
                sums[k] += load(a + i, sizeof(real)) * load(x + i, sizeof(x[0]))
        total = across((sums[0] + sums[1]) + (sums[2] + sums[3]))
    for j in range(n - n % STRIDE, n):
        total += <double>a[j] * x[j]
    return total


cdef inline void add_real(
    double* x, double c, const real* a, Py_ssize_t n, Py_ssize_t ahead
) noexcept nogil:
    # x += c a
    cdef Py_ssize_t i, j, k
    for j in range(n // STRIDE):
        prefetch(a + ahead + (n + j * STRIDE) // 2)
        for k in range(4):
            i = j * STRIDE + k * WIDTH
            store(x + i, load(x + i, 8) + c * load(a + i, sizeof(real)))
    for j in range(n - n % STRIDE, n):
        x[j] += c * a[j]


def dot(x, y):
    """The real part of the inner product."""
    cdef Span first = span(x, False)
    cdef Span second = span(y, False, first.size)
    return real_dot(<double*>first.data, <double*>second.data, first.size // 8, 0)


def combine(out, double a, x, double b, y):
    """``out = a x + b y``, where ``out`` may be ``x`` or ``y``. Returns its squared norm."""
    cdef Span target = span(out, True)
    cdef const double* u = <double*>span(x, False, target.size).data
    cdef const double* v = <double*>span(y, False, target.size).data
    cdef double* w = <double*>target.data
    cdef vec some, squares = ZERO
    cdef double square = 0
    cdef Py_ssize_t j, n = target.size // 8
    for j in range(n // WIDTH):
        some = a * load(u + j * WIDTH, 8) + b * load(v + j * WIDTH, 8)
        store(w + j * WIDTH, some)
        squares += some * some
    for j in range(n - n % WIDTH, n):
        w[j] = a * u[j] + b * v[j]
        square += w[j] * w[j]
    return square + across(squares)
