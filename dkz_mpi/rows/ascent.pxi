# Dual coordinate ascent, with one dual unknown a row. ascent.py says what it is for.

cdef inline void ascend_row(
    Pass* job, Py_ssize_t i, const entry* a, const column* at, Py_ssize_t n, scalar r, scalar* x
) noexcept nogil:
    # For the row a, with the residual r and the weight w. With q = length |a|^2 in the metric,
    #     v = dual + r / q,    dual = clip(v) + q w / (1 + q w) (v - clip(v))
    # where clip cuts the modulus to the limit. Then x += length metric conj(a) times the change.
    cdef scalar* duals = <scalar*>job.u
    cdef double q = job.length * job.row_squares[i]
    cdef double stiffness = q * job.weights[i] * job.weights[i] if job.weights else q
    cdef Py_ssize_t j, k
    if q == 0:
        return
    cdef scalar v = duals[i] + times(1 / q, r), dual = v
    if scalar is double:
        dual = min(max(v, -job.limit), job.limit)
    elif square_of(v) > job.limit * job.limit:
        dual = times(job.limit / sqrt(square_of(v)), v)
    if stiffness != 0:
        dual = dual + times(stiffness / (1 + stiffness), v - dual)
    cdef scalar change = dual - duals[i]
    duals[i] = dual
    job.square += q * square_of(change)
    for j in range(n):
        k = place(at, j)
        x[k] = x[k] + times(job.length * job.metric[k], times(conjugate(a[j]), change))
