# Passes over the rows of a dense or CSR block. reference.py says what each one does.


cdef double sweep_each(
    const Storage* block, const Pass* job, const entry* values, const column* indices, scalar* x,
    Py_ssize_t position, Py_ssize_t count
) noexcept nogil:
    # Kaczmarz updates for `count` rows of any kind, from a position in the order. Returns the sum
    # of omega r^2 / |a|^2 over them.
    cdef const scalar* rhs = <const scalar*>job.rhs
    cdef scalar* u = <scalar*>job.u
    cdef const int64_t* order = job.order
    cdef const int64_t* starts = block.starts
    cdef const double* weights = job.weights
    cdef Py_ssize_t stride = -1 if job.backward else 1
    cdef Py_ssize_t left, i, start, n = block.columns, lead = block.lead
    cdef Py_ssize_t ahead = stride * block.reach
    cdef bint rooted = job.rooted
    cdef double square_sum = 0
    cdef scalar r, c
    for left in range(count - 1, -1, -1):
        i = order[position] if order else position
        if column is int8_t:
            start = i * n
        else:
            start = starts[i]
            n = starts[i + 1] - start
        if order and left >= lead:
            ahead = order[position + stride * lead]
            ahead = (ahead * n if column is int8_t else starts[ahead]) - start
        position += stride
        # r = b - a x
        r = 0
        if rhs:
            r = rhs[i]
        r = r - row_dot(values + start, indices + start, n, x, ahead, 1)
        if u:
            u[i] = r
        # x += omega r / |a|^2 conj(a)
        c = times(weights[i], r)
        square_sum += square_of(c) if rooted else real_product(c, r)
        if rooted:
            c = times(weights[i], c)
        row_add(values + start, indices + start, n, c, x, ahead)
    return square_sum


cdef double sweep_rows(
    const Storage* block, const Pass* job, const entry* values, const column* indices, scalar* x
) noexcept nogil:
    cdef Py_ssize_t stride = -1 if job.backward else 1, count = job.stop - job.start, done = 0
    cdef Py_ssize_t position = job.stop - 1 if job.backward else job.start
    cdef SparseRows rows
    cdef double square_sum = 0
    if column is int8_t and scalar is double and (entry is float or entry is double):
        if block.columns >= SHORTEST_GROUPED and count >= 8 and not job.rooted:
            done = sweep_dense(job, values, block.columns, x, &square_sum)
    if column is not int8_t and scalar is double and entry is double:
        if not job.rooted:
            rows, done = sparse_rows(block, job), count
            square_sum = dkz_sweep_sparse(&rows, sizeof(column), position, count, stride)
    return square_sum + sweep_each(
        block, job, values, indices, x, position + stride * done, count - done
    )


cdef inline Py_ssize_t dense_run(
    const int64_t* starts, const column* at, Py_ssize_t i, Py_ssize_t stop
) noexcept nogil:
    # How many sparse rows from i on have every column of one and the same span, and no other.
    cdef Py_ssize_t k = i, n = starts[i + 1] - starts[i]
    while k < stop and n and starts[k + 1] - starts[k] == n:
        if at[starts[k]] != at[starts[i]] or at[starts[k + 1] - 1] != at[starts[i]] + n - 1:
            break
        k += 1
    return k - i


cdef double multiply_each(
    const Storage* block, const Pass* job, const entry* values, const column* indices, scalar* x,
    Py_ssize_t first, Py_ssize_t stop
) noexcept nogil:
    # u = t A x + c rhs and out += f A^H S^2 u, for rows of any kind. Returns |S u|^2.
    cdef const scalar* rhs = <const scalar*>job.rhs
    cdef const double* scales = job.scales
    cdef const double* weights = job.weights if job.kind == ACCUMULATE else NULL
    cdef scalar* u = <scalar*>job.u
    cdef scalar* out = <scalar*>job.out
    cdef double t = job.t, c = job.c, f = job.f, square = 0
    cdef Py_ssize_t i, start, n = block.columns, ahead = block.reach
    cdef int pace = out != NULL
    cdef scalar value
    for i in range(first, stop):
        if column is int8_t:
            start = i * n
        else:
            start = block.starts[i]
            n = block.starts[i + 1] - start
        value = 0
        if c != 0:
            value = times(c, rhs[i])
        if t != 0:
            value = value + times(t, row_dot(values + start, indices + start, n, x, ahead, pace))
        u[i] = value
        if scales:
            value = times(scales[i], value)
        square += square_of(value)
        if scales:
            value = times(scales[i], value)
        if weights:
            value = weights[i]
        if out:
            row_add(values + start, indices + start, n, times(f, value), out - block.first, ahead)
    return square


