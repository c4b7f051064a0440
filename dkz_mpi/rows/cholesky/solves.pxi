# Solving with a Cholesky factor, and its inverse where the factor has entries.

cdef enum:
    FEW_RHS = 4  # right-hand sides that are taken one by one


cdef inline void subtract_dot(
    double* x, const double* a, const double* y, Py_ssize_t n, int parts
) noexcept nogil:
    # x -= a^H y
    cdef double im = 0, other = 0
    cdef Py_ssize_t i
    x[0] -= real_dot(a, y, n * parts, 0)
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


cdef void substitute_many(
    Blas blas, Dense panel, Py_ssize_t m, Py_ssize_t width, Dense w, bint backward
) noexcept:
    # w has a row for each right-hand side. Backward, it is their conjugate.
    cdef Dense below = corner(panel, width, 0), later = corner(w, 0, width)
    if backward:  # w1 = (w1 - w2 L21) L11^-1
        blas.subtract_product("NN", w, later, below, w.height, width, m - width)
        blas.divide("R", "N", w, panel, w.height, width)
    else:  # w1 = w1 L11^-T, and then w2 -= w1 L21^T
        blas.divide("R", "T", w, panel, w.height, width)
        blas.subtract_product("NT", later, w, below, w.height, m - width, width)


def substitute(fronts, factor, x, bint backward):
    """Solve with L, or ``backward`` with its adjoint, for each column of x and in place."""
    import numpy as np

    cdef Fronts f = read_fronts(fronts)
    cdef Blas blas = Blas(factor.itemsize // 8, 1, None)
    cdef Py_ssize_t i, k, s, m = 0, width, parts = blas.parts, count = x.shape[1]
    cdef Py_ssize_t stride = parts * count
    cdef double* rhs = <double*>span(x, True, 8 * stride * len(x)).data
    cdef double* panel = <double*>span(factor, False).data
    cdef const int32_t* rows
    cdef bint is_conjugated = backward and parts == 2 and count > FEW_RHS
    if is_conjugated:
        np.conjugate(x, out=x)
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
                blas, blas.view(panel, m, width), m, width, blas.view(w, count, m), backward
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
    if is_conjugated:
        np.conjugate(x, out=x)


cdef void invert_pivots(
    Blas blas, Dense z, Dense panel, int below, int width, const uint8_t* zero_pivots
) noexcept:
    # The first `width` columns of the inverse Z, from the `below` later ones (Takahashi, 1973):
    #     Z21 = -Z22 L21 L11^-1,    Z11 = L11^-H (I + L21^H Z22 L21) L11^-1
    cdef Dense z21 = corner(z, width, 0), l21 = corner(panel, width, 0)
    cdef Py_ssize_t j
    for j in range(width):
        memset(corner(z, 0, j).data, 0, 8 * blas.parts * (width + below))
        corner(z, j, j).data[0] = not zero_pivots[j]
    blas.hemm(
        "L", "L", &below, &width, MINUS, corner(z, width, width).data, &z.height, l21.data,
        &panel.height, PLUS, z21.data, &z.height
    )
    blas.subtract_product("CN", z, l21, z21, width, width, below)
    blas.divide("R", "N", z, panel, width + below, width)
    blas.divide("L", "C", z, panel, width, width)


cdef inline double* push_for_child(
    double* top, Dense z, const int32_t* where, const Fronts* f, Py_ssize_t child
) noexcept nogil:
    # Push what a child needs of z. Returns the new top of the stack.
    cdef Py_ssize_t i, j, k, n = height_of(f, child) - width_of(f, child)
    cdef const int32_t* rows = f.rows + f.starts[child + 1] - n
    for j in range(n):
        for i in range(j, n):
            for k in range(z.parts):
                top[k] = corner(z, where[rows[i]], where[rows[j]]).data[k]
            top += z.parts
    return top


def invert(fronts, factor, zero_pivots, later, pause):
    """Return the pivots' part of the inverse's diagonal, and the inverse on the first front.

    ``later`` is the inverse on the unknowns after the pivots. Both are lower triangles, indexed as
    ``[column, row]``, and are 0 at zero pivots.
    """
    import numpy as np

    cdef Fronts f = read_fronts(fronts)
    cdef Blas blas = Blas(factor.itemsize // 8, 1, pause)
    cdef Py_ssize_t i, j, s, m = 0, width, stop, child, count = len(zero_pivots), parts = blas.parts
    _, highest, stacked = room_for(fronts)
    diagonal, front = np.empty(count), np.empty(highest**2, factor.dtype)
    arrays = (
        np.empty(stacked * parts), np.full((2, f.count), -1, np.int32),
        np.empty(count + len(later), np.int32),
    )
    cdef Dense z, rest = blas.view(
        <double*>span(later, False, later.size * 8 * parts).data, len(later), len(later)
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
        z, panel = blas.view(room, m, m), panel - parts * m * width
        if f.parents[s] < 0:
            for i in range(width, m):
                where[rows[i]] = rows[i] - count
            top = push_for_child(top, rest, where, &f, s)
        top -= parts * triangle(m - width)
        column = top
        for j in range(width, m):
            memcpy(corner(z, j, j).data, column, 8 * parts * (m - j))
            column += parts * (m - j)
        stop = width
        while stop:
            j = max(stop - PANEL // 4, 0)
            invert_pivots(
                blas, corner(z, j, j), corner(blas.view(panel, m, width), j, j), m - stop, stop - j,
                flags + f.firsts[s] + j
            )
            blas.count((m - j) * (m - j) * (stop - j))
            stop = j
        for i in range(m):
            where[rows[i]] = i
        for j in range(width):
            out[rows[j]] = corner(z, j, j).data[0]
        child = first_child[s]
        while child >= 0:
            top, child = push_for_child(top, z, where, &f, child), next_sibling[child]
        blas.count(20 * m * m + 2000)
    return diagonal, front[: m * m].reshape(m, m)
