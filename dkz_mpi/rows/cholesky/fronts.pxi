# The multifrontal Cholesky factorisation (Duff and Reid, 1983).
#
# A *front* is a Hermitian matrix, of which only the lower triangle counts. Its array is indexed as
# [term, column, row], and has two terms in double-double precision.

cdef enum:
    PROBES = 4  # random doubles for each unknown, which estimate the rounding in its pivot
    NARROW = 8  # pivots that are taken one by one


cdef struct Pivots:  # what decides whether a pivot counts as zero, and the flags of those that do
    const int32_t* rows
    double* probes
    uint8_t* zero_pivots
    double tolerance


cdef inline void divide_dd(double* column, Py_ssize_t low, Py_ssize_t n) noexcept nogil:
    # column /= sqrt(column[0]), with one step of Newton's method for the inverse root.
    cdef double s = 1 / sqrt(column[0]), one = column[0], one_low = column[low]
    cdef Py_ssize_t i
    scale_dd(&one, &one_low, s, 0)
    scale_dd(&one, &one_low, s, 0)
    for i in range(n):
        scale_dd(column + i, column + low + i, s, s * ((1 - one) - one_low) / 2)


cdef inline void finish_column(
    Dense front, Py_ssize_t j, Py_ssize_t m, const Pivots* pivots, int parts, int terms
) noexcept nogil:
    # L_jj = sqrt(F_jj) and L_ij = F_ij / L_jj. A zero pivot gets a column of the identity.
    cdef double* column = corner(front, j, j).data
    cdef const int32_t* rows = pivots.rows + j
    cdef double z[PROBES]
    cdef double square = 0, s
    cdef Py_ssize_t i, k
    for k in range(PROBES):
        z[k] = pivots.probes[PROBES * <Py_ssize_t>rows[0] + k]
        square += z[k] * z[k] / PROBES
    if terms == 2:
        normalise(column, column + front.low)
    if not pivots.tolerance * square < column[0] < INFINITY:
        for k in range(terms):
            memset(column + k * front.low, 0, 8 * parts * (m - j))
        column[0] = pivots.zero_pivots[rows[0]] = 1
        return
    s = 1 / sqrt(column[0])
    if terms == 2:
        divide_dd(column, front.low, parts * (m - j))
    else:
        for i in range(parts * (m - j)):
            column[i] *= s
    for k in range(PROBES):
        z[k] *= s
    for i in range(1, m - j):
        subtract_multiple(
            pivots.probes + PROBES * <Py_ssize_t>rows[i], z, column + parts * i, 1, PROBES // parts,
            parts
        )


cdef int eliminate_columns(
    Blas blas, Dense front, Py_ssize_t m, Py_ssize_t start, Py_ssize_t stop, const Pivots* pivots
) except -1:
    # Factors the columns from start to stop, by recursive halving. They have had the updates of all
    # earlier columns. Later columns are left as they are.
    cdef Py_ssize_t j, middle = start + (stop - start) // 2
    if stop - start > (NARROW if blas.terms == 1 else 1):
        eliminate_columns(blas, front, m, start, middle, pivots)
        update_columns(blas, front, m, start, middle, stop)
        return eliminate_columns(blas, front, m, middle, stop, pivots)
    for j in range(start, stop):
        if j > start:
            update_columns(blas, front, m, start, j, j + 1)
        if blas.parts == 1:  # each is compiled on its own
            finish_column(front, j, m, pivots, 1, blas.terms)
        else:
            finish_column(front, j, m, pivots, 2, blas.terms)
    return 0


cdef inline int update_columns(
    Blas blas, Dense front, Py_ssize_t m, Py_ssize_t start, Py_ssize_t middle, Py_ssize_t stop
) except -1:
    # F[middle:, middle:stop] -= L[middle:, start:middle] L[middle:stop, start:middle]^H
    return blas.subtract_square(
        corner(front, middle, middle), corner(front, middle, start), m - middle, stop - middle,
        middle - start
    )