cdef double multiply_rows(
    const Storage* block, const Pass* job, const entry* values, const column* indices, scalar* x
) noexcept nogil:
    # Gives each stretch of rows to the quickest loop that can take it. Sparse rows that turn out
    # to be dense are looked for after every 256 rows, or sooner if those are long.
    cdef Py_ssize_t i = job.start, stop = job.stop, start, end, n = block.columns, low = 0
    cdef const int64_t* starts = block.starts
    cdef SparseRows rows = sparse_rows(block, job)
    cdef double square = 0
    if scalar is double and (entry is float or entry is double):
        while job.kind == MULTIPLY and i < stop:
            start, end = i * n, stop
            if column is not int8_t:
                start, n = starts[i], starts[i + 1] - starts[i]
                end = i + dense_run(starts, indices, i, stop) if n >= SHORTEST_GROUPED else i
                low = indices[start] - block.first if n else 0
            if n >= SHORTEST_GROUPED and end - i >= 4:
                end = i + (end - i) // 4 * 4
                square += multiply_dense(job, values + start, i, end, n, low)
            else:
                end = min(i + max(1, min(256, 65536 // max(n, 1))), stop)
                if column is not int8_t and entry is double and job.t != 0:
                    square += dkz_multiply_sparse(&rows, sizeof(column), i, end - i)
                else:
                    square += multiply_each(block, job, values, indices, x, i, end)
            i = end
    return square + multiply_each(block, job, values, indices, x, i, stop)


cdef void square_rows(
    const Storage* block, const Pass* job, const entry* values, const column* indices
) noexcept nogil:
    # The squared norms of the rows of A diag(x) into u, or else those of the columns of f S A added
    # to out. These vectors are real.
    cdef const double* x = <const double*>job.x - block.first
    cdef double* out = <double*>job.out - block.first
    cdef double* u = <double*>job.u
    cdef const entry* a
    cdef const column* at
    cdef Py_ssize_t i, j, k, start, whole, n = block.columns
    cdef double factor
    cdef double sums[4]
    for i in range(block.rows):
        start = i * n
        if column is not int8_t:
            start, n = block.starts[i], block.starts[i + 1] - block.starts[i]
        a, at, whole = values + start, indices + start, n - n % 4
        factor = job.f * job.scales[i] if job.scales else job.f
        if u:
            sums[0] = sums[1] = sums[2] = sums[3] = 0
            for j in range(0, whole, 4):
                fetch(a, at, j + block.reach)
                for k in range(4):
                    sums[k] += floored_square(a[j + k], x[place(at, j + k)])
            for j in range(whole, n):
                sums[0] += floored_square(a[j], x[place(at, j)])
            u[i] = (sums[0] + sums[1]) + (sums[2] + sums[3])
        elif factor != 0:
            for j in range(0, whole, 4):
                fetch(a, at, j + block.reach)
                for k in range(4):
                    sums[k] = floored_square(a[j + k], factor)
                for k in range(4):
                    out[place(at, j + k)] += sums[k]
            for j in range(whole, n):
                out[place(at, j)] += floored_square(a[j], factor)


cdef inline double run(
    const Storage* block, const Pass* job, const entry* values, const column* indices, scalar* x
) noexcept nogil:
    if job.lanes:
        lane_rows(block, job, values, indices, x)
    elif job.kind == SQUARE:
        square_rows(block, job, values, indices)
    elif job.kind == ASCEND:
        return ascend_rows(block, job, values, indices, x - block.first)
    elif job.kind == SWEEP:
        return sweep_rows(block, job, values, indices, x - block.first)
    else:
        return multiply_rows(block, job, values, indices, x - block.first)
    return 0


cdef double run_indexed(
    const Storage* block, const Pass* job, const entry* values, int width, scalar* x
) noexcept nogil:
    if scalar is complex128 or entry is float or entry is double:
        if width == 0:
            return run(block, job, values, <const int8_t*>values, x)
        if width == 2:
            return run(block, job, values, <const uint16_t*>block.indices, x)
        if width == 4:
            return run(block, job, values, <const int32_t*>block.indices, x)
        return run(block, job, values, <const int64_t*>block.indices, x)
    else:
        return 0
