# The dot product with one row, and adding a multiple of it, for each type of entry and index.


cdef inline scalar times(entry a, scalar x) noexcept nogil:
    cdef scalar product = x
    if scalar is double:
        if entry is float or entry is double:
            product = a * x
    elif entry is float or entry is double:
        product.real = a * x.real
        product.imag = a * x.imag
    else:
        product.real = a.real * x.real - a.imag * x.imag
        product.imag = a.real * x.imag + a.imag * x.real
    return product


cdef inline entry conjugate(entry a) noexcept nogil:
    if entry is float or entry is double:
        return a
    else:
        return a.conjugate()


cdef inline Py_ssize_t place(const column* at, Py_ssize_t j) noexcept nogil:
    if column is int8_t:
        return j
    else:
        return at[j]


cdef inline void fetch(const entry* a, const column* at, Py_ssize_t j) noexcept nogil:
    # Only a hint, which cannot fault, so j may lie beyond the block.
    prefetch(a + j)
    if column is not int8_t:
        prefetch(at + j)


cdef inline scalar row_dot(
    const entry* a, const column* at, Py_ssize_t n, Py_ssize_t ahead, const scalar* x
) noexcept nogil:
    # a x. It fetches the entries from `ahead` on. The partial sums are independent, since the
    # compiler may not reorder a sum to vectorise it.
    cdef scalar sums[4]
    cdef scalar total = 0
    cdef Py_ssize_t k, j = 0
    if column is int8_t and scalar is double and (entry is float or entry is double):
        return real_dot(a, x, n, ahead)
    if n >= 8:
        sums[0] = sums[1] = sums[2] = sums[3] = 0
        while j + 4 <= n:
            fetch(a, at, ahead + j)
            for k in range(4):
                sums[k] = sums[k] + times(a[j + k], x[place(at, j + k)])
            j += 4
        total = sums[0] + sums[1] + sums[2] + sums[3]
    fetch(a, at, ahead + j)
    for j in range(j, n):
        total = total + times(a[j], x[place(at, j)])
    return total


cdef inline void row_add(
    const entry* a, const column* at, Py_ssize_t n, Py_ssize_t ahead, scalar c, scalar* x
) noexcept nogil:
    # x += conj(a) c
    cdef Py_ssize_t j
    if column is int8_t and scalar is double and (entry is float or entry is double):
        add_real(x, c, a, n, ahead)
        return
    for j in range(n):
        x[place(at, j)] += times(conjugate(a[j]), c)


cdef inline double real_product(scalar x, scalar y) noexcept nogil:
    if scalar is double:
        return x * y
    else:
        return x.real * y.real + x.imag * y.imag


cdef inline double square_of(scalar x) noexcept nogil:
    return real_product(x, x)


cdef inline double floored_square(entry a, double factor) noexcept nogil:
    # |factor a|^2, but never 0 unless a is.
    cdef double square
    if entry is float or entry is double:
        square = square_of(factor * a)
    else:
        square = square_of(factor * a.real) + square_of(factor * a.imag)
    return square + (1e-300 if a != 0 else 0)
