# The Gram matrix of real sparse rows, and its product. reference.py says what each one does.


cdef struct Tail:  # of a row: its entries from one of them on
    uint32_t start, stop


cdef struct Upper:  # the result, and the room to work it out in
    double* values
    int32_t* indices
    int64_t* starts
    Py_ssize_t room
    Tail* tails  # by the column that they start in
    double* factors  # the weight of each tail's row, if there are weights
    int64_t* ends  # of each column's tails
    double* sums
    int32_t* marks


cdef enum:
    TAILS_AHEAD = 12


cdef void sort_tails(
    const Storage* block, const column* at, const double* scales, Py_ssize_t every, Upper* upper
) noexcept nogil:
    cdef Py_ssize_t i, j, k, first = block.first, mask = every - 1
    cdef int64_t* ends = upper.ends
    for k in range(block.starts[block.rows]):
        if (at[k] - first) & mask == mask >> 1:
            ends[at[k] - first + 2] += 1
    for j in range(block.columns):
        ends[j + 2] += ends[j + 1]
    for i in range(block.rows):
        for k in range(block.starts[i], block.starts[i + 1]):
            j = at[k] - first
            if j & mask == mask >> 1:
                upper.tails[ends[j + 1]] = Tail(k, block.starts[i + 1])
                if scales:
                    upper.factors[ends[j + 1]] = scales[i] * scales[i]
                ends[j + 1] += 1


cdef bint gram_rows(
    const Storage* block, const real* a, const column* at, const double* scales, Py_ssize_t every,
    Upper* upper
) noexcept nogil:
    # Gustavson's method: row j sums the tails that start in column j.
    cdef Py_ssize_t j, k, p, q, count = 0, first = block.first
    cdef double* sums = upper.sums
    cdef int32_t* marks = upper.marks
    cdef int32_t* found = upper.indices
    cdef const Tail* tails = upper.tails
    cdef double factor
    sort_tails(block, at, scales, every, upper)
    for j in range(block.columns):
        for p in range(upper.ends[j], upper.ends[j + 1]):
            prefetch(a + tails[p + TAILS_AHEAD].start)
            prefetch(at + tails[p + TAILS_AHEAD].start)
            factor = a[tails[p].start] * (upper.factors[p] if scales else 1.0)
            for k in range(tails[p].start, tails[p].stop):
                q = at[k] - first
                if marks[q] != j + 1:
                    if count == upper.room:
                        return False
                    found[count], marks[q] = q, j + 1
                    count += 1
                sums[q] += factor * a[k]
        sums[j] /= 2
        for p in range(upper.starts[j], count):
            upper.values[p], sums[found[p]] = sums[found[p]], 0
        upper.starts[j + 1] = count
    return True


cdef bint gram_indexed(
    const Storage* block, const real* a, int width, const double* scales, Py_ssize_t every,
    Upper* upper
) noexcept nogil:
    if width == 2:
        return gram_rows(block, a, <const uint16_t*>block.indices, scales, every, upper)
    if width == 4:
        return gram_rows(block, a, <const int32_t*>block.indices, scales, every, upper)
    return gram_rows(block, a, <const int64_t*>block.indices, scales, every, upper)


cdef gram_of(
    const Storage* block, int entry_size, int width, scales, Py_ssize_t every, Py_ssize_t room
):
    import numpy as np

    cdef Py_ssize_t n = block.columns, entries = block.starts[block.rows]
    cdef const double* roots = <double*>span(scales, False, 8 * block.rows).data
    cdef Upper upper
    cdef bint fits
    if max(entries, n) >= 2**31:
        raise ValueError("too many entries or columns for a Gram matrix")
    values, indices, starts = np.empty(room), np.empty(room, np.int32), np.zeros(n + 1, np.int64)
    tails, factors = np.empty(entries + TAILS_AHEAD, np.int64), np.empty(entries if roots else 0)
    ends, sums, marks = np.zeros(n + 2, np.int64), np.zeros(n), np.zeros(n, np.int32)
    upper = Upper(
        <double*>span(values, True).data, <int32_t*>span(indices, True).data,
        <int64_t*>span(starts, True).data, room, <Tail*>span(tails, True).data,
        <double*>span(factors, True).data, <int64_t*>span(ends, True).data,
        <double*>span(sums, True).data, <int32_t*>span(marks, True).data,
    )
    if entry_size == 4:
        fits = gram_indexed(block, <const float*>block.values, width, roots, every, &upper)
    else:
        fits = gram_indexed(block, <const double*>block.values, width, roots, every, &upper)
    return (values[: starts[n]], indices[: starts[n]], starts) if fits else None


cdef inline void symmetric_rows(
    const double* a, const int32_t* at, const int64_t* starts, Py_ssize_t n, const double* x,
    double* out, Py_ssize_t stride
) noexcept nogil:
    # For one double in every `stride` of x and of out.
    cdef Py_ssize_t j, k, p, q, stop
    cdef double even, odd, own, one, other
    for j in range(n):
        even, odd, own, k, stop = 0, 0, x[stride * j], starts[j], starts[j + 1]
        while k + 1 < stop:
            p, q, one, other = stride * at[k], stride * at[k + 1], a[k], a[k + 1]
            even += one * x[p]
            odd += other * x[q]
            out[p] += one * own
            out[q] += other * own
            k += 2
        if k < stop:
            even += a[k] * x[stride * at[k]]
            out[stride * at[k]] += a[k] * own
        out[stride * j] += even + odd


cdef void symmetric_sides(
    const double* a, const int32_t* at, const int64_t* starts, Py_ssize_t n, const double* x,
    double* out, Py_ssize_t stride
) noexcept nogil:
    # For `SIDES` doubles in every `stride`.
    cdef vec sums[SIDES]
    cdef vec own[SIDES]
    cdef Py_ssize_t j, k, p
    cdef int v, count = SIDES // WIDTH
    cdef double value
    for j in range(n):
        for v in range(count):
            sums[v], own[v] = ZERO, load(x + stride * j + v * WIDTH, 8)
        for k in range(starts[j], starts[j + 1]):
            value = a[k]
            for v in range(count):
                p = stride * at[k] + v * WIDTH
                sums[v] += value * load(x + p, 8)
                store(out + p, load(out + p, 8) + value * own[v])
        for v in range(count):
            p = stride * j + v * WIDTH
            store(out + p, load(out + p, 8) + sums[v])


def add_symmetric(out, values, indices, starts, x):
    cdef Span entries = span(values, False), target = span(out, True)
    cdef const double* a = <double*>entries.data
    cdef const int32_t* at = <int32_t*>span(indices, False, entries.size // 2).data
    cdef Py_ssize_t n = len(out), width = target.size // (8 * n) if n else 1
    cdef const int64_t* firsts = <int64_t*>span(starts, False, 8 * n + 8).data
    cdef const double* u = <double*>span(x, False, target.size).data
    cdef double* sums = <double*>target.data
    cdef Py_ssize_t part
    if width == 1:
        symmetric_rows(a, at, firsts, n, u, sums, 1)
    elif width % SIDES:
        for part in range(width):
            symmetric_rows(a, at, firsts, n, u + part, sums + part, width)
    else:
        for part in range(width // SIDES):
            symmetric_sides(a, at, firsts, n, u + SIDES * part, sums + SIDES * part, width)
