# Products of dense matrices (GEMM), real or complex, in double or double-double precision. They are
# our own so that they start no threads, load no library, and can be interrupted.

cdef enum:
    TILE_ROWS = 2 * WIDTH
    TILE_COLUMNS = 6
    DEPTH = 256  # of the slices that are packed for the cache, in doubles
    SLICE_ROWS = 128
    SLICE_COLUMNS = 768
    LEFT_SIZE = SLICE_ROWS * DEPTH
    RIGHT_SIZE = SLICE_COLUMNS * DEPTH


cdef struct Dense:  # a view of a matrix, whose strides count doubles
    double* data
    Py_ssize_t down, across
    Py_ssize_t low  # the offset of the low terms, in double-double
    double sign  # of the imaginary parts: -1 for the conjugate


cdef inline Dense corner(Dense a, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    return Dense(a.data + i * a.down + j * a.across, a.down, a.across, a.low, a.sign)


cdef inline Dense conjugate(Dense a) noexcept nogil:
    return Dense(a.data, a.down, a.across, a.low, -a.sign)


cdef inline Dense transposed(Dense a) noexcept nogil:
    return Dense(a.data, a.across, a.down, a.low, a.sign)


cdef inline void subtract_multiple(
    double* c, const double* a, const double* factor, double sign, Py_ssize_t n, int parts
) noexcept nogil:
    # c -= a times the factor, whose imaginary part has this sign.
    cdef double re = factor[0], im = sign * factor[parts - 1], x, y
    cdef Py_ssize_t i
    if parts == 1:
        for i in range(n):
            c[i] -= re * a[i]
    else:
        for i in range(n):
            x, y = a[2 * i], a[2 * i + 1]
            c[2 * i] -= re * x - im * y
            c[2 * i + 1] -= re * y + im * x


cdef void pack_left(double* to, Dense a, Py_ssize_t m, Py_ssize_t k, int parts) noexcept nogil:
    # Copies a in strips as high as a tile. A complex column z becomes two real ones, z and i z.
    cdef Py_ssize_t strip, i, p, height, full = TILE_ROWS // parts
    cdef const double* column
    for strip in range((m + full - 1) // full):
        height = min(m - strip * full, full)
        if height < full:
            memset(to, 0, 8 * TILE_ROWS * k * parts)
        for p in range(k):
            column = corner(a, strip * full, p).data
            if a.down == 1 and height == TILE_ROWS:
                memcpy(to, column, 8 * TILE_ROWS)
            elif parts == 1:
                for i in range(height):
                    to[i] = column[i * a.down]
            else:
                for i in range(height):
                    to[2 * i] = to[TILE_ROWS + 2 * i + 1] = column[i * a.down]
                    to[2 * i + 1] = a.sign * column[i * a.down + 1]
                    to[TILE_ROWS + 2 * i] = -to[2 * i + 1]
            to += TILE_ROWS * parts


cdef void pack_right(double* to, Dense b, Py_ssize_t n, Py_ssize_t k, int parts) noexcept nogil:
    # Copies b in strips as wide as a tile. A complex column becomes its real and imaginary parts.
    cdef Py_ssize_t strip, j, p, width
    cdef const double* column
    for strip in range((n + TILE_COLUMNS - 1) // TILE_COLUMNS):
        width = min(n - strip * TILE_COLUMNS, TILE_COLUMNS)
        if width < TILE_COLUMNS:
            memset(to, 0, 8 * TILE_COLUMNS * k * parts)
        for p in range(k):
            column = corner(b, strip * TILE_COLUMNS, p).data
            if b.down == 1 and width == TILE_COLUMNS:
                memcpy(to, column, 8 * TILE_COLUMNS)
            else:
                for j in range(width):
                    to[TILE_COLUMNS * (parts - 1) + j] = b.sign * column[j * b.down + parts - 1]
                    to[j] = column[j * b.down]
            to += TILE_COLUMNS * parts


cdef inline void subtract_tile(
    Dense c, const double* a, const double* b, Py_ssize_t m, Py_ssize_t n, Py_ssize_t k
) noexcept nogil:
    # c -= a b^T, for one tile of c and packed strips of a and b.
    cdef vec sums[2 * TILE_COLUMNS]
    cdef double spilled[TILE_ROWS * TILE_COLUMNS]
    cdef vec upper, lower
    cdef double* column
    cdef Py_ssize_t i, j, p
    for j in range(2 * TILE_COLUMNS):
        sums[j] = ZERO
    for p in range(k):
        upper, lower = load(a + TILE_ROWS * p, 8), load(a + TILE_ROWS * p + WIDTH, 8)
        for j in range(TILE_COLUMNS):
            sums[2 * j] += upper * b[TILE_COLUMNS * p + j]
            sums[2 * j + 1] += lower * b[TILE_COLUMNS * p + j]
    if m == TILE_ROWS and n == TILE_COLUMNS:
        for j in range(TILE_COLUMNS):
            column = c.data + j * c.across
            store(column, load(column, 8) - sums[2 * j])
            store(column + WIDTH, load(column + WIDTH, 8) - sums[2 * j + 1])
        return
    for j in range(2 * TILE_COLUMNS):
        store(spilled + j * WIDTH, sums[j])
    for j in range(n):
        for i in range(m):
            c.data[j * c.across + i] -= spilled[j * TILE_ROWS + i]


cdef void subtract_tile_dd(
    Dense c, const double* a, const double* b, Py_ssize_t m, Py_ssize_t n, Py_ssize_t k
) noexcept nogil:
    cdef vec high[2]
    cdef vec low[2]
    cdef vec x, y, product, error, old, part
    cdef double sums[2 * TILE_ROWS]
    cdef double y_low
    cdef double* column
    cdef Py_ssize_t i, j, p
    for j in range(n):
        high[0] = high[1] = low[0] = low[1] = ZERO
        for p in range(k):
            y, y_low = ZERO + b[TILE_COLUMNS * p + j], b[RIGHT_SIZE + TILE_COLUMNS * p + j]
            for i in range(2):
                x, old = load(a + TILE_ROWS * p + i * WIDTH, 8), high[i]
                product = fused(x, y, ZERO)
                error = fused(x, y, -product) + x * y_low
                error += load(a + LEFT_SIZE + TILE_ROWS * p + i * WIDTH, 8) * y
                high[i] = old + product
                part = high[i] - old
                low[i] += error + ((old - (high[i] - part)) + (product - part))
        for i in range(2):
            store(sums + i * WIDTH, high[i])
            store(sums + TILE_ROWS + i * WIDTH, low[i])
        column = c.data + j * c.across
        for i in range(m):
            add_dd(column + i, column + c.low + i, -sums[i], -sums[TILE_ROWS + i])
            normalise(column + i, column + c.low + i)


@cython.final
cdef class Gemm:
    """The workspace for the matrix products of one call.

    A number has 1 or 2 `parts` (real or complex), and 1 or 2 `terms` (double or double-double).
    """

    cdef int parts, terms
    cdef double* left
    cdef double* right
    cdef double work
    cdef object room, pause

    def __init__(self, int parts, int terms, pause):
        self.parts, self.terms, self.pause = parts, terms, pause

    cdef inline int count(self, double work) except -1:
        self.work += work
        if self.work > BETWEEN_PAUSES and self.pause is not None:
            self.work = 0
            self.pause()
        return 0

    cdef inline Dense square(self, double* data, Py_ssize_t m) noexcept:
        # A view of an m by m matrix that is stored by columns.
        return Dense(data, self.parts, self.parts * m, self.parts * m * m, 1)

    cdef inline int subtract_product(
        self, Dense c, Dense a, Dense b, Py_ssize_t m, Py_ssize_t n, Py_ssize_t k, bint lower
    ) except -1:
        # c -= a b^T, where c has contiguous columns. With `lower`, what is above its diagonal may
        # become anything.
        cdef Py_ssize_t i, j, p
        cdef bint is_small = k < 3 or n < 3 or m * k < 48
        if not (is_small and self.terms == 1 and a.down == self.parts and a.sign == 1):
            return self.subtract_packed(c, a, b, m, n, k, lower)
        for j in range(n):
            i = j if lower else 0
            for p in range(k):
                subtract_multiple(
                    corner(c, i, j).data, corner(a, i, p).data, corner(b, j, p).data, b.sign, m - i,
                    self.parts
                )
        return 0

    cdef int subtract_packed(
        self, Dense c, Dense a, Dense b, Py_ssize_t m, Py_ssize_t n, Py_ssize_t k, bint lower
    ) except -1:
        cdef int term, parts = self.parts
        cdef Py_ssize_t i, j = 0, p, height, width, depth
        cdef Dense piece
        if self.room is None:
            import numpy as np

            self.room = np.empty(self.terms * (LEFT_SIZE + RIGHT_SIZE) + 8)
            self.left = <double*>((<size_t>span(self.room, True).data + 63) // 64 * 64)
            self.right = self.left + self.terms * LEFT_SIZE
        while j < n:
            width, p = min(n - j, SLICE_COLUMNS), 0
            while p < k:
                depth, i, piece = min(k - p, DEPTH // parts), j if lower else 0, corner(b, j, p)
                for term in range(self.terms):
                    pack_right(self.right + term * RIGHT_SIZE, piece, width, depth, parts)
                    piece.data += b.low
                while i < m:
                    height, piece = min(m - i, SLICE_ROWS // parts), corner(a, i, p)
                    for term in range(self.terms):
                        pack_left(self.left + term * LEFT_SIZE, piece, height, depth, parts)
                        piece.data += a.low
                    self.subtract_slice(
                        corner(c, i, j), height, width, depth, i - j if lower else n
                    )
                    self.count(height * width * depth * parts * parts * self.terms**3)
                    i += height
                p += depth
            j += width
        return 0

    cdef void subtract_slice(
        self, Dense c, Py_ssize_t m, Py_ssize_t n, Py_ssize_t k, Py_ssize_t below
    ) noexcept:
        # c -= a b^T for the packed slices. The corner of c is so far `below` the diagonal.
        cdef Py_ssize_t i, j = 0, height, width
        cdef Dense tile = c
        m, k = m * self.parts, k * self.parts
        while j < n:
            i = max(j - below, 0) * self.parts // TILE_ROWS * TILE_ROWS
            while i < m:
                tile.data = c.data + i + j * c.across
                height, width = min(m - i, TILE_ROWS), min(n - j, TILE_COLUMNS)
                if self.terms == 1:
                    subtract_tile(tile, self.left + i * k, self.right + j * k, height, width, k)
                else:
                    subtract_tile_dd(tile, self.left + i * k, self.right + j * k, height, width, k)
                i += TILE_ROWS
            j += TILE_COLUMNS


def subtract_gram(front, rows, pause):
    cdef Gemm gemm = Gemm(front.itemsize // 8, len(front), pause)
    cdef Py_ssize_t n = front.shape[1], k = rows.shape[1], parts = gemm.parts
    cdef double* data = <double*>span(rows, False, 8 * parts * gemm.terms * n * k).data
    cdef Dense a = Dense(data, parts, parts * n, parts * n * k, 1)
    gemm.subtract_product(
        gemm.square(<double*>span(front, True).data, n), conjugate(a), a, n, n, k, True
    )
