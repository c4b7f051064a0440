# reference.Kernel, compiled: it checks the sizes of the arrays, and picks a pass by their types.

include "simd.pxi"
include "types.pxi"
include "vectors.pxi"
include "row.pxi"
include "dense.pxi"
include "lanes.pxi"
include "ascent.pxi"
include "passes.pxi"
include "survey.pxi"
include "double_double.pxi"
include "gram.pxi"
include "gauss_seidel.pxi"
include "cholesky/products.pxi"
include "cholesky/pattern.pxi"
include "cholesky/fronts.pxi"
include "cholesky/solves.pxi"


cdef class Kernel:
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
        self.block.mostly_short = is_mostly_short(&self.block)

    def row_norms(self, out):
        cdef double* norms = <double*>span(out, True, 8 * self.block.rows).data
        cdef int parts = 2 if self.is_complex else 1
        if self.entry_size == 4 * parts:
            row_norms(&self.block, <const float*>self.block.values, parts, norms)
        else:
            row_norms(&self.block, <const double*>self.block.values, parts, norms)

    def mark_columns(self, out):
        cdef uint8_t* seen = <uint8_t*>span(out, True, self.block.columns).data
        if self.width == 4:
            return mark_columns(&self.block, <const int32_t*>self.block.indices, seen)
        return mark_columns(&self.block, <const int64_t*>self.block.indices, seen)

    def sweep(self, x, rhs, weights, bint rooted, order, bint backward, u=None, part=None):
        cdef Pass job = self.prepare(SWEEP, x, rhs, u, part)
        job.rooted, job.backward = rooted, backward
        job.weights = <double*>span(weights, False, 8 * self.block.rows).data
        job.order = <int64_t*>span(order, False, 8 * self.block.rows).data
        return self.dispatch(&job, x.itemsize)

    def ascend(
        self, x, metric, double length, double limit, rhs, duals, squares, scales, order,
        bint backward
    ):
        cdef Pass job = self.prepare(ASCEND, x, rhs, duals, None)
        job.t, job.c, job.backward = length, limit, backward
        job.out = span(metric, False, 8 * self.block.columns).data
        job.weights = <double*>span(squares, False, 8 * self.block.rows).data
        job.scales = <double*>span(scales, False, 8 * self.block.rows).data
        job.order = <int64_t*>span(order, False, 8 * self.block.rows).data
        return self.dispatch(&job, x.itemsize)

    def accumulate(self, u, x, weights):
        cdef Pass job = self.prepare(ACCUMULATE, x, None, u, None)
        job.t, job.c, job.f, job.out = 1, 0, 1, job.x
        job.weights = <double*>span(weights, False, 8 * self.block.rows).data
        self.dispatch(&job, x.itemsize)

    def multiply(self, u, double t, x, double c, rhs, double f, out, scales=None, part=None):
        cdef Pass job = self.prepare(MULTIPLY, x, rhs, u, part)
        job.t, job.c, job.f = t, c, f
        job.out = span(out, True, x.itemsize * self.block.columns).data
        job.scales = <double*>span(scales, False, 8 * self.block.rows).data
        return self.dispatch(&job, x.itemsize)

    def sweep_lanes(self, x, rhs, weights, bint rooted, order, bint backward, u, part=None):
        cdef Pass job = self.prepare(SWEEP, x, None, None, part, LANES)
        cdef Lanes lanes
        ones = [1] * len(rhs)
        self.set_lanes(&lanes, x.itemsize, u, [-1] * len(rhs), ones, rhs, ones)
        job.lanes, job.rooted, job.backward = &lanes, rooted, backward
        job.weights = <double*>span(weights, False, 8 * self.block.rows).data
        job.order = <int64_t*>span(order, False, 8 * self.block.rows).data
        self.dispatch(&job, x.itemsize)
        return [lanes.squares[lane] for lane in range(lanes.count)]

    def multiply_lanes(self, u, t, x, c, rhs, f, out, scales=None):
        cdef Pass job = self.prepare(MULTIPLY, x, None, None, None, LANES)
        cdef Lanes lanes
        self.set_lanes(&lanes, x.itemsize, u, t, c, rhs, f)
        job.lanes, job.backward = &lanes, False
        job.out = span(out, True, LANES * x.itemsize * self.block.columns).data
        job.scales = <double*>span(scales, False, 8 * self.block.rows).data
        self.dispatch(&job, x.itemsize)
        return [lanes.squares[lane] for lane in range(lanes.count)]

    cdef void set_lanes(self, Lanes* lanes, Py_ssize_t size, u, t, c, rhs, f) except *:
        cdef int lane, k, parts = size // 8
        cdef Py_ssize_t length = size * self.block.rows
        lanes.count = len(u)
        if lanes.count > LANES:
            raise ValueError(f"at most {LANES} right-hand sides go side by side")
        for lane in range(LANES):
            used = lane < lanes.count
            lanes.c[lane], lanes.squares[lane] = c[lane] if used else 0, 0
            b = rhs[lane] if lanes.c[lane] else None
            lanes.rhs[lane] = <double*>span(b, False, length).data
            lanes.u[lane] = <double*>span(u[lane] if used else None, True, length).data
            for k in range(parts * lane, parts * lane + parts):
                lanes.t[k], lanes.f[k] = t[lane] if used else 0, f[lane] if used else 0

    def row_squares(self, u, x):
        cdef Pass job = self.prepare(SQUARE, x, None, u, None)
        self.dispatch(&job, 16 if self.is_complex else 8)

    def column_squares(self, out, double f, scales):
        cdef Pass job = self.prepare(SQUARE, out, None, None, None)
        job.f, job.out = f, job.x
        job.scales = <double*>span(scales, False, 8 * self.block.rows).data
        self.dispatch(&job, 16 if self.is_complex else 8)

    cdef Pass prepare(self, Kind kind, x, rhs, u, part, int width=1) except *:
        cdef Pass job
        cdef Py_ssize_t rows = self.block.rows, size = x.itemsize
        job.kind, job.scales, job.order, job.t, job.c, job.f = kind, NULL, NULL, 1, 1, 1
        job.lanes = NULL
        job.start, job.stop = (0, rows) if part is None else (part.start, part.stop)
        if not 0 <= job.start <= job.stop <= rows:
            raise ValueError(f"{part} is no part of {rows} rows")
        job.x = span(x, kind != MULTIPLY, width * size * self.block.columns).data
        job.rhs = span(rhs, False, size * rows).data
        job.u = span(u, True, size * rows).data
        return job

    cdef double dispatch(self, const Pass* job, Py_ssize_t size) except? -1:
        cdef const Storage* block = &self.block
        cdef const void* a = block.values
        cdef double* real_x = <double*>job.x
        cdef complex128* x = <complex128*>job.x
        if size != 16 and (size != 8 or self.is_complex):
            raise TypeError("vectors are float64, or complex128 beside complex rows")
        if size == 8 and self.entry_size == 4:
            return run_indexed(block, job, <const float*>a, self.width, real_x)
        if size == 8:
            return run_indexed(block, job, <const double*>a, self.width, real_x)
        if self.entry_size == 4:
            return run_indexed(block, job, <const float*>a, self.width, x)
        if self.entry_size == 16:
            return run_indexed(block, job, <const complex128*>a, self.width, x)
        if self.is_complex:
            return run_indexed(block, job, <const complex64*>a, self.width, x)
        return run_indexed(block, job, <const double*>a, self.width, x)
