# Where a Cholesky factor has its entries: the elimination tree, and the fronts along it.


cdef inline int32_t* ints(array) except? NULL:
    return <int32_t*>span(array, True, 4 * len(array)).data


cdef inline int64_t* longs(array) except? NULL:
    return <int64_t*>span(array, True, 8 * len(array)).data


cdef by_column(rows, columns, position, bint is_lower):
    # The entries at their new positions, turned into one triangle and sorted by column. Returns
    # the starts, the rows, and each entry's number, which is inverted if the entry was turned.
    import numpy as np

    cdef Py_ssize_t j, k, to, n = len(position), count = len(rows)
    numbers = np.empty(count if is_lower else 0, np.int32)
    found = np.zeros(n + 2, np.int64), np.empty(count, np.int32), numbers
    cdef const int32_t* down = ints(rows)
    cdef const int32_t* across = ints(columns)
    cdef const int32_t* at = ints(position)
    cdef int64_t* starts = longs(found[0])
    cdef int32_t* others = ints(found[1])
    cdef int32_t* sources = ints(found[2])
    cdef int32_t a, b
    for k in range(count):
        a, b = at[down[k]], at[across[k]]
        starts[2 + (min(a, b) if is_lower else max(a, b))] += 1
    for j in range(n):
        starts[j + 2] += starts[j + 1]
    for k in range(count):
        a, b = at[down[k]], at[across[k]]
        j = min(a, b) if is_lower else max(a, b)
        to = starts[j + 1]
        starts[j + 1], others[to] = to + 1, a + b - j
        if is_lower:
            sources[to] = k if a >= b else ~k
    return found[0][: n + 1], found[1], found[2]


cdef tree_of(rows, columns, position, Py_ssize_t pivots):
    # The elimination tree: the parent of each pivot, or -1 (Liu, 1986).
    import numpy as np

    upper, found = by_column(rows, columns, position, False), np.full((2, pivots), -1, np.int32)
    cdef const int64_t* starts = longs(upper[0])
    cdef const int32_t* earlier = ints(upper[1])
    cdef int32_t* parents = ints(found[0])
    cdef int32_t* ancestors = ints(found[1])
    cdef Py_ssize_t k
    cdef int32_t i, j, above
    for j in range(pivots):
        for k in range(starts[j], starts[j + 1]):
            i = earlier[k]
            while 0 <= i < j:
                above, ancestors[i] = ancestors[i], j
                if above < 0:
                    parents[i] = j
                i = above
    return found[0]


cdef postorder(tree):
    # New numbers that keep each subtree together, with the largest child next to its parent.
    # Returns those, and by them the parents.
    import numpy as np

    cdef Py_ssize_t j, up, n = len(tree), next_root = n - 1
    work, found = np.zeros((3, n), np.int32), np.empty((2, n), np.int32)
    cdef const int32_t* parents = ints(tree)
    cdef int32_t* sizes = ints(work[0])
    cdef int32_t* largest = ints(work[1])
    cdef int32_t* free = ints(work[2])
    cdef int32_t* numbers = ints(found[0])
    cdef int32_t* new_parents = ints(found[1])
    for j in range(n):
        sizes[j], up = sizes[j] + 1, parents[j]
        if up >= 0:
            sizes[up], largest[up] = sizes[up] + sizes[j], max(largest[up], sizes[j])
    for j in range(n - 1, -1, -1):
        up = parents[j]
        if up < 0:
            numbers[j], next_root = next_root, next_root - sizes[j]
        elif largest[up] == sizes[j]:
            numbers[j], largest[up] = numbers[up] - 1, 0
        else:
            numbers[j], free[up] = free[up], free[up] - sizes[j]
        free[j] = numbers[j] - 1 - largest[j]
        new_parents[numbers[j]] = numbers[up] if up >= 0 else -1
    return found


cdef inline Py_ssize_t unite(
    int32_t* found, Py_ssize_t count, const int32_t* rows, Py_ssize_t size, int32_t after,
    int32_t* marks, int32_t mark
) noexcept nogil:
    # Append those rows that come `after` and lack the mark. Returns the new count.
    cdef Py_ssize_t k
    for k in range(size):
        if rows[k] > after and marks[rows[k]] != mark:
            found[count], marks[rows[k]] = rows[k], mark
            count += 1
    return count


