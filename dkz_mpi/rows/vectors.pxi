# Operations on contiguous float64 or complex128 vectors. reference.py says what each one does.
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


ctypedef fused other_real:
    float
    double


cdef inline double real_dot(const real* a, const other_real* x, Py_ssize_t n) noexcept nogil:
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
    cdef Span target = span(out, True)
    cdef const double* u = <double*>span(x, False, target.size).data
    cdef const double* v = <double*>span(y, False, target.size).data
    return axpby(<double*>target.data, a, u, b, v, NULL, 0, target.size // 8)


def advance(x, double step, p, double a, double b, r):
    cdef Span target = span(x, True)
    cdef double* u = <double*>span(p, True, target.size).data
    cdef const double* v = <double*>span(r, False, target.size).data
    return axpby(u, a, u, b, v, <double*>target.data, step, target.size // 8)


def subtract(x, y, double factor):
    cdef Span target = span(x, True)
    cdef double* u = <double*>target.data
    cdef const double* v = <double*>span(y, False, target.size).data
    cdef Py_ssize_t j
    for j in range(target.size // 8):
        u[j] = factor * (u[j] - v[j])


def quotient_square(x, divisors):
    cdef Span source = span(x, False)
    cdef Py_ssize_t j = 0, parts = x.itemsize // 8, n = source.size // 8
    cdef const double* u = <double*>source.data
    cdef const double* d = <double*>span(divisors, False, source.size // parts).data
    cdef vec y, squares = ZERO
    cdef double square = 0
    while parts == 1 and j + WIDTH <= n:
        y = load(u + j, 8) / load(d + j, 8)
        squares += y * y
        j += WIDTH
    while j < n:
        square += square_of(u[j] / d[j >> (parts - 1)])
        j += 1
    return square + across(squares)


cdef enum Move:
    GATHER, SCATTER, SCATTER_ADD


cdef inline void move(out, index, x, double a, Move kind) except *:
    # An element is one number, or a row of numbers for several right-hand sides.
    cdef Span positions = span(index, False), target = span(out, True), source = span(x, False)
    cdef const Py_ssize_t* at = <Py_ssize_t*>positions.data
    cdef const double* u = <double*>source.data
    cdef double* o = <double*>target.data
    cdef Py_ssize_t j, k, n = positions.size // sizeof(Py_ssize_t)
    cdef Py_ssize_t size = (target.size if kind == GATHER else source.size) // (8 * n) if n else 0
    for j in range(n if size == 1 else 0):
        if kind == GATHER:
            o[j] = u[at[j]]
        else:
            o[at[j]] = u[j] if kind == SCATTER else o[at[j]] + a * u[j]
    for j in range(n if size != 1 else 0):
        for k in range(size):
            if kind == GATHER:
                o[size * j + k] = u[size * at[j] + k]
            elif kind == SCATTER:
                o[size * at[j] + k] = u[size * j + k]
            else:
                o[size * at[j] + k] += a * u[size * j + k]


def gather(out, index, x):
    move(out, index, x, 1, GATHER)


def scatter(out, index, x):
    move(out, index, x, 1, SCATTER)


def scatter_add(out, index, double a, x):
    move(out, index, x, a, SCATTER_ADD)


cdef inline bint pick(
    char* out, const char* table, size_t length, const int32_t* at, Py_ssize_t n, size_t size
) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(n):
        if <size_t>at[j] >= length:
            return False
        memcpy(out + size * j, table + size * at[j], size)
    return True


def picked(table, index):
    import numpy as np

    if index.dtype != np.int32 or table.ndim != 1:
        return table.take(index, axis=0)
    table, index = np.ascontiguousarray(table), np.ascontiguousarray(index)
    found = np.empty(len(index), table.dtype)
    cdef char* out = <char*>span(found, True).data
    cdef const char* items = <char*>span(table, False).data
    cdef const int32_t* at = <int32_t*>span(index, False, 4 * len(index)).data
    cdef size_t size = table.itemsize, length = len(table), n = len(index)
    if not (  # each is compiled on its own
        pick(out, items, length, at, n, 8) if size == 8
        else pick(out, items, length, at, n, 4) if size == 4
        else pick(out, items, length, at, n, 1) if size == 1
        else pick(out, items, length, at, n, size)
    ):
        raise IndexError(f"an index is outside 0 to {length - 1}")
    return found


def tally(index, Py_ssize_t length, weights=None):
    import numpy as np

    found = np.zeros(length)
    cdef double* out = <double*>span(found, True).data
    cdef const int32_t* at = <int32_t*>span(index, False, 4 * len(index)).data
    cdef const double* summands = <double*>span(weights, False, 8 * len(index)).data
    cdef Py_ssize_t j
    for j in range(len(index)):
        if not 0 <= at[j] < length:
            raise IndexError(f"an index is outside 0 to {length - 1}")
        out[at[j]] += summands[j] if summands else 1
    return found
