# The compiled kernel. `Kernel` checks the sizes of the arrays, and picks a pass by their types.

include "simd.pxi"
include "types.pxi"
include "vectors.pxi"
include "row.pxi"
include "ascent.pxi"
include "survey.pxi"
include "passes.pxi"
include "double_double.pxi"
include "gram.pxi"
include "gauss_seidel.pxi"
include "cholesky/products.pxi"
include "cholesky/pattern.pxi"
include "cholesky/fronts.pxi"
include "cholesky/solves.pxi"


cdef class Kernel:
    """Dense rows (``indices`` and ``starts`` are None), or CSR rows whose columns ascend.

    Vectors have ``columns`` entries, the first of which belongs to column number ``first``.
    """

    cdef Storage block
    cdef object arrays
    cdef int entry_size, width
    cdef bint is_complex

    def __init__(self, values, indices, starts, Py_ssize_t columns, Py_ssize_t first):
        self.arrays = values, indices, starts
        self.entry_size = values.itemsize
        self.is_complex = values.dtype.kind == "c"
        self.width = 0 if indices is None else indices.itemsize
        self.block.rows = len(values) if starts is None else len(starts) - 1
        self.block.columns = columns
        self.block.first = first
        cdef Py_ssize_t length = max(1, values.size // max(1, self.block.rows))
        self.block.lead = 1 + 256 // length
        self.block.reach = (1 + 1024 // length) * length
        self.block.values = span(values, False).data
        self.block.indices = span(indices, False).data
        self.block.starts = <int64_t*>span(starts, False).data

    def row_norms(self, out):
        """The norm of each row, whatever its scale. It is not finite if an entry is not."""
        cdef double* norms = <double*>span(out, True, 8 * self.block.rows).data
        cdef int parts = 2 if self.is_complex else 1
        if self.entry_size == 4 * parts:
            row_norms(&self.block, <const float*>self.block.values, parts, norms)
        else:
            row_norms(&self.block, <const double*>self.block.values, parts, norms)

    def mark_columns(self, out):
        """Flag the columns of CSR rows. Returns whether they rise, and are all in range."""
        cdef uint8_t* seen = <uint8_t*>span(out, True, self.block.columns).data
        if self.width == 4:
            return mark_columns(&self.block, <const int32_t*>self.block.indices, seen)
        return mark_columns(&self.block, <const int64_t*>self.block.indices, seen)

    def sweep(self, x, b, weights, bint rooted, order, bint backward, part=None, residuals=None):
        """Apply each row's Kaczmarz update to x in turn, for the places ``part`` in the order.

        No b means zeros. ``weights`` has omega over |a|^2, or if ``rooted`` its root. Returns the
        sum of the weights times the squares of the ``residuals`` that the rows meet.
        """
        cdef Pass job = self.prepare(SWEEP, x, x, weights, order, part)
        job.rooted, job.backward = rooted, backward
        return self.dispatch(&job, x.itemsize, (residuals, -1, b, 1, 1))

    def multiply(self, update, x, out, roots=None, part=None):
        """Make the `RowUpdate` for the rows ``part``. Returns its squared weighted norm."""
        cdef Pass job = self.prepare(MULTIPLY, x, out, roots, None, part)
        if not update.alpha:
            job.x = NULL
        return self.dispatch(&job, x.itemsize, update)

    def ascend(self, x, metric, length, limit, b, duals, squares, roots, order, bint backward):
        """`ascend_row` for each row, given their ``squares`` in the ``metric``.

        Returns the sum of ``length * square * |change|^2``.
        """
        cdef Pass job = self.prepare(ASCEND, x, x, roots, order, None)
        job.length, job.limit, job.backward = length, limit, backward
        job.metric = <double*>span(metric, False, 8 * self.block.columns).data - self.block.first
        job.row_squares = <double*>span(squares, False, 8 * self.block.rows).data
        return self.dispatch(&job, x.itemsize, (duals, -1, b, 1, 1))

    def row_squares(self, u, x):
        """``u[i] = |row * x|^2``, where a nonzero entry of A counts for at least 1e-300."""
        cdef Pass job = self.prepare(SQUARE, x, None, None, None, None)
        self.dispatch(&job, 8, (u, 0, None, 0, 0))

    def column_squares(self, out, double factor, roots):
        """Add the squared norms of the weighted columns of ``factor * A``, floored likewise."""
        cdef Pass job = self.prepare(SQUARE, out, out, roots, None, None)
        self.dispatch(&job, 8, (None, 0, None, 0, factor))

    cdef Pass prepare(self, Kind kind, x, out, weights, order, part) except *:
        cdef Pass job
        cdef Py_ssize_t rows = self.block.rows
        memset(&job, 0, sizeof(Pass))
        job.kind = kind
        job.start, job.stop = (0, rows) if part is None else (part.start, part.stop)
        if not 0 <= job.start <= job.stop <= rows:
            raise ValueError(f"{part} is no part of {rows} rows")
        job.x = span(x, False, x.itemsize * self.block.columns).data
        job.out = span(out, True, x.itemsize * self.block.columns).data
        job.weights = <double*>span(weights, False, 8 * rows).data
        job.order = <int64_t*>span(order, False, 8 * rows).data
        return job

    cdef double dispatch(self, Pass* job, Py_ssize_t size, update) except *:
        cdef const void* a = self.block.values
        if size != 16 and (size != 8 or (self.is_complex and job.kind != SQUARE)):
            raise TypeError("vectors are float64, or complex128 beside complex rows")
        u, job.alpha, b, job.beta, job.gamma = update
        job.u = span(u, True, size * self.block.rows).data
        job.rhs = span(b if job.beta else None, False, size * self.block.rows).data
        if self.is_complex and self.entry_size == 8:
            run_indexed(&self.block, job, <const complex64*>a, self.width, <complex128*>job.x)
        elif self.is_complex:
            run_indexed(&self.block, job, <const complex128*>a, self.width, <complex128*>job.x)
        elif size == 16 and self.entry_size == 4:
            run_indexed(&self.block, job, <const float*>a, self.width, <complex128*>job.x)
        elif size == 16:
            run_indexed(&self.block, job, <const double*>a, self.width, <complex128*>job.x)
        elif self.entry_size == 4:
            run_indexed(&self.block, job, <const float*>a, self.width, <double*>job.x)
        else:
            run_indexed(&self.block, job, <const double*>a, self.width, <double*>job.x)
        return job.square
