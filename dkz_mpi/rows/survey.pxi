# What is learnt of a block once: the norms of its rows and columns, and which columns it touches.


cdef inline double safe_norm(double square, const real* a, Py_ssize_t n) noexcept nogil:
    # The norm of a row, from a sum of squares that may have left the range.
    cdef double largest = 0
    cdef Py_ssize_t j
    if 1e-280 < square < 1e280 or square != square:
        return sqrt(square)
    for j in range(n):
        largest = max(largest, fabs(a[j]))
    if largest == 0:
        return 0
    square = 0
    for j in range(n):
        square += (a[j] / largest) * (a[j] / largest)
    return largest * sqrt(square)


cdef void row_norms(const Storage* block, const real* a, int parts, double* norms) noexcept nogil:
    # A complex entry has two `parts`.
    cdef Py_ssize_t i, start, n = block.columns * parts
    for i in range(block.rows):
        start = i * n
        if block.starts:
            start = block.starts[i] * parts
            n = block.starts[i + 1] * parts - start
        norms[i] = safe_norm(real_dot(a + start, a + start, n, n), a + start, n)


cdef bint mark_columns(const Storage* block, const column* at, uint8_t* seen) noexcept nogil:
    # Flags the columns in any `seen`. Returns False at one that is out of order or out of range.
    cdef Py_ssize_t i, j, last, first = block.first, columns = block.columns
    for i in range(block.rows):
        last = -1
        for j in range(block.starts[i], block.starts[i + 1]):
            if not last < at[j] - first < columns:
                return False
            last = at[j] - first
            if seen:
                seen[last] = 1
    return True


cdef void square_rows(
    const Storage* block, const Pass* job, const entry* values, const column* indices
) noexcept nogil:
    # The squared norms of the rows of A diag(x) into any u. Or else those of the columns of
    # gamma W^(1/2) A, added to out. These vectors are real.
    cdef const double* x = <const double*>job.x - block.first
    cdef double* out = <double*>job.out - block.first
    cdef double* u = <double*>job.u
    cdef const entry* a
    cdef const column* at
    cdef Py_ssize_t i, j, start, n = block.columns
    cdef double factor, square
    for i in range(block.rows):
        start = i * n
        if column is not int8_t:
            start, n = block.starts[i], block.starts[i + 1] - block.starts[i]
        a, at = values + start, indices + start
        factor = job.gamma * job.weights[i] if job.weights else job.gamma
        if u:
            square = 0
            for j in range(n):
                square += floored_square(a[j], x[place(at, j)])
            u[i] = square
        elif factor != 0:
            for j in range(n):
                out[place(at, j)] += floored_square(a[j], factor)
