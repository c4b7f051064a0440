# The types that the passes are compiled for, and what describes a pass. Entries keep their own
# type in memory; vectors and all arithmetic are in double precision.

cimport cython
from libc.math cimport INFINITY, fabs, fma, sqrt
from libc.stdint cimport int8_t, int32_t, int64_t
from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

cdef enum:
    BETWEEN_PAUSES = 200_000_000  # multiplications in a long call, which take about 10 ms

ctypedef float complex complex64
ctypedef double complex complex128

ctypedef fused real:
    float
    double

ctypedef fused other_real:
    float
    double

ctypedef fused entry:
    float
    double
    complex64
    complex128

ctypedef fused scalar:
    double
    complex128

ctypedef fused column:
    int8_t  # stands for dense rows, which have no column numbers
    uint16_t
    int32_t
    int64_t


cdef struct Storage:
    Py_ssize_t rows, columns, first
    Py_ssize_t lead, reach  # how far to fetch ahead: in rows if reordered, else in entries
    const void* values
    const void* indices
    const int64_t* starts

cdef enum Kind:
    SWEEP, MULTIPLY, SQUARE, ASCEND

cdef struct Pass:
    Kind kind
    bint backward, rooted
    Py_ssize_t start, stop  # of the rows, or of their places in the order
    void* x
    void* out
    const double* weights  # or their roots
    const int64_t* order
    const void* rhs
    void* u
    double alpha, beta, gamma, square
    const double* metric  # these four are for an ascent
    const double* row_squares
    double length, limit
