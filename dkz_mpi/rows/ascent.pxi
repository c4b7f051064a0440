# Dual coordinate ascent, with one dual unknown a row. `Kernel.ascend` in reference.py defines it.


cdef inline scalar dual_maximiser(scalar v, double limit, double stiffness) noexcept nogil:
    # clip(v) + s / (1 + s) (v - clip(v)), where clip cuts |v| to the limit and s is the stiffness.
    cdef scalar clipped = v
    if scalar is double:
        clipped = min(max(v, -limit), limit)
    elif square_of(v) > limit * limit:
        clipped = times(limit / sqrt(square_of(v)), v)
    if stiffness == 0:
        return clipped
    return clipped + times(stiffness / (1 + stiffness), v - clipped)


cdef double ascend_rows(
    const Storage* block, const Pass* job, const entry* values, const column* indices, scalar* x
) noexcept nogil:
    cdef const scalar* rhs = <const scalar*>job.rhs
    cdef const double* metric = <const double*>job.out - block.first
    cdef const double* squares = job.weights
    cdef const double* scales = job.scales
    cdef const int64_t* order = job.order
    cdef const int64_t* starts = block.starts
    cdef scalar* duals = <scalar*>job.u
    cdef const entry* a
    cdef const column* at
    cdef Py_ssize_t stride = -1 if job.backward else 1, rows = block.rows, lead = block.lead
    cdef Py_ssize_t position = rows - 1 if job.backward else 0
    cdef Py_ssize_t left, i, j, k, start, n = block.columns, ahead = stride * block.reach
    cdef double length = job.t, limit = job.c, square, weight, total = 0
    cdef scalar r, dual, change
    for left in range(rows - 1, -1, -1):
        i = order[position] if order else position
        start = i * n
        if column is not int8_t:
            start, n = starts[i], starts[i + 1] - starts[i]
        if order and left >= lead:
            ahead = order[position + stride * lead]
            ahead = (ahead * n if column is int8_t else starts[ahead]) - start
        position += stride
        a, at, square = values + start, indices + start, length * squares[i]
        if square == 0:
            continue
        r = rhs[i]
        if n < 4:
            for j in range(n):
                r = r - times(a[j], x[place(at, j)])
        else:
            r = r - row_dot(a, at, n, x, ahead, 0)
        weight = scales[i] * scales[i] if scales else 1
        dual = dual_maximiser(duals[i] + times(1 / square, r), limit, square * weight)
        change, duals[i] = dual - duals[i], dual
        total += square * square_of(change)
        change = times(length, change)
        for j in range(n):
            k = place(at, j)
            x[k] = x[k] + times(metric[k], conjugate_times(a[j], change))
    return total
