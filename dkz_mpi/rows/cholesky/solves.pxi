# Solving with a Cholesky factor, and its inverse where the factor has entries. reference.py says
# what each function does.

cdef enum:
    FEW_RHS = 4  # right-hand sides that are taken one by one
    BLOCK = 32  # pivots between two products


cdef inline void subtract_dot(
    double* x, const double* a, const double* y, Py_ssize_t n, int parts
) noexcept nogil:
    # x -= a^H y
    cdef vec sums = ZERO
    cdef double re = 0, im = 0, other = 0
    cdef Py_ssize_t i = 0
    if n * parts >= WIDTH:
        while i + WIDTH <= n * parts:
            sums += load(a + i, 8) * load(y + i, 8)
            i += WIDTH
        re = across(sums)
    while i < n * parts:
        re += a[i] * y[i]
        i += 1
    x[0] -= re
    if parts == 2:
        for i in range(n):
            im += a[2 * i] * y[2 * i + 1]
            other += a[2 * i + 1] * y[2 * i]
        x[1] -= im - other


cdef inline void divide(double* x, double pivot, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    cdef double inverse = 1 / pivot
    for i in range(n):
        x[i] *= inverse


cdef inline void substitute_one(
    const double* panel, const int32_t* rows, Py_ssize_t m, Py_ssize_t width, double* x,
    Py_ssize_t stride, double* w, bint backward, int parts
) noexcept nogil:
    cdef Py_ssize_t i, j, k
    cdef const double* column
    for i in range(m):
        for k in range(parts):
            w[parts * i + k] = x[stride * rows[i] + k]
    for i in range(width):
        j = width - 1 - i if backward else i
        column = panel + parts * (j * m + j)
        if backward:
            subtract_dot(w + parts * j, column + parts, w + parts * (j + 1), m - j - 1, parts)
        divide(w + parts * j, column[0], parts)
        if not backward:
            subtract_multiple(
                w + parts * (j + 1), column + parts, w + parts * j, 1, m - j - 1, parts
            )
    for i in range(width if backward else m):
        for k in range(parts):
            x[stride * rows[i] + k] = w[parts * i + k]


cdef int divide_block(
    Gemm gemm, Dense w, Dense panel, Py_ssize_t count, Py_ssize_t start, Py_ssize_t stop
) except -1:
    # For `count` rows of w and its columns from start to stop: w = w panel^-1.
    cdef Py_ssize_t j
    for j in range(stop - 1, start - 1, -1):
        gemm.subtract_product(
            corner(w, 0, j), corner(w, 0, j + 1), transposed(corner(panel, j + 1, j)), count, 1,
            stop - j - 1, False
        )
        divide(corner(w, 0, j).data, corner(panel, j, j).data[0], gemm.parts * count)
    return 0


cdef int substitute_many(
    Gemm gemm, Dense panel, Py_ssize_t m, Py_ssize_t width, Dense w, Py_ssize_t count,
    bint backward
) except -1:
    # Substitution with one front's columns of L, by blocks. w has a row for each right-hand side.
    cdef Py_ssize_t j, block, start, stop, blocks = (width + BLOCK - 1) // BLOCK
    for block in range(blocks):
        start = BLOCK * (blocks - 1 - block if backward else block)
        stop = min(start + BLOCK, width)
        if backward:
            gemm.subtract_product(
                corner(w, 0, start), corner(w, 0, stop),
                conjugate(transposed(corner(panel, stop, start))), count, stop - start, m - stop,
                False
            )
            divide_block(gemm, w, conjugate(panel), count, start, stop)
            continue
        for j in range(start, stop):
            gemm.subtract_product(
                corner(w, 0, j), corner(w, 0, start), corner(panel, j, start), count, 1, j - start,
                False
            )
            divide(corner(w, 0, j).data, corner(panel, j, j).data[0], gemm.parts * count)
        gemm.subtract_product(
            corner(w, 0, stop), corner(w, 0, start), corner(panel, stop, start), count, m - stop,
            stop - start, False
        )
    return 0


def substitute(fronts, factor, x, bint backward):
    import numpy as np

    cdef Fronts f = read_fronts(fronts)
    cdef Gemm gemm = Gemm(factor.itemsize // 8, 1, None)
    cdef Py_ssize_t i, k, s, m = 0, width, parts = gemm.parts, count = x.shape[1]
    cdef Py_ssize_t stride = parts * count
    cdef double* rhs = <double*>span(x, True, 8 * stride * len(x)).data
    cdef double* panel = <double*>span(factor, False).data
    cdef const int32_t* rows
    if backward:
        panel += parts * len(factor)
    for s in range(f.count):
        m = max(m, height_of(&f, s))
    room = np.empty(m * stride)
    cdef double* w = <double*>span(room, True).data
    for k in range(f.count):
        s = f.count - 1 - k if backward else k
        m, width, rows = height_of(&f, s), width_of(&f, s), f.rows + f.starts[s]
        if backward:
            panel -= parts * m * width
        if count > FEW_RHS:
            for i in range(m):
                memcpy(w + i * stride, rhs + rows[i] * stride, 8 * stride)
            substitute_many(
                gemm, gemm.square(panel, m), m, width, Dense(w, parts, stride, 0, 1), count,
                backward
            )
            for i in range(width if backward else m):
                memcpy(rhs + rows[i] * stride, w + i * stride, 8 * stride)
        elif parts == 1:
            for i in range(count):
                substitute_one(panel, rows, m, width, rhs + i, stride, w, backward, 1)
        else:
            for i in range(count):
                substitute_one(panel, rows, m, width, rhs + 2 * i, stride, w, backward, 2)
        if not backward:
            panel += parts * m * width


cdef void mirror(Dense z, Py_ssize_t m, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    # z_ji = conj(z_ij), for the columns j from start to stop and all i > j.
    cdef Py_ssize_t i, j
    for i in range(start + 1, m):
        for j in range(start, min(stop, i)):
            corner(z, j, i).data[z.down - 1] = -corner(z, i, j).data[z.down - 1]
            corner(z, j, i).data[0] = corner(z, i, j).data[0]


cdef int invert_front(
    Gemm gemm, Dense z, Dense panel, Py_ssize_t m, Py_ssize_t width, const uint8_t* zero_pivots
) except -1:
    # z L is upper triangular, so z's columns follow from its later ones (Takahashi, 1973).
    cdef Py_ssize_t j, start, stop = width
    cdef Dense below
    while stop:
        start = max(stop - BLOCK, 0)
        below = transposed(corner(panel, stop, start))
        memset(corner(z, 0, start).data, 0, 8 * z.across * (stop - start))
        gemm.subtract_product(
            corner(z, stop, start), corner(z, stop, stop), below, m - stop, stop - start, m - stop,
            False
        )
        divide_block(gemm, corner(z, stop, 0), panel, m - stop, start, stop)
        mirror(z, m, start, stop)
        gemm.subtract_product(
            corner(z, start, start), corner(z, start, stop), below, stop - start, stop - start,
            m - stop, False
        )
        for j in range(stop - 1, start - 1, -1):
            below = transposed(corner(panel, j + 1, j))
            gemm.subtract_product(
                corner(z, j + 1, j), corner(z, j + 1, j + 1), below, stop - j - 1, 1, stop - j - 1,
                False
            )
            divide(corner(z, j + 1, j).data, corner(panel, j, j).data[0], z.down * (stop - j - 1))
            mirror(z, stop, j, j + 1)
            gemm.subtract_product(
                corner(z, j, j), corner(z, j, j + 1), below, 1, 1, stop - j - 1, False
            )
            if not zero_pivots[j]:
                corner(z, j, j).data[0] += 1 / corner(panel, j, j).data[0]
            divide(corner(z, j, j).data, corner(panel, j, j).data[0], z.down)
        stop = start
    return 0


cdef inline double* push_for_child(
    double* top, Dense z, const int32_t* where, const Fronts* f, Py_ssize_t child
) noexcept nogil:
    # Push what a child needs of z. Returns the new top of the stack.
    cdef Py_ssize_t i, j, k, n = height_of(f, child) - width_of(f, child)
    cdef const int32_t* rows = f.rows + f.starts[child + 1] - n
    for j in range(n):
        for i in range(j, n):
            for k in range(z.down):
                top[k] = corner(z, where[rows[i]], where[rows[j]]).data[k]
            top += z.down
    return top


def invert(fronts, factor, zero_pivots, later, pause):
    import numpy as np

    cdef Fronts f = read_fronts(fronts)
    cdef Gemm gemm = Gemm(factor.itemsize // 8, 1, pause)
    cdef Py_ssize_t i, j, s, m = 0, width, child, count = len(zero_pivots), parts = gemm.parts
    _, highest, stacked = room_for(fronts)
    diagonal, front = np.empty(count), np.empty(highest**2, factor.dtype)
    arrays = (
        np.empty(stacked * parts), np.full((2, f.count), -1, np.int32),
        np.empty(count + len(later), np.int32),
    )
    cdef Dense z, rest = gemm.square(
        <double*>span(later, False, later.size * 8 * parts).data, len(later)
    )
    cdef double* panel = <double*>span(factor, False).data + parts * len(factor)
    cdef double* room = <double*>span(front, True).data
    cdef double* out = <double*>span(diagonal, True).data
    cdef double* top = <double*>span(arrays[0], True).data
    cdef const double* column
    cdef const uint8_t* flags = <uint8_t*>span(zero_pivots, False).data
    cdef const int32_t* rows
    cdef int32_t* first_child = ints(arrays[1][0])
    cdef int32_t* next_sibling = ints(arrays[1][1])
    cdef int32_t* where = ints(arrays[2])
    for s in range(f.count - 1, -1, -1):
        if f.parents[s] >= 0:
            next_sibling[s], first_child[f.parents[s]] = first_child[f.parents[s]], s
    for s in range(f.count - 1, -1, -1):
        m, width, rows = height_of(&f, s), width_of(&f, s), f.rows + f.starts[s]
        z, panel = gemm.square(room, m), panel - parts * m * width
        if f.parents[s] < 0:
            for i in range(width, m):
                where[rows[i]] = rows[i] - count
            top = push_for_child(top, rest, where, &f, s)
        top -= parts * triangle(m - width)
        column = top
        for j in range(width, m):
            memcpy(corner(z, j, j).data, column, 8 * parts * (m - j))
            column += parts * (m - j)
        mirror(z, m, width, m)
        invert_front(gemm, z, gemm.square(panel, m), m, width, flags + f.firsts[s])
        for i in range(m):
            where[rows[i]] = i
        for j in range(width):
            out[rows[j]] = corner(z, j, j).data[0]
        child = first_child[s]
        while child >= 0:
            top, child = push_for_child(top, z, where, &f, child), next_sibling[child]
        gemm.count(20 * m * m + 2000)
    return diagonal, front[: m * m].reshape(m, m)
