# Real dense rows, four at a time. One core draws about a third more from memory on four streams
# than on one. Each loop also applies the four rows before, which are still in the cache, so that
# memory never idles.

cdef enum:
    SHORTEST_GROUPED = 16  # entries in a row
    AHEAD = 128  # entries
    LONGEST_KEPT = 4096  # entries in a row, for three groups to fit in the second-level cache


cdef inline Py_ssize_t lead_in_order(Py_ssize_t n) noexcept nogil:
    # How far to fetch ahead when the next group follows this one in memory.
    return 4 * n if AHEAD <= 4 * n and n <= LONGEST_KEPT else AHEAD


cdef inline void add_and_dot(
    const real** done, const double* c, double* out, bint adds,
    const real** rows, const double* x, double* dots, int count, Py_ssize_t n, Py_ssize_t ahead
) noexcept nogil:
    # If it `adds`: out += c @ done. Then it computes the first `count` of ten dot products: those
    # of the four rows with x, and then the six of the rows with each other.
    cdef bint multiplies = count >= 4, couples = count == 10
    cdef const real* d0 = done[0]
    cdef const real* d1 = done[1]
    cdef const real* d2 = done[2]
    cdef const real* d3 = done[3]
    cdef const real* r0 = rows[0]
    cdef const real* r1 = rows[1]
    cdef const real* r2 = rows[2]
    cdef const real* r3 = rows[3]
    cdef double c0 = c[0], c1 = c[1], c2 = c[2], c3 = c[3]
    cdef vec sums[10]
    cdef vec y, a0, a1, a2, a3
    cdef size_t size = sizeof(real)
    cdef Py_ssize_t j = 0
    cdef int k
    for k in range(10):
        sums[k] = ZERO
    while j + WIDTH <= n:
        if adds:
            y = load(out + j, 8) + c0 * load(d0 + j, size) + c1 * load(d1 + j, size)
            store(out + j, y + c2 * load(d2 + j, size) + c3 * load(d3 + j, size))
        if multiplies:
            y = load(x + j, 8)
            a0, a1 = load(r0 + j, size), load(r1 + j, size)
            a2, a3 = load(r2 + j, size), load(r3 + j, size)
            prefetch(r0 + j + ahead)
            prefetch(r1 + j + ahead)
            prefetch(r2 + j + ahead)
            prefetch(r3 + j + ahead)
            sums[0] += a0 * y
            sums[1] += a1 * y
            sums[2] += a2 * y
            sums[3] += a3 * y
        if couples:
            sums[4] += a1 * a0
            sums[5] += a2 * a0
            sums[6] += a2 * a1
            sums[7] += a3 * a0
            sums[8] += a3 * a1
            sums[9] += a3 * a2
        j += WIDTH
    for k in range(max(count, 4)):
        dots[k] = across(sums[k])
    while j < n:
        if adds:
            out[j] = out[j] + c0 * d0[j] + c1 * d1[j] + c2 * d2[j] + c3 * d3[j]
        for k in range(4 if multiplies else 0):
            dots[k] += rows[k][j] * x[j]
        if couples:
            dots[4] += <double>r1[j] * r0[j]
            dots[5] += <double>r2[j] * r0[j]
            dots[6] += <double>r2[j] * r1[j]
            dots[7] += <double>r3[j] * r0[j]
            dots[8] += <double>r3[j] * r1[j]
            dots[9] += <double>r3[j] * r2[j]
        j += 1


cdef Py_ssize_t sweep_dense(
    const Pass* job, const real* values, Py_ssize_t n, double* x, double* square_sum
) noexcept nogil:
    # Sweeps all whole groups, and returns how many rows that was. A row's residual is taken at the
    # x before its group, and corrected by its products with the group's earlier rows.
    cdef const double* rhs = <const double*>job.rhs
    cdef double* u = <double*>job.u
    cdef const real* done[4]
    cdef const real* rows[4]
    cdef double c[4]
    cdef double dots[10]
    cdef double r
    cdef Py_ssize_t at[4]
    cdef Py_ssize_t group, position, groups = (job.stop - job.start) // 4
    cdef Py_ssize_t ahead = AHEAD if job.order or job.backward else lead_in_order(n)
    cdef int k, l
    for k in range(4):
        done[k], c[k] = values, 0
    for group in range(groups):
        for k in range(4):
            position = job.stop - 1 - 4 * group - k if job.backward else job.start + 4 * group + k
            at[k] = job.order[position] if job.order else position
            rows[k] = values + at[k] * n
        add_and_dot(done, c, x, True, rows, x, dots, 10, n, ahead)
        for k in range(4):
            # r_k = b_k - a_k x - sum over l < k of c_l a_k a_l, and c_k = omega_k r_k / |a_k|^2
            r = (rhs[at[k]] if rhs else 0) - dots[k]
            for l in range(k):
                r -= c[l] * dots[4 + k * (k - 1) // 2 + l]
            done[k], c[k] = rows[k], job.weights[at[k]] * r
            square_sum[0] += c[k] * r
            if u:
                u[at[k]] = r
    add_and_dot(done, c, x, True, done, x, dots, 0, n, 0)
    return 4 * groups


cdef double multiply_dense(
    const Pass* job, const real* values, Py_ssize_t start, Py_ssize_t stop, Py_ssize_t n,
    Py_ssize_t low
) noexcept nogil:
    # u = t A x + c rhs and out += f A^T S^2 u, for whole groups of four rows. Their entries begin
    # at `values`, and multiply the vectors from position `low`. Returns |S u|^2.
    cdef const double* x = <const double*>job.x + low
    cdef double* out = <double*>job.out + low if job.out else NULL
    cdef const double* rhs = <const double*>job.rhs
    cdef double* u = <double*>job.u
    cdef const real* done[4]
    cdef const real* rows[4]
    cdef double c[4]
    cdef double dots[10]
    cdef double square = 0, value, scale
    cdef Py_ssize_t group, i
    cdef int k
    for k in range(4):
        done[k], c[k], dots[k] = values, 0, 0
    for group in range((stop - start) // 4):
        for k in range(4):
            rows[k] = values + (4 * group + k) * n
        if out and job.t != 0:
            add_and_dot(done, c, out, True, rows, x, dots, 4, n, lead_in_order(n))
        elif out:
            add_and_dot(done, c, out, True, rows, x, dots, 0, n, 0)
        elif job.t != 0:
            add_and_dot(done, c, out, False, rows, x, dots, 4, n, lead_in_order(n))
        for k in range(4):
            i = start + 4 * group + k
            u[i] = value = job.t * dots[k] + (job.c * rhs[i] if job.c != 0 else 0)
            scale = job.scales[i] if job.scales else 1
            value *= scale
            square += value * value
            done[k], c[k] = rows[k], job.f * value * scale
    if out:
        add_and_dot(done, c, out, True, done, x, dots, 0, n, 0)
    return square
