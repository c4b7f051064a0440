# Products and triangular solves with dense matrices, real or complex, which are stored by columns.
# SciPy's BLAS does them in double precision. It is loaded by the first factor, not with the kernel.

from cpython.pycapsule cimport PyCapsule_GetName, PyCapsule_GetPointer

cdef enum:
    PANEL = 384  # columns in one call of BLAS, which cannot be interrupted
    PANEL_DD = 32  # columns in double-double that stay in the cache

ctypedef void (*Gemm)(
    char*, char*, int*, int*, int*, double*, double*, int*, double*, int*, double*, double*, int*
) noexcept nogil
ctypedef void (*Hemm)(
    char*, char*, int*, int*, double*, double*, int*, double*, int*, double*, double*, int*
) noexcept nogil
ctypedef void (*Herk)(
    char*, char*, int*, int*, double*, double*, int*, double*, double*, int*
) noexcept nogil
ctypedef void (*Trsm)(
    char*, char*, char*, char*, int*, int*, double*, double*, int*, double*, int*
) noexcept nogil

cdef double[2] PLUS = [1, 0], MINUS = [-1, 0]  # as real or as complex numbers


cdef void* routine(name) except NULL:
    from scipy.linalg import cython_blas

    # Cython's table of exports. LowLevelCallable reads the same, but takes 0.1 s to import cffi.
    capsule = cython_blas.__pyx_capi__[name]
    return PyCapsule_GetPointer(capsule, PyCapsule_GetName(capsule))


cdef struct Dense:  # a view of a matrix
    double* data
    int parts, height  # the doubles in an entry, and the entries from one column to the next
    Py_ssize_t low  # the offset of the low terms, in double-double


cdef inline Dense corner(Dense a, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    return Dense(a.data + a.parts * (i + j * a.height), a.parts, a.height, a.low)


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


cdef void subtract_column_dd(Dense c, Dense a, Py_ssize_t m, Py_ssize_t k) noexcept nogil:
    # c[:m, 0] -= a[:m, :k] conj(a[0, :k]), in double-double.
    cdef double* high = c.data
    cdef double* low = c.data + c.low
    cdef const double* x
    cdef double y, y_low
    cdef Py_ssize_t i, p
    for p in range(k):
        x = corner(a, 0, p).data
        y, y_low = -x[0], -x[a.low]
        for i in range(a.parts * m):
            add_product_dd(high + i, low + i, x[i], x[a.low + i], y, y_low)
        if a.parts == 2:
            y, y_low = x[1], x[a.low + 1]
            for i in range(0, 2 * m, 2):
                add_product_dd(high + i, low + i, x[i + 1], x[a.low + i + 1], -y, -y_low)
                add_product_dd(high + i + 1, low + i + 1, x[i], x[a.low + i], y, y_low)
    for i in range(a.parts * m):
        normalise(high + i, low + i)


@cython.final
cdef class Blas:
    """The dense operations of one long call, which calls any `pause` now and then.

    A number has 1 or 2 `parts` (real or complex), and 1 or 2 `terms` (double or double-double).
    """

    cdef int parts, terms
    cdef Gemm gemm
    cdef Hemm hemm
    cdef Herk herk
    cdef Trsm trsm
    cdef double work
    cdef object pause

    def __init__(self, int parts, int terms, pause):
        self.parts, self.terms, self.pause = parts, terms, pause
        self.gemm = <Gemm>routine("dgemm" if parts == 1 else "zgemm")
        self.hemm = <Hemm>routine("dsymm" if parts == 1 else "zhemm")
        self.herk = <Herk>routine("dsyrk" if parts == 1 else "zherk")
        self.trsm = <Trsm>routine("dtrsm" if parts == 1 else "ztrsm")

    cdef inline int count(self, double work) except -1:
        self.work += work
        if self.work > BETWEEN_PAUSES and self.pause is not None:
            self.work = 0
            self.pause()
        return 0

    cdef inline Dense view(self, double* data, Py_ssize_t m, Py_ssize_t n) noexcept:
        return Dense(data, self.parts, m, self.parts * m * n)

    cdef inline void subtract_product(
        self, char* forms, Dense c, Dense a, Dense b, int m, int n, int k
    ) noexcept:
        # c -= a b, where the two letters of `forms` say whether a and b are N, T or C, as in BLAS.
        if m and n and k:
            self.gemm(
                forms, forms + 1, &m, &n, &k, MINUS, a.data, &a.height, b.data, &b.height, PLUS,
                c.data, &c.height
            )

    cdef inline void divide(
        self, char* side, char* form, Dense x, Dense lower, int m, int n
    ) noexcept:
        # Multiplies x from the `side` L or R by the inverse of a triangle, in the `form` N, T or C.
        self.trsm(side, "L", form, "N", &m, &n, PLUS, lower.data, &lower.height, x.data, &x.height)

    cdef inline int subtract_square(
        self, Dense c, Dense a, Py_ssize_t m, Py_ssize_t n, Py_ssize_t k
    ) except -1:
        # c[:m, :n] -= a[:m, :k] a[:n, :k]^H, on and below the diagonal.
        cdef Py_ssize_t j, p
        if self.terms == 2 or (k > 2 and n > 2 and m * k > 48):
            return self.subtract_panels(c, a, m, n, k)
        for j in range(n):  # too little to repay a call of BLAS
            for p in range(k):
                subtract_multiple(
                    corner(c, j, j).data, corner(a, j, p).data, corner(a, j, p).data, -1, m - j,
                    self.parts
                )
        return 0

    cdef int subtract_panels(
        self, Dense c, Dense a, Py_ssize_t m, Py_ssize_t n, Py_ssize_t k
    ) except -1:
        cdef Py_ssize_t j, p = 0
        cdef int width, depth
        cdef Dense top
        while p < k:
            depth, j = min(k - p, PANEL if self.terms == 1 else PANEL_DD), 0
            while j < n:
                width, top = min(n - j, PANEL if self.terms == 1 else 1), corner(a, j, p)
                if self.terms == 2:
                    subtract_column_dd(corner(c, j, j), top, m - j, depth)
                else:
                    self.herk(
                        "L", "N", &width, &depth, MINUS, top.data, &a.height, PLUS,
                        corner(c, j, j).data, &c.height
                    )
                    self.subtract_product(
                        "NC", corner(c, j + width, j), corner(top, width, 0), top, m - j - width,
                        width, depth
                    )
                self.count((m - j) * width * depth * self.parts * self.parts * self.terms**3)
                j += width
            p += depth
        return 0


def subtract_gram(front, rows, pause):
    """``front -= R^H R``, for rows R with as many terms as the front."""
    rows = rows.conj()
    cdef Blas blas = Blas(front.itemsize // 8, len(front), pause)
    cdef Py_ssize_t n = front.shape[1], k = rows.shape[1]
    cdef double* data = <double*>span(rows, False, 8 * blas.parts * blas.terms * n * k).data
    cdef Dense to = blas.view(<double*>span(front, True).data, n, n)
    blas.subtract_square(to, blas.view(data, n, k), n, n, k)
