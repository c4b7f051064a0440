# What is learnt of a block once: the norms of its rows, and the columns that it touches.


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
        norms[i] = safe_norm(real_dot(a + start, a + start, n), a + start, n)


cdef int mark_columns(const Storage* block, const column* at, uint8_t* seen) noexcept nogil:
    cdef const int64_t* starts = block.starts
    cdef Py_ssize_t i, j, start, stop = 0, entries = starts[block.rows], columns = block.columns
    cdef Py_ssize_t descents = 0, unseen = 0 if seen else columns, first = block.first
    cdef column low = 0, high = 0
    cdef int count
    while stop < entries:
        start, stop = stop, min(stop + 4096, entries)
        low = high = at[start]
        count = start > 0 and at[start] <= at[start - 1]
        for j in range(start + 1, stop):
            low, high = min(low, at[j]), max(high, at[j])
            count += at[j] <= at[j - 1]
        if low < first or high >= first + columns:
            return 2
        descents += count
        while unseen < columns and seen[unseen]:
            unseen += 1
        if unseen < columns:  # a tall block soon has them all
            for j in range(start, stop):
                seen[at[j] - first] = 1
    # In canonical rows, the column number fails to rise only where a row starts.
    for i in range(block.rows):
        if 0 < starts[i] < starts[i + 1]:
            descents -= at[starts[i]] <= at[starts[i] - 1]
    return descents != 0


cdef bint is_mostly_short(const Storage* block) noexcept nogil:
    # Among longer rows, turning aside for a short one costs more than it saves.
    cdef Py_ssize_t k, i, longer = 0
    for k in range(64 if block.starts and block.rows else 0):
        i = k * block.rows // 64
        longer += block.starts[i + 1] - block.starts[i] >= 8
    return longer <= 6
