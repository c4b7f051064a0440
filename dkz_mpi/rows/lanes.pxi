# Passes for eight right-hand sides at once, one in each SIMD lane. Their entries of x are
# interleaved, so that one vector instruction multiplies all eight by an entry of A. The vectors
# with one entry a row are separate arrays, and are interleaved a tile of rows at a time.

cdef enum:
    LANES = 8
    TILE = 64  # rows


cdef struct Lanes:
    int count
    const double* rhs[LANES]
    double* u[LANES]
    double c[LANES]
    double squares[LANES]
    double t[2 * LANES]  # one for each double of an entry of x
    double f[2 * LANES]


cdef inline void lane_row(
    const entry* a, const column* at, Py_ssize_t n, Py_ssize_t ahead, const scalar* x, scalar* out,
    const Lanes* lanes, double* r, double first, double second
) noexcept nogil:
    # r += t (a @ x), and then out += first second f r conj(a).
    cdef int v, count = sizeof(scalar) // WIDTH
    cdef vec even[16]
    cdef vec odd[16]
    cdef double turned[16]
    cdef double* entries
    cdef Py_ssize_t j = 0
    for v in range(count):
        even[v] = odd[v] = ZERO
    while j < n:
        fetch(a, at, j + ahead)
        entries = <double*>(x + LANES * place(at, j))
        if entry is float or entry is double:
            for v in range(count):
                even[v] += <double>a[j] * load(entries + v * WIDTH, 8)
            if j + 1 < n:
                entries = <double*>(x + LANES * place(at, j + 1))
                for v in range(count):
                    odd[v] += <double>a[j + 1] * load(entries + v * WIDTH, 8)
            j += 2
        else:
            for v in range(count):
                even[v] += <double>a[j].real * load(entries + v * WIDTH, 8)
                odd[v] += <double>a[j].imag * load(entries + v * WIDTH, 8)
            j += 1
    if entry is complex64 or entry is complex128:
        times_i(odd, turned, 1)
    for v in range(count):
        even[v] = load(r + v * WIDTH, 8) + load(lanes.t + v * WIDTH, 8) * (even[v] + odd[v])
        store(r + v * WIDTH, even[v])
        even[v] = odd[v] = load(lanes.f + v * WIDTH, 8) * (second * (first * even[v]))
    if entry is complex64 or entry is complex128:
        times_i(odd, turned, -1)
    for j in range(n if out else 0):
        entries = <double*>(out + LANES * place(at, j))
        for v in range(count):
            if entry is float or entry is double:
                store(entries + v * WIDTH, load(entries + v * WIDTH, 8) + <double>a[j] * even[v])
            else:
                store(
                    entries + v * WIDTH,
                    load(entries + v * WIDTH, 8)
                    + <double>a[j].real * even[v]
                    + <double>a[j].imag * odd[v],
                )


cdef inline void times_i(vec* numbers, double* spare, double sign) noexcept nogil:
    # Multiplies eight complex numbers by i, or by -i.
    cdef int k
    cdef double kept
    for k in range(2 * LANES // WIDTH):
        store(spare + k * WIDTH, numbers[k])
    for k in range(0, 2 * LANES, 2):
        kept = spare[k]
        spare[k], spare[k + 1] = -sign * spare[k + 1], sign * kept
    for k in range(2 * LANES // WIDTH):
        numbers[k] = load(spare + k * WIDTH, 8)


cdef void lane_rows(
    const Storage* block, const Pass* job, const entry* values, const column* indices, scalar* x
) noexcept nogil:
    cdef Lanes* lanes = <Lanes*>job.lanes
    cdef scalar tile[TILE * LANES]
    cdef Py_ssize_t rows[TILE]
    cdef bint sweeps = job.kind == SWEEP, once = sweeps and not job.rooted
    cdef scalar* out = x if sweeps else <scalar*>job.out
    cdef const double* factors = job.weights if sweeps else job.scales
    cdef Py_ssize_t done = job.start, i, start, n = block.columns
    cdef Py_ssize_t ahead = -block.reach if job.backward else block.reach
    cdef int k, lane, height
    cdef double factor, square
    cdef const scalar* rhs
    cdef scalar* u
    cdef scalar value
    if out:
        out -= LANES * block.first
    while done < job.stop:
        height = min(TILE, job.stop - done)
        for k in range(height):
            i = job.stop - 1 - (done - job.start + k) if job.backward else done + k
            rows[k] = job.order[i] if job.order else i
        for lane in range(LANES):
            rhs, factor = <const scalar*>lanes.rhs[lane], lanes.c[lane]
            if rhs:
                for k in range(height):
                    tile[LANES * k + lane] = times(factor, rhs[rows[k]])
            else:
                for k in range(height):
                    tile[LANES * k + lane] = 0
        for k in range(height):
            i, start = rows[k], rows[k] * n
            if column is not int8_t:
                start, n = block.starts[i], block.starts[i + 1] - block.starts[i]
            factor = factors[i] if factors else 1
            lane_row(
                values + start, indices + start, n, ahead, x - LANES * block.first, out, lanes,
                <double*>(tile + LANES * k), factor, 1 if once else factor,
            )
        for lane in range(lanes.count):
            u, square = <scalar*>lanes.u[lane], 0
            for k in range(height):
                value, factor = tile[LANES * k + lane], factors[rows[k]] if factors else 1
                if u:
                    u[rows[k]] = value
                square += real_product(
                    times(factor, value), value if once else times(factor, value)
                )
            lanes.squares[lane] += square
        done += height