def eliminate(front, Py_ssize_t width, probes, double tolerance, pause):
    """Leave the factor in a front's first ``width`` columns, and the Schur complement after.

    ``probes`` are random, with the matrix's diagonal as their variance, and are eliminated too. A
    pivot over its probes' mean square is then about the Rayleigh quotient of the vector that it
    stands for. If that is within the ``tolerance``, or infinite, it is a *zero pivot*: its unknown
    is left out, and its column becomes that of the identity. Returns their flags.
    """
    import numpy as np

    cdef Blas blas = Blas(front.itemsize // 8, len(front), pause)
    cdef Py_ssize_t m = front.shape[1]
    cdef Dense dense = blas.view(<double*>span(front, True).data, m, m)
    rows, zero_pivots = np.arange(m, dtype=np.int32), np.zeros(width, bool)
    cdef Pivots pivots = Pivots(
        ints(rows), <double*>span(probes, True, 8 * PROBES * m).data,
        <uint8_t*>span(zero_pivots, True).data, tolerance
    )
    eliminate_columns(blas, dense, m, 0, width, &pivots)
    update_columns(blas, dense, m, 0, width, m)
    return zero_pivots


cdef inline void add_column(
    double* to, Py_ssize_t low, const int32_t* places, const double* column, Py_ssize_t column_low,
    Py_ssize_t n, int parts, int terms
) noexcept nogil:
    cdef Py_ssize_t i, k, at
    if parts == 1 and terms == 1:
        for i in range(n):
            to[places[i]] += column[i]
        return
    for i in range(n):
        for k in range(parts):
            at = parts * places[i] + k
            if terms == 1:
                to[at] += column[parts * i + k]
            else:
                add_dd(
                    to + at, to + low + at, column[parts * i + k],
                    column[column_low + parts * i + k]
                )


def extend_add(front, update, places):
    """Add the front ``update`` to ``front``, in which its rows have these ascending ``places``."""
    cdef Blas blas = Blas(front.itemsize // 8, len(front), None)
    cdef Py_ssize_t j, n = len(places), size = 8 * blas.parts * blas.terms * n * n
    cdef Dense to = blas.view(<double*>span(front, True).data, front.shape[1], front.shape[1])
    cdef Dense child = blas.view(<double*>span(update, False, size).data, n, n)
    cdef const int32_t* at = ints(places)
    for j in range(n):
        add_column(
            corner(to, 0, at[j]).data, to.low, at + j, corner(child, j, j).data, child.low, n - j,
            blas.parts, blas.terms
        )


@cython.final
cdef class Assembly:
    """Adds up fronts, from the matrix's entries and from the updates that wait on a stack."""

    cdef int parts, terms
    cdef const int64_t* starts
    cdef const int32_t* rows
    cdef const int32_t* sources
    cdef const double* values
    cdef double* probes
    cdef double* top
    cdef int32_t* where  # the position of each unknown in the present front
    cdef int32_t* places
    cdef uint64_t random
    cdef object arrays

    def __init__(self, lower, values, probes, Py_ssize_t stacked, uint64_t seed):
        import numpy as np

        self.parts, self.terms, self.random = values.itemsize // 8, values.shape[1], seed
        self.arrays = (
            np.empty((2, len(probes)), np.int32), np.empty(stacked * self.parts * self.terms)
        )
        self.starts, self.rows, self.sources = longs(lower[0]), ints(lower[1]), ints(lower[2])
        self.values = <double*>span(values, False).data
        self.probes = <double*>span(probes, True, 8 * PROBES * (len(lower[0]) - 1)).data
        self.where, self.places = ints(self.arrays[0][0]), ints(self.arrays[0][1])
        self.top = <double*>span(self.arrays[1], True).data

    cdef inline void add_entries(self, Dense front, Py_ssize_t j, double extra) noexcept:
        # Adds column j of the matrix, with `extra` on its diagonal, and draws its probes.
        cdef double* column = corner(front, 0, self.where[j]).data
        cdef double* to
        cdef const double* value
        cdef double factor, diagonal = extra
        cdef Py_ssize_t k, part, parts = self.parts
        cdef int32_t source
        if self.terms == 1:
            column[parts * self.where[j]] += extra
        else:
            to = column + parts * self.where[j]
            add_dd(to, to + front.low, extra, 0)
        for k in range(self.starts[j], self.starts[j + 1]):
            source, to, factor = self.sources[k], column + parts * self.where[self.rows[k]], 1
            value = self.values + parts * self.terms * max(source, ~source)
            if self.rows[k] == j:
                factor, diagonal = 2, diagonal + 2 * value[0]
            if parts * self.terms == 1:
                to[0] += factor * value[0]
                continue
            for part in range(parts):
                if self.terms == 1:
                    to[part] += factor * value[part]
                else:
                    add_dd(
                        to + part, to + front.low + part, factor * value[part],
                        factor * value[parts + part]
                    )
                factor = -factor if source < 0 else factor
        diagonal = sqrt(diagonal)
        self.random = self.random * 6364136223846793005ULL + 1442695040888963407ULL
        for k in range(PROBES):  # of variance 1, from ten bits each
            factor = (<int>(self.random >> (24 + 10 * k) & 1023) - 511.5) * (1 / 295.6)
            self.probes[PROBES * j + k] += diagonal * factor

    cdef inline void push(self, Dense update, Py_ssize_t n) noexcept:
        cdef Py_ssize_t i, j, term
        cdef const double* column
        cdef double* top = self.top
        for term in range(self.terms):
            for j in range(n):
                column = corner(update, j, j).data + term * update.low
                for i in range(self.parts * (n - j)):
                    top[i] = column[i]
                top += self.parts * (n - j)
        self.top = top

    cdef inline void pop(self, Dense front, const Fronts* f, Py_ssize_t child) noexcept:
        cdef Py_ssize_t j, n = height_of(f, child) - width_of(f, child)
        cdef Py_ssize_t low = self.parts * triangle(n)
        cdef const int32_t* rows = f.rows + f.starts[child + 1] - n
        self.top -= self.terms * low
        cdef const double* column = self.top
        for j in range(n):
            self.places[j] = self.where[rows[j]]
        for j in range(n):
            add_column(
                corner(front, 0, self.places[j]).data, front.low, self.places + j, column, low,
                n - j, self.parts, self.terms
            )
            column += self.parts * (n - j)


def factorise(fronts, lower, values, diagonal, probes, double tolerance, seed, pause):
    """`eliminate` the pivots of ``U + U^H + diag(diagonal)``, as `analyse` has laid them out.

    ``values`` has the terms of each entry of U. It draws the ``probes``, given zeros. Returns the
    factor, the flags of the zero pivots, and the Schur complement.
    """
    import numpy as np

    cdef Fronts f = read_fronts(fronts)
    cdef Blas blas = Blas(values.itemsize // 8, values.shape[1], pause)
    cdef Py_ssize_t i, j, s, m, width, waiting = 0, count = len(diagonal), n = len(probes)
    entries, highest, stacked = room_for(fronts)
    cdef Assembly assembly = Assembly(lower, values, probes, stacked, seed)
    factor, zero_pivots = np.empty(entries, values.dtype), np.zeros(count, bool)
    schur = np.zeros((blas.terms, n - count, n - count), values.dtype)
    arrays = np.empty(blas.terms * highest**2, values.dtype), np.empty(f.count, np.int32)
    cdef Dense front, rest = blas.view(<double*>span(schur, True).data, n - count, n - count)
    cdef double* out = <double*>span(factor, True).data
    cdef double* room = <double*>span(arrays[0], True).data
    cdef const double* extra = <double*>span(diagonal, False, 8 * count).data
    cdef int32_t* stack = ints(arrays[1])
    cdef Pivots pivots = Pivots(
        NULL, assembly.probes, <uint8_t*>span(zero_pivots, True).data, tolerance
    )
    for s in range(f.count):
        m, width, pivots.rows = height_of(&f, s), width_of(&f, s), f.rows + f.starts[s]
        front = blas.view(room, m, m)
        memset(room, 0, 8 * blas.terms * front.low)
        for i in range(m):
            assembly.where[pivots.rows[i]] = i
        for j in range(f.firsts[s], f.firsts[s + 1]):
            assembly.add_entries(front, j, extra[j])
        while waiting and f.parents[stack[waiting - 1]] == s:
            waiting -= 1
            assembly.pop(front, &f, stack[waiting])
        eliminate_columns(blas, front, m, 0, width, &pivots)
        update_columns(blas, front, m, 0, width, m)
        memcpy(out, room, 8 * blas.parts * width * m)
        out += blas.parts * width * m
        assembly.push(corner(front, width, width), m - width)
        if f.parents[s] >= 0:
            stack[waiting], waiting = s, waiting + 1
        else:
            for i in range(width, m):
                assembly.where[pivots.rows[i]] = pivots.rows[i] - count
            assembly.pop(rest, &f, s)
        blas.count(10 * m * m + 2000)
    for j in range(count, n):
        assembly.where[j] = j - count
    for j in range(count, n):
        assembly.add_entries(rest, j, 0)
    return factor, zero_pivots, schur