cdef fronts_of(lower, tree, double most, pause):
    # Relaxed supernodes: a pivot joins the front before it, if that is its child's and gains few
    # explicit zeros by it.
    import numpy as np
    from scipy.sparse import csr_array

    cdef Py_ssize_t n = len(lower[0]) - 1, pivots = len(tree), room = len(lower[1]) + 2 * n
    cdef Py_ssize_t j, k, s = -1, child, count = 0, old, waiting = 0, width, below = 0
    cdef double zeros = 0, total = 0, work = 0
    arrays = np.zeros((2, pivots + 1), np.int64), np.full((3, n), -1, np.int32)
    listed = np.empty(room, np.int32)
    cdef const int64_t* entry_starts = longs(lower[0])
    cdef const int32_t* entry_rows = ints(lower[1])
    cdef const int32_t* above = ints(tree)
    cdef int64_t* firsts = longs(arrays[0][0])
    cdef int64_t* starts = longs(arrays[0][1])
    cdef int32_t* parents = ints(arrays[1][0])
    cdef int32_t* marks = ints(arrays[1][1])
    cdef int32_t* stack = ints(arrays[1][2])
    cdef int32_t* found = ints(listed)
    cdef bint follows
    for j in range(pivots):
        if count + n > room:
            room *= 2
            listed = grown(listed, count, room)
            found = ints(listed)
        follows = j > 0 and above[j - 1] == j
        if not follows:
            if j > 0 and above[j - 1] >= 0:
                stack[waiting], waiting = s, waiting + 1
            s, zeros, below = s + 1, 0, 1
            firsts[s], starts[s], found[count] = j, count, j
            count += 1
        old, k = count, entry_starts[j]
        count = unite(found, count, entry_rows + k, entry_starts[j + 1] - k, j, marks, s)
        k = waiting
        while waiting and above[firsts[stack[waiting - 1] + 1] - 1] == j:
            waiting -= 1
            child = stack[waiting]
            count = unite(
                found, count, found + starts[child], starts[child + 1] - starts[child], j, marks, s
            )
        width, below = j - firsts[s], below - 1 + count - old
        zeros += width * (count - old)
        if width and count > old and zeros > FEW_ZEROS + (width / 2.0 + below) * width / ZERO_SHARE:
            parents[s], s, zeros = s + 1, s + 1, 0
            firsts[s], starts[s] = j, old
            for child in range(old, count):
                marks[found[child]] = s
            count = unite(found, count, found + starts[s - 1], old - starts[s - 1], j - 1, marks, s)
        for child in range(waiting, k):
            parents[stack[child]] = s
        total, work = total + below + 1, work + 100 * (count - old)
        if total > most:
            return None
        if work > BETWEEN_PAUSES and pause is not None:
            work = 0
            pause()
    firsts[s + 1], starts[s + 1] = pivots, count
    kept = arrays[0][:, : s + 2].copy()
    # Transposing the lists of rows twice sorts them in linear time.
    lists = csr_array((np.ones(count, bool), listed[:count], kept[1]), (s + 1, n)).tocsc().tocsr()
    return kept[0], kept[1], lists.indices.astype(np.int32), arrays[1][0, : s + 1].copy()


cdef enum:
    FEW_ZEROS = 12
    ZERO_SHARE = 12  # one in so many of a front's entries may be a zero


def analyse(rows, columns, position, Py_ssize_t pivots, double most, pause):
    """Find the factor's pattern, where unknown j is to be eliminated at ``position[j]``.

    The matrix has entries at ``rows`` and ``columns``. Returns the `Fronts` of the first
    ``pivots``, the entries as `factorise` takes them, and equivalent positions. Returns None if the
    factor would have more than ``most`` entries.
    """
    import numpy as np

    numbers, tree = postorder(tree_of(rows, columns, position, pivots))
    position = np.concatenate([numbers, np.arange(pivots, len(position), dtype=np.int32)])[position]
    lower = by_column(rows, columns, position, True)
    fronts = fronts_of(lower, tree, most, pause)
    return fronts and (fronts, lower, position)


cdef struct Fronts:  # children first, each with consecutive pivots
    Py_ssize_t count
    const int64_t* firsts  # the first pivot of each, and then the number of pivots
    const int64_t* starts  # where each starts in `rows`, and then the end
    const int32_t* rows  # the unknowns of each, ascending, so that its pivots come first
    const int32_t* parents  # or -1


cdef inline Py_ssize_t triangle(Py_ssize_t n) noexcept nogil:
    return n * (n + 1) // 2


cdef Fronts read_fronts(fronts) except *:
    return Fronts(
        len(fronts[3]), longs(fronts[0]), longs(fronts[1]), ints(fronts[2]), ints(fronts[3])
    )


cdef inline Py_ssize_t width_of(const Fronts* f, Py_ssize_t s) noexcept nogil:
    return f.firsts[s + 1] - f.firsts[s]


cdef inline Py_ssize_t height_of(const Fronts* f, Py_ssize_t s) noexcept nogil:
    return f.starts[s + 1] - f.starts[s]


def room_for(fronts):
    """Return the entries of the factor, the rows of the largest front, and the stack's size."""
    import numpy as np

    widths, heights, parents = np.diff(fronts[0]), np.diff(fronts[1]), fronts[3]
    updates = (heights - widths) * (heights - widths + 1) // 2
    # A front takes its children's updates from the stack, and leaves its own there for its parent.
    taken = np.bincount(parents + 1, updates, len(parents) + 1)[1:].astype(np.int64)
    stacked = (updates * (parents >= 0) - taken).cumsum() + updates * (parents < 0)
    return int(widths @ heights), int(heights.max(initial=0)), int(stacked.max(initial=0))
