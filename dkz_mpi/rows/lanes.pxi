# Passes for eight right-hand sides at once. Their entries of x stand side by side, so that each
# entry of A meets all eight in one vector instruction. The vectors with one entry a row stay apart,
# and are brought together a tile at a time.

cdef enum:
    SIDES = 8
    TILE = 64  # rows


cdef struct Sides:
    int count
    const double* rhs[SIDES]
    double* u[SIDES]
    double c[SIDES]
    double squares[SIDES]
    double t[2 * SIDES]  # one for each double of an entry of x
    double f[2 * SIDES]


cdef inline void side_row(
    const entry* a, const column* at, Py_ssize_t n, Py_ssize_t ahead, const scalar* x, scalar* out,
    const Sides* sides, double* r, double first, double second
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
        entries = <double*>(x + SIDES * place(at, j))
        if entry is float or entry is double:
            for v in range(count):
                even[v] += <double>a[j] * load(entries + v * WIDTH, 8)
            if j + 1 < n:
                entries = <double*>(x + SIDES * place(at, j + 1))
                for v in range(count):
                    odd[v] += <double>a[j + 1] * load(entries + v * WIDTH, 8)
            j += 2
        else:
            for v in range(count):
                even[v] += <double>a[j].real * load(entries + v * WIDTH, 8)
                odd[v] += <double>a[j].imag * load(entries + v * WIDTH, 8)
            j += 1
    if entry is complex64 or entry is complex128:
        turn(odd, turned, 1)
    for v in range(count):
        even[v] = load(r + v * WIDTH, 8) + load(sides.t + v * WIDTH, 8) * (even[v] + odd[v])
        store(r + v * WIDTH, even[v])
        even[v] = odd[v] = load(sides.f + v * WIDTH, 8) * (second * (first * even[v]))
    if entry is complex64 or entry is complex128:
        turn(odd, turned, -1)
    for j in range(n if out else 0):
        entries = <double*>(out + SIDES * place(at, j))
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


cdef inline void turn(vec* numbers, double* spare, double sign) noexcept nogil:
    # Multiplies eight complex numbers by i, or by -i.
    cdef int k
    cdef double kept
    for k in range(2 * SIDES // WIDTH):
        store(spare + k * WIDTH, numbers[k])
    for k in range(0, 2 * SIDES, 2):
        kept = spare[k]
        spare[k], spare[k + 1] = -sign * spare[k + 1], sign * kept
    for k in range(2 * SIDES // WIDTH):
        numbers[k] = load(spare + k * WIDTH, 8)


cdef void side_rows(
    const Storage* block, const Pass* job, const entry* values, const column* indices, scalar* x
) noexcept nogil:
    cdef Sides* sides = <Sides*>job.sides
    cdef scalar tile[TILE * SIDES]
    cdef Py_ssize_t rows[TILE]
    cdef bint sweeps = job.kind == SWEEP, once = sweeps and not job.rooted
    cdef scalar* out = x if sweeps else <scalar*>job.out
    cdef const double* factors = job.weights if sweeps else job.scales
    cdef Py_ssize_t done = job.start, i, start, n = block.columns
    cdef Py_ssize_t ahead = -block.reach if job.backward else block.reach
    cdef int k, side, height
    cdef double factor, square
    cdef const scalar* rhs
    cdef scalar* u
    cdef scalar value
    if out:
        out -= SIDES * block.first
    while done < job.stop:
        height = min(TILE, job.stop - done)
        for k in range(height):
            i = job.stop - 1 - (done - job.start + k) if job.backward else done + k
            rows[k] = job.order[i] if job.order else i
        for side in range(SIDES):
            rhs, factor = <const scalar*>sides.rhs[side], sides.c[side]
            if rhs:
                for k in range(height):
                    tile[SIDES * k + side] = times(factor, rhs[rows[k]])
            else:
                for k in range(height):
                    tile[SIDES * k + side] = 0
        for k in range(height):
            i, start = rows[k], rows[k] * n
            if column is not int8_t:
                start, n = block.starts[i], block.starts[i + 1] - block.starts[i]
            factor = factors[i] if factors else 1
            side_row(
                values + start, indices + start, n, ahead, x - SIDES * block.first, out, sides,
                <double*>(tile + SIDES * k), factor, 1 if once else factor,
            )
        for side in range(sides.count):
            u, square = <scalar*>sides.u[side], 0
            for k in range(height):
                value, factor = tile[SIDES * k + side], factors[rows[k]] if factors else 1
                if u:
                    u[rows[k]] = value
                square += real_product(times(factor, value), value if once else times(factor, value))
            sides.squares[side] += square
        done += height
