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


cdef inline void row_dot(
    const entry* a, const column* at, Py_ssize_t n, Py_ssize_t ahead, const scalar* x,
    scalar* dots, int lanes
) noexcept nogil:
    # dots += a x, for an x with so many `lanes`. It fetches the entries from `ahead` on. The partial
    # sums are independent, since the compiler may not reorder a sum to vectorise it.
    cdef scalar sums[2 * LANES]
    cdef int k, partials = 2 if lanes > 1 else 4
    cdef Py_ssize_t j = 0
    if column is int8_t and scalar is double and (entry is float or entry is double):
        if lanes == 1:
            dots[0] += real_dot(a, x, n, ahead)
            return
    if n >= max(partials, 8):
        for k in range(partials * lanes):
            sums[k] = 0
        while j + partials <= n:
            fetch(a, at, ahead + j)
            for k in range(partials):
                add_entry(sums + k * lanes, a[j + k], x + lanes * place(at, j + k), lanes)
            j += partials
        for k in range(partials):
            add_entry(dots, <double>1, sums + k * lanes, lanes)
    fetch(a, at, ahead + j)
    for j in range(j, n):
        add_entry(dots, a[j], x + lanes * place(at, j), lanes)


cdef inline void add_entry(scalar* sums, entry a, const scalar* x, int lanes) noexcept nogil:
    # sums += a x. Lanes go by vector instructions, as re(a) x + im(a) i x.
    cdef const double* doubles = <const double*>x
    cdef double* to = <double*>sums
    cdef double turned[2 * LANES]
    cdef vec product
    cdef int k
    if lanes == 1:
        sums[0] = sums[0] + times(a, x[0])
        return
    if entry is complex64 or entry is complex128:
        for k in range(2 * LANES):
            turned[k] = doubles[k ^ 1] * (a.imag if k & 1 else -a.imag)
    for k in range(LANES * <int>sizeof(scalar) // 8 // WIDTH):
        if entry is float or entry is double:
            product = <double>a * load(doubles + k * WIDTH, 8)
        else:
            product = <double>a.real * load(doubles + k * WIDTH, 8) + load(turned + k * WIDTH, 8)
        store(to + k * WIDTH, load(to + k * WIDTH, 8) + product)


cdef inline void row_add(
    const entry* a, const column* at, Py_ssize_t n, Py_ssize_t ahead, const scalar* c, scalar* x,
    int lanes
) noexcept nogil:
    # x += conj(a) c, for an x with so many `lanes`.
    cdef Py_ssize_t j = 0
    cdef int k
    if column is int8_t and scalar is double and (entry is float or entry is double):
        if lanes == 1:
            add_real(x, c[0], a, n, ahead)
            return
    while column is not int8_t and j + 4 <= n:
        for k in range(4):
            add_entry(x + lanes * place(at, j + k), conjugate(a[j + k]), c, lanes)
        j += 4
    for j in range(j, n):
        add_entry(x + lanes * place(at, j), conjugate(a[j]), c, lanes)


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
