# The dot product with one row, and adding a multiple of it, for each type of entry and index.


cdef inline scalar times(entry a, scalar x) noexcept nogil:
    cdef scalar product = x
    if scalar is double:
        if entry is float or entry is double:
            product = a * x
    elif entry is float or entry is double:
        product.real = a * x.real
        product.imag = a * x.imag
    else:
        product.real = a.real * x.real - a.imag * x.imag
        product.imag = a.real * x.imag + a.imag * x.real
    return product


cdef inline scalar conjugate_times(entry a, scalar x) noexcept nogil:
    if entry is float or entry is double:
        return times(a, x)
    else:
        return times(<entry>a.conjugate(), x)


cdef inline Py_ssize_t place(const column* at, Py_ssize_t j) noexcept nogil:
    if column is int8_t:
        return j
    else:
        return at[j]


cdef inline void fetch(const entry* a, const column* at, Py_ssize_t j) noexcept nogil:
    # Only a hint, which cannot fault, so j may lie beyond the block.
    prefetch(a + j)
    if entry is complex128:
        prefetch(a + j + 4)
    if column is not int8_t:
        prefetch(at + j)


cdef inline pair pair_times(entry a, pair x, pair turned) noexcept nogil:
    # The real part of a times x, and its imaginary part times `turned`.
    if entry is float or entry is double:
        return <double>a * x
    else:
        return <double>a.real * x + <double>a.imag * turned


cdef inline complex128 pairs_dot(
    const entry* a, const column* at, Py_ssize_t n, const pair* x, Py_ssize_t ahead, int pace
) noexcept nogil:
    # The products with the real and with the imaginary parts of a are summed apart.
    cdef pair re[4]
    cdef pair im[4]
    cdef Py_ssize_t j = 0, k
    cdef complex128 found
    for k in range(4):
        re[k] = im[k] = pair_of(0, 0)
    while j + 4 <= n:
        fetch(a, at, ahead + (j >> pace))
        for k in range(4):
            add_parts(re + k, im + k, a[j + k], x[place(at, j + k)])
        j += 4
    fetch(a, at, ahead + (j >> pace))
    for k in range(3):
        if j + k < n:
            add_parts(re + k, im + k, a[j + k], x[place(at, j + k)])
    re[0], im[0] = (re[0] + re[1]) + (re[2] + re[3]), (im[0] + im[1]) + (im[2] + im[3])
    found.real = part_of(re[0], 0) - part_of(im[0], 1)
    found.imag = part_of(re[0], 1) + part_of(im[0], 0)
    return found


cdef inline void add_parts(pair* re, pair* im, entry a, pair x) noexcept nogil:
    if entry is float or entry is double:
        re[0] += <double>a * x
    else:
        re[0] += <double>a.real * x
        im[0] += <double>a.imag * x


cdef inline void pairs_add(
    const entry* a, const column* at, Py_ssize_t n, complex128 c, pair* x, Py_ssize_t ahead
) noexcept nogil:
    cdef pair same = pair_of(c.real, c.imag), turned = pair_of(c.imag, -c.real)
    cdef Py_ssize_t j = 0, k
    while j + 4 <= n:
        fetch(a, at, ahead + ((n + j) >> 1))
        for k in range(4):
            x[place(at, j + k)] += pair_times(a[j + k], same, turned)
        j += 4
    fetch(a, at, ahead + n - 1)
    for k in range(3):
        if j + k < n:
            x[place(at, j + k)] += pair_times(a[j + k], same, turned)


