# The Gram matrix A^H A of sparse rows, and aggregates in its graph.


def claim_neighbourhoods(indices, starts, taken):
    """Return each vertex's root, or -1. The CSR rows list the neighbours of the first vertices.

    In turn, a vertex with neighbours becomes the root of them and of itself, if none of those is
    ``taken`` or has a root.
    """
    import numpy as np

    cdef const int32_t* at = <int32_t*>span(indices, False, 4 * len(indices)).data
    cdef const int64_t* firsts = <int64_t*>span(starts, False, 8 * len(starts)).data
    cdef const uint8_t* is_taken = <uint8_t*>span(taken, False, len(taken)).data
    found = np.full(len(taken), -1, np.int32)
    cdef int32_t* roots = <int32_t*>span(found, True).data
    cdef Py_ssize_t i, k
    for i in range(len(starts) - 1):
        if is_taken[i] or roots[i] >= 0 or firsts[i] == firsts[i + 1]:
            continue
        for k in range(firsts[i], firsts[i + 1]):
            if is_taken[at[k]] or roots[at[k]] >= 0:
                break
        else:
            roots[i] = i
            for k in range(firsts[i], firsts[i + 1]):
                roots[at[k]] = i
    return found


cdef struct Tail:  # the entries of a row of A, from one of them to its end
    uint32_t start, stop


cdef void sort_tails(
    const int32_t* at, const int64_t* starts, Py_ssize_t rows, Py_ssize_t n,
    Tail* tails, int64_t* ends
) noexcept nogil:
    # A counting sort of the tails by their first column. Column j's give row j of the Gram matrix.
    cdef Py_ssize_t i, j, k
    for k in range(starts[rows]):
        ends[at[k] + 2] += 1
    for j in range(n):
        ends[j + 2] += ends[j + 1]
    for i in range(rows):
        for k in range(starts[i], starts[i + 1]):
            tails[ends[at[k] + 1]] = Tail(k, starts[i + 1])
            ends[at[k] + 1] += 1


cdef inline Py_ssize_t sum_tails(
    const double* a, const int32_t* at, const Tail* tails, Py_ssize_t count, int32_t mark,
    int32_t* marks, int32_t* found, double* sums, int parts, int terms
) noexcept nogil:
    # One row of the Gram matrix, by Gustavson's method. Returns how many entries it has.
    cdef Py_ssize_t k, p, size = 0
    cdef double re, im
    cdef double* to
    cdef double none[2]
    none[0] = none[1] = 0
    for p in range(count):
        re, im = a[parts * tails[p].start], -a[parts * tails[p].start + parts - 1]
        for k in range(tails[p].start, tails[p].stop):
            if marks[at[k]] != mark:
                found[size], marks[at[k]] = at[k], mark
                size += 1
            to = sums + parts * terms * <Py_ssize_t>at[k]
            if terms == 2:
                add_complex_dd(to, to + parts, re, im, a + parts * k, none, parts)
            elif parts == 1:
                to[0] += re * a[k]
            else:
                to[0] += re * a[2 * k] - im * a[2 * k + 1]
                to[1] += re * a[2 * k + 1] + im * a[2 * k]
    return size


def gram(values, indices, starts, Py_ssize_t n, int terms, double most, pause):
    """Return the upper triangle U with ``U + U^H = A^H A`` in CSR form, for CSR rows A.

    Each value has 1 or 2 ``terms`` (double or double-double). Returns None above ``most`` entries.
    """
    import numpy as np

    cdef Py_ssize_t j, k, p, size, count = 0, entries = len(indices), room = entries + n
    cdef int parts = values.itemsize // 8, width = parts * terms
    cdef const double* a = <double*>span(values, False, 8 * parts * entries).data
    cdef const int32_t* at = <int32_t*>span(indices, False, 4 * entries).data
    cdef double work = 0
    if max(entries, n) >= 2**31:
        raise ValueError("too many entries or columns for a Gram matrix")
    arrays = (
        np.empty(entries, np.int64), np.zeros(n + 2, np.int64), np.zeros(n * width),
        np.zeros(n, np.int32), np.zeros(n + 1, np.int64),
    )
    cdef Tail* tails = <Tail*>span(arrays[0], True).data
    cdef int64_t* ends = <int64_t*>span(arrays[1], True).data
    cdef double* sums = <double*>span(arrays[2], True).data
    cdef int32_t* marks = <int32_t*>span(arrays[3], True).data
    cdef int64_t* firsts = <int64_t*>span(arrays[4], True).data
    numbers, columns = np.empty((room, terms), values.dtype), np.empty(room, np.int32)
    cdef double* out = <double*>span(numbers, True).data
    cdef int32_t* found = <int32_t*>span(columns, True).data
    cdef const int64_t* row_starts = <int64_t*>span(starts, False, 8 * len(starts)).data
    sort_tails(at, row_starts, len(starts) - 1, n, tails, ends)
    for j in range(n):
        if count + n - j > room:
            room *= 2
            numbers, columns = grown(numbers, count, room), grown(columns, count, room)
            out, found = <double*>span(numbers, True).data, <int32_t*>span(columns, True).data
        p, size = ends[j], ends[j + 1] - ends[j]
        if width == 1:
            size = sum_tails(a, at, tails + p, size, j + 1, marks, found + count, sums, 1, 1)
        else:
            size = sum_tails(
                a, at, tails + p, size, j + 1, marks, found + count, sums, parts, terms
            )
        for k in range(width):
            sums[width * j + k] /= 2
        for p in range(count, count + size):
            for k in range(width):
                out[width * p + k], sums[width * found[p] + k] = sums[width * found[p] + k], 0
        firsts[j + 1] = count = count + size
        if count > most:
            return None
        work += 10 * width * size * (ends[j + 1] - ends[j])
        if work > BETWEEN_PAUSES and pause is not None:
            work = 0
            pause()
    return numbers[:count], columns[:count], arrays[4]


cdef grown(array, Py_ssize_t used, Py_ssize_t length):
    import numpy as np

    larger = np.empty((length, *array.shape[1:]), array.dtype)
    larger[:used] = array[:used]
    return larger
