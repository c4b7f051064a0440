# The pass over the rows of a dense or CSR block, which is a Kaczmarz sweep or a pair of products.

cdef inline void one_row(
    Pass* job, Py_ssize_t i, const entry* a, const column* at, Py_ssize_t n, Py_ssize_t ahead,
    scalar* x, scalar* out, Kind kind
) noexcept nogil:
    # For the row a, with n entries. With the weight w, it makes
    #     r = alpha a x + beta b,    out += gamma w r conj(a)
    # In a sweep, out is x, r is b - a x, and w is omega / |a|^2. That is the paper's update.
    cdef scalar r = times(job.beta, (<const scalar*>job.rhs)[i]) if job.rhs else 0
    cdef scalar c = row_dot(a, at, n, ahead, x) if x else 0
    cdef double w = job.weights[i] if job.weights else 1
    cdef bint is_root = job.rooted or kind == MULTIPLY  # whether that is only the root of w
    if kind == ASCEND:
        ascend_row(job, i, a, at, n, r - c, x)
        return
    r = r - c if kind == SWEEP else r + times(job.alpha, c)
    if job.u:
        (<scalar*>job.u)[i] = r
    c = times(w, r)
    job.square += real_product(c, c if is_root else r)
    if is_root:
        c = times(job.gamma * w, c)
    if out:
        row_add(a, at, n, ahead, c, out)


cdef inline void each_row(
    const Storage* block, Pass* shared, const entry* values, const column* indices, scalar* x,
    Kind kind
) noexcept nogil:
    cdef Pass job = shared[0]  # a copy, which the compiler knows that no store will change
    cdef scalar* out = <scalar*>job.out - block.first if job.out else NULL
    cdef const int64_t* starts = block.starts
    cdef const int64_t* order = NULL if kind == MULTIPLY else job.order
    cdef Py_ssize_t left, i, start, low, stride = -1 if kind != MULTIPLY and job.backward else 1
    cdef Py_ssize_t n = block.columns, lead = block.lead, ahead = stride * block.reach
    cdef Py_ssize_t position = job.start if stride > 0 else job.stop - 1
    cdef const entry* a
    cdef const column* at
    for left in range(job.stop - job.start - 1, -1, -1):
        i = order[position] if order else position
        start = i * n
        if column is not int8_t:
            start, n = starts[i], starts[i + 1] - starts[i]
        if order and left >= lead:
            ahead = order[position + stride * lead]
            ahead = (ahead * n if column is int8_t else starts[ahead]) - start
        a, at, position = values + start, indices + start, position + stride
        # In a short row the loops would cost more than the arithmetic. A constant n unrolls them.
        if sizeof(scalar) > 8 or not 2 <= n <= 7:
            if kind != ASCEND and column is not int8_t and n and at[n - 1] - at[0] == n - 1:
                low = at[0]  # consecutive columns make a dense row
                one_row(
                    &job, i, a, <const int8_t*>at, n, ahead, x + low if x else NULL,
                    out + low if out else NULL, kind
                )
            else:
                one_row(&job, i, a, at, n, ahead, x, out, kind)
        elif n == 2:
            one_row(&job, i, a, at, 2, ahead, x, out, kind)
        elif n == 3:
            one_row(&job, i, a, at, 3, ahead, x, out, kind)
        elif n == 4:
            one_row(&job, i, a, at, 4, ahead, x, out, kind)
        elif n == 5:
            one_row(&job, i, a, at, 5, ahead, x, out, kind)
        elif n == 6:
            one_row(&job, i, a, at, 6, ahead, x, out, kind)
        else:
            one_row(&job, i, a, at, 7, ahead, x, out, kind)
    shared.square = job.square


cdef void run(
    const Storage* block, Pass* job, const entry* values, const column* indices, scalar* x
) noexcept nogil:
    if x:
        x -= block.first
    if job.kind == SQUARE:  # each of these is compiled on its own
        square_rows(block, job, values, indices)
    elif job.kind == SWEEP:
        each_row(block, job, values, indices, x, SWEEP)
    elif job.kind == MULTIPLY:
        each_row(block, job, values, indices, x, MULTIPLY)
    else:
        each_row(block, job, values, indices, x, ASCEND)


cdef void run_indexed(
    const Storage* block, Pass* job, const entry* values, int width, scalar* x
) noexcept nogil:
    if scalar is complex128 or entry is float or entry is double:
        if width == 0:
            run(block, job, values, <const int8_t*>values, x)
        elif width == 2:
            run(block, job, values, <const uint16_t*>block.indices, x)
        elif width == 4:
            run(block, job, values, <const int32_t*>block.indices, x)
        else:
            run(block, job, values, <const int64_t*>block.indices, x)