cdef inline scalar row_dot(
    const entry* a, const column* at, Py_ssize_t n, const scalar* x, Py_ssize_t ahead, int pace
) noexcept nogil:
    # Fetches the entries from `ahead` on: as many as this row has, or half that if `pace` is 1.
    cdef scalar s0 = 0, s1 = 0, s2 = 0, s3 = 0
    cdef double partial[PARTIAL_SUMS]
    cdef Py_ssize_t j = 0, k
    if scalar is complex128:
        if HAS_PAIRS:
            return pairs_dot(a, at, n, <const pair*>x, ahead, pace)
    if column is int8_t and scalar is double and (entry is float or entry is double):
        if n >= PARTIAL_SUMS:
            for k in range(PARTIAL_SUMS):
                partial[k] = 0
            while j + PARTIAL_SUMS <= n:
                for k in range(0, PARTIAL_SUMS, 8):
                    prefetch(a + ahead + ((j + k) >> pace))
                for k in range(PARTIAL_SUMS):
                    partial[k] += a[j + k] * x[j + k]
                j += PARTIAL_SUMS
            s0 = total(partial)
    while j + 8 <= n:
        fetch(a, at, ahead + (j >> pace))
        for k in range(j, j + 8, 4):
            s0 = s0 + times(a[k], x[place(at, k)])
            s1 = s1 + times(a[k + 1], x[place(at, k + 1)])
            s2 = s2 + times(a[k + 2], x[place(at, k + 2)])
            s3 = s3 + times(a[k + 3], x[place(at, k + 3)])
        j += 8
    fetch(a, at, ahead + (j >> pace))
    if j + 4 <= n:
        s0 = s0 + times(a[j], x[place(at, j)])
        s1 = s1 + times(a[j + 1], x[place(at, j + 1)])
        s2 = s2 + times(a[j + 2], x[place(at, j + 2)])
        s3 = s3 + times(a[j + 3], x[place(at, j + 3)])
        j += 4
    if j < n:
        s0 = s0 + times(a[j], x[place(at, j)])
        if j + 1 < n:
            s1 = s1 + times(a[j + 1], x[place(at, j + 1)])
            if j + 2 < n:
                s2 = s2 + times(a[j + 2], x[place(at, j + 2)])
    return (s0 + s1) + (s2 + s3)


cdef inline void row_add(
    const entry* a, const column* at, Py_ssize_t n, scalar c, scalar* x, Py_ssize_t ahead
) noexcept nogil:
    # This row is in the cache by now, so memory would idle: fetch the half that row_dot left.
    cdef Py_ssize_t j = 0, k
    cdef scalar chunk[8]
    if scalar is complex128:
        if HAS_PAIRS and column is not int8_t:  # the compiler takes dense rows several at a time
            pairs_add(a, at, n, c, <pair*>x, ahead)
            return
    while j + 8 <= n:
        fetch(a, at, ahead + ((n + j) >> 1))
        if column is int8_t:
            for k in range(8):
                chunk[k] = x[j + k] + conjugate_times(a[j + k], c)
            for k in range(8):
                x[j + k] = chunk[k]
        else:
            for k in range(8):
                x[at[j + k]] = x[at[j + k]] + conjugate_times(a[j + k], c)
        j += 8
    fetch(a, at, ahead + n - 1)
    for k in range(7):
        if j + k >= n:
            break
        x[place(at, j + k)] = x[place(at, j + k)] + conjugate_times(a[j + k], c)


cdef inline double real_product(scalar x, scalar y) noexcept nogil:
    if scalar is double:
        return x * y
    else:
        return x.real * y.real + x.imag * y.imag


cdef inline double square_of(scalar x) noexcept nogil:
    return real_product(x, x)


cdef inline double floored_square(entry a, double factor) noexcept nogil:
    # |factor a|^2, but never 0 unless a is.
    cdef double square
    if entry is float or entry is double:
        square = square_of(factor * a)
    else:
        square = square_of(factor * a.real) + square_of(factor * a.imag)
    return square + (1e-300 if a != 0 else 0)


cdef extern from "sparse_rows.h":
    ctypedef struct SparseRows:
        const double* values
        const double* rhs
        const double* factors
        const double* x
        const void* indices
        const int64_t* starts
        const int64_t* order
        double* out
        double* u
        double t, c, f
        Py_ssize_t lead, reach
        bint mostly_short
    double dkz_sweep_sparse(const SparseRows*, int, Py_ssize_t, Py_ssize_t, int) noexcept nogil
    double dkz_multiply_sparse(const SparseRows*, int, Py_ssize_t, Py_ssize_t) noexcept nogil


cdef SparseRows sparse_rows(const Storage* block, const Pass* job) noexcept nogil:
    cdef SparseRows rows
    cdef bint sweeps = job.kind == SWEEP
    cdef void* out = job.x if sweeps else job.out
    rows.values, rows.indices, rows.starts = <double*>block.values, block.indices, block.starts
    rows.lead, rows.reach, rows.mostly_short = block.lead, block.reach, block.mostly_short
    rows.rhs = <double*>job.rhs if sweeps or job.c != 0 else NULL
    rows.factors, rows.order = job.weights if sweeps else job.scales, job.order
    rows.x, rows.u = <double*>job.x - block.first, <double*>job.u
    rows.out = <double*>out - block.first if out else NULL
    rows.t, rows.c, rows.f = job.t, job.c, job.f
    return rows
