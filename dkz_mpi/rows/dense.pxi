# Products with real dense rows, four at a time. One core draws about a third more from memory on
# four streams than on one. Each loop also applies the four rows before, which are still in the
# cache, so that memory never idles.

cdef enum:
    SHORTEST_GROUPED = 16  # entries in a row
    AHEAD = 128  # entries
    LONGEST_KEPT = 4096  # entries in a row, for three groups to fit in the second-level cache


cdef inline void add_and_dot(
    const real* done, const double* c, double* out, const real* rows, const double* x, double* dots,
    Py_ssize_t n
) noexcept nogil:
    # out += c @ done if there is an out, and dots = rows @ x if there is an x. Each has four rows.
    cdef Py_ssize_t j = 0, ahead = 4 * n if AHEAD <= 4 * n and n <= LONGEST_KEPT else AHEAD
    cdef vec sums[4]
    cdef vec y
    cdef int k
    for k in range(4):
        sums[k] = ZERO
    while j + WIDTH <= n:
        if out:
            y = load(out + j, 8)
            for k in range(4):
                y += c[k] * load(done + k * n + j, sizeof(real))
            store(out + j, y)
        for k in range(4 if x else 0):
            prefetch(rows + k * n + j + ahead)
            sums[k] += load(rows + k * n + j, sizeof(real)) * load(x + j, 8)
        j += WIDTH
    for k in range(4):
        dots[k] = across(sums[k])
    for j in range(j, n):
        for k in range(4):
            if out:
                out[j] += c[k] * done[k * n + j]
            if x:
                dots[k] += rows[k * n + j] * x[j]


cdef double multiply_dense(
    const Pass* job, const real* values, Py_ssize_t start, Py_ssize_t stop, Py_ssize_t n,
    Py_ssize_t low
) noexcept nogil:
    # u = alpha A x + beta b and out += gamma A^T W u, for whole groups of four rows. Their entries
    # begin at `values`, and multiply the vectors from position `low`. Returns u^T W u.
    cdef const double* x = <const double*>job.x + low if job.x else NULL
    cdef double* out = <double*>job.out + low if job.out else NULL
    cdef const double* b = <const double*>job.rhs[0]
    cdef double* u = <double*>job.u[0]
    cdef const real* done = values
    cdef double[4] c = [0, 0, 0, 0], dots
    cdef double square = 0, root
    cdef Py_ssize_t group, i, k
    for group in range((stop - start) // 4):
        add_and_dot(done, c, out, values + 4 * group * n, x, dots, n)
        done = values + 4 * group * n
        for k in range(4):
            i = start + 4 * group + k
            u[i] = job.alpha[0] * dots[k] + (job.beta[0] * b[i] if b else 0)
            root = job.weights[i] if job.weights else 1
            square += square_of(root * u[i])
            c[k] = job.gamma[0] * root * (root * u[i])
    add_and_dot(done, c, out, done, NULL, dots, n)
    return square
