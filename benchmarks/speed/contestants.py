"""Time one solver on one stored system: ``contestants.py SOLVER TUNING FILE RTOL RUNS``.

This runs under the system's Python too, so at the top it imports only what that has. Each solver
gets its rows in memory, in its own format, before the clock starts. Its tuning is on the clock.
"""

from __future__ import annotations

import json
import sys
from collections.abc import Callable
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, lsqr, splu

Run = Callable[[], tuple[Any, int]]
"""Set up and solve. Returns x, or this rank's part of it, and the iterations."""
MOST = 200_000  # iterations


class Task(NamedTuple):
    """This rank's rows. ``tuning`` is such as plain, rows or columns."""

    A: Any
    b: Any
    damp: float
    is_consistent: bool
    rtol: float
    tuning: str
    comm: Any
    is_bounded: bool = False


def _inverse_lengths(A: Any, axis: int, damp: float = 0.0) -> Any:
    if isinstance(A, np.ndarray):
        squares = np.einsum("ij,ij->" + "ji"[axis], A, A.conj()).real
    else:
        squared = scipy.sparse.csr_matrix((abs(A.data) ** 2, A.indices, A.indptr), A.shape)
        squares = squared @ np.ones(A.shape[1]) if axis else np.ones(A.shape[0]) @ squared
    lengths = np.sqrt(squares + damp**2)
    return 1 / np.where(lengths, lengths, 1)


def ours(task: Task) -> Run:
    from dkz_mpi import solve

    options = {"damp": task.damp, "rtol": task.rtol, "comm": task.comm}
    options |= {"bounds": (0, None)} if task.is_bounded else {}
    options |= {"check": False} if task.tuning == "unchecked" else {}
    options |= {"standard_errors": True} if task.tuning == "errors" else {}

    def run() -> tuple[Any, int]:
        result = solve(task.A, task.b, **options)
        return result.x, result.iterations

    return run


def scipy_lsqr(task: Task) -> Run:
    """Scales go on the vectors, which is quicker than making a scaled copy of A."""
    A, b, damp, is_consistent, rtol, tuning, *_ = task
    (m, n), adjoint = A.shape, A.conj().T if A.dtype.kind == "c" else A.T
    stop = {"atol": 0 if is_consistent else rtol, "btol": rtol, "conlim": 0, "iter_lim": MOST}

    def run() -> tuple[Any, int]:
        if tuning == "plain":
            return lsqr(
                LinearOperator(A.shape, A.dot, adjoint.dot, dtype=A.dtype), b, damp, **stop
            )[0:3:2]
        d = _inverse_lengths(A, 1 if tuning == "rows" else 0, damp)
        if tuning == "rows":
            shape, rhs, products = (
                (m, n),
                d * b,
                (lambda v: d * (A @ v), lambda u: adjoint @ (d * u)),
            )
        elif not damp:
            shape, rhs, products = (m, n), b, (lambda v: A @ (d * v), lambda u: d * (adjoint @ u))
        else:
            shape, rhs = (m + n, n), np.r_[b, np.zeros(n)]
            products = (
                lambda v: np.concatenate([A @ (d * v), damp * d * v]),
                lambda u: d * (adjoint @ u[:m] + damp * u[m:]),
            )
        y, _, iterations, *_ = lsqr(LinearOperator(shape, *products, dtype=A.dtype), rhs, **stop)
        return y if tuning == "rows" else d * y, iterations

    return run


def lapack(task: Task) -> Run:
    return lambda: (scipy.linalg.lstsq(task.A, task.b, check_finite=False)[0], 0)


def dense_cholesky(task: Task) -> Run:
    """On the normal equations, which is several times as fast as QR where it is accurate enough."""

    def run() -> tuple[Any, int]:
        factor = scipy.linalg.cho_factor(task.A.T @ task.A, overwrite_a=True, check_finite=False)
        return scipy.linalg.cho_solve(factor, task.A.T @ task.b, check_finite=False), 0

    return run


def _sparse_normal_equations(task: Task) -> tuple[Any, Any]:
    A = scipy.sparse.csr_matrix(task.A)
    adjoint = (A.conj() if A.dtype.kind == "c" else A).T.tocsr()
    gram = adjoint @ A
    if task.damp:
        gram += task.damp**2 * scipy.sparse.eye(A.shape[1], format="csr")
    return gram, adjoint @ task.b


def superlu(task: Task) -> Run:
    """In its mode for symmetric matrices. The tuning ``narrow`` has no relaxed supernodes."""
    options = {"relax": 1, "panel_size": 4} if task.tuning == "narrow" else {}
    options |= {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}

    def run() -> tuple[Any, int]:
        gram, rhs = _sparse_normal_equations(task)
        by_columns = (gram.conj() if gram.dtype.kind == "c" else gram).T
        return splu(by_columns, "MMD_AT_PLUS_A", **options).solve(rhs), 0

    return run


def cholmod(task: Task) -> Run:
    """Through CVXOPT. Only the conversion to its matrix type is left off the clock."""
    import cvxopt.cholmod

    lower = scipy.sparse.tril(_sparse_normal_equations(task)[0], format="coo")
    given = cvxopt.spmatrix(lower.data, lower.row.tolist(), lower.col.tolist(), lower.shape)

    def run() -> tuple[Any, int]:
        x = cvxopt.matrix(_sparse_normal_equations(task)[1])
        cvxopt.cholmod.linsolve(given, x)
        return np.ravel(x), 0

    return run


def block_pivoting(task: Task) -> Run:
    """For x >= 0, on the Gram matrix (Júdice and Pires, 1994)."""

    def run() -> tuple[Any, int]:
        gram, rhs = task.A.T @ task.A, task.A.T @ task.b
        gram[np.diag_indices(len(gram))] += task.damp**2
        free, fewest, patience = rhs > 0, len(rhs) + 1, 3
        for count in range(1, MOST):
            x = np.zeros(len(rhs))
            factor = scipy.linalg.cho_factor(gram[np.ix_(free, free)], False, True, False)
            x[free] = scipy.linalg.cho_solve(factor, rhs[free], check_finite=False)
            wrong = np.flatnonzero(np.where(free, x, gram @ x - rhs) < 0)
            if not len(wrong):
                return x, count
            fewest, patience = (len(wrong), 3) if len(wrong) < fewest else (fewest, patience - 1)
            free[wrong if patience >= 0 else wrong[-1]] ^= True
        return x, MOST

    return run


def pyamg_cg(task: Task) -> Run:
    """On the normal equations of a network, with its first node fixed."""
    import pyamg

    makers = {
        "classical": pyamg.ruge_stuben_solver,
        "aggregation": pyamg.smoothed_aggregation_solver,
    }
    options = {"strength": ("classical", {"theta": 0.25})}
    if task.tuning == "aggregation":
        options["smooth"] = "jacobi", {"filter_entries": True, "weighting": "local"}

    def run() -> tuple[Any, int]:
        (gram, rhs), residuals = _sparse_normal_equations(task), list[float]()
        gram[0, 0] *= 2
        levels = makers[task.tuning](gram, **options)
        x = levels.solve(rhs, tol=task.rtol, accel="cg", maxiter=500, residuals=residuals)
        return x - x.mean(), len(residuals) - 1

    return run


def boomer_cg(task: Task) -> Run:
    """The same, by hypre. The tuning is its threshold of strength."""
    from petsc4py import PETSc

    A = scipy.sparse.csr_matrix(task.A)
    sizes = (A.shape[0], None), (None, A.shape[1])
    given = PETSc.Mat().createAIJ(sizes, csr=(A.indptr, A.indices, A.data))
    (x, b), rhs = given.createVecs(), given.createVecRight()
    b.array[:] = task.b
    settings = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4}
    settings |= {"strong_threshold": task.tuning, "relax_type_all": "l1scaled-SOR/Jacobi"}
    for name, value in settings.items():
        PETSc.Options()[f"pc_hypre_boomeramg_{name}"] = value

    def run() -> tuple[Any, int]:
        gram, solver = given.transposeMatMult(given), PETSc.KSP().create()
        diagonal = gram.getDiagonal()
        diagonal.array[:1] *= 1 + (task.comm.rank == 0)
        gram.setDiagonal(diagonal)
        given.multTranspose(b, rhs)
        solver.setOperators(gram)
        solver.setType("cg")
        solver.getPC().setType("hypre")
        solver.setTolerances(rtol=task.rtol, atol=0, max_it=500)
        solver.setFromOptions()
        solver.solve(rhs, x)
        return x.array - x.sum() / x.size, solver.getIterationNumber()

    return run


def pylops_cgls(task: Task) -> Run:
    import pylops
    import pylops_mpi
    from pylops_mpi.optimization.cls_basic import CGLS

    sizes = task.comm.allgather(task.b.shape)

    def run() -> tuple[Any, int]:
        A, b = task.A, task.b
        if task.tuning == "rows":
            d = _inverse_lengths(A, 1)
            A, b = scipy.sparse.diags(d) @ A, d * b
        y = pylops_mpi.DistributedArray(sum(size for (size,) in sizes), local_shapes=sizes)
        x = pylops_mpi.DistributedArray(A.shape[1], partition=pylops_mpi.Partition.BROADCAST)
        y[:], x[:] = b, 0
        # Its own loop has no test on the residual.
        solver = CGLS(pylops_mpi.MPIVStack([pylops.MatrixMult(A)]))
        x = solver.setup(y, x, niter=MOST, tol=0)
        while solver.cost[-1] > task.rtol * solver.cost[0]:
            x = solver.step(x)
        return x.local_array, solver.iiter

    return run


def _petsc(kind: str, task: Task) -> Run:
    from petsc4py import PETSc

    A, b, comm = scipy.sparse.csr_matrix(task.A), task.b, task.comm
    if task.damp:
        rows = np.array_split(np.arange(A.shape[1]), comm.size)[comm.rank]
        A = scipy.sparse.vstack([A, task.damp * scipy.sparse.eye(A.shape[1], format="csr")[rows]])
        A, b = A.tocsr(), np.r_[b, np.zeros(len(rows))]
    columns = (A.shape[0], None) if kind == "gmres" else (None, A.shape[1])
    given = PETSc.Mat().createAIJ(((A.shape[0], None), columns), csr=(A.indptr, A.indices, A.data))
    x, rhs = given.createVecs()
    if task.is_consistent:
        PETSc.Options()["ksp_convergence_test"] = "default"  # on the residual alone

    def run() -> tuple[Any, int]:
        matrix, solver, rhs.array[:] = given, PETSc.KSP().create(), b
        if task.tuning == "rows":
            matrix, scales = given.copy(), rhs.duplicate()
            scales.array[:] = _inverse_lengths(A, 1)
            matrix.diagonalScale(scales)
            rhs.pointwiseMult(rhs, scales)
        is_jacobi = task.tuning == "columns"
        solver.setOperators(matrix, PETSc.Mat().createNormal(matrix) if is_jacobi else None)
        solver.setType(kind)
        solver.getPC().setType("bjacobi" if kind == "gmres" else "jacobi" if is_jacobi else "none")
        solver.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        solver.setTolerances(rtol=task.rtol, atol=0, max_it=MOST)
        solver.setFromOptions()
        solver.solve(rhs, x)
        return x.array.copy(), solver.getIterationNumber()

    return run


SOLVERS: dict[str, Callable[[Task], Run]] = {
    "dkz_mpi": ours,
    "alone": lambda task: ours(task._replace(comm=None)),
    "scipy": scipy_lsqr,
    "lapack": lapack,
    "cholesky": dense_cholesky,
    "pyamg": pyamg_cg,
    "boomer": boomer_cg,
    "pivoting": block_pivoting,
    "splu": superlu,
    "cholmod": cholmod,
    "pylops": pylops_cgls,
    "petsc": lambda task: _petsc("lsqr", task),
    "gmres": lambda task: _petsc("gmres", task),
}


def my_rows(A: Any, comm: Any) -> slice:
    """Consecutive rows with this rank's share of the work."""
    work = np.arange(A.shape[0] + 1) * 6 + (0 if isinstance(A, np.ndarray) else A.indptr)
    cuts = work.searchsorted(work[-1] * np.arange(comm.size + 1) / comm.size)
    return slice(*cuts[comm.rank : comm.rank + 2])


def main(solver: str, tuning: str, path: str, rtol: str, runs: str) -> None:
    """Prints how far it is off: x from the file's reference, or without one the residual."""
    from mpi4py import MPI

    comm, stored = MPI.COMM_WORLD, dict(np.load(path))
    A, b, reference = stored.get("A"), stored["b"], stored.get("x")
    if A is None:
        parts = stored["data"], stored["indices"], stored["indptr"]
        A = scipy.sparse.csr_matrix(parts, tuple(stored["shape"]))
    mine, damp = my_rows(A, comm), float(stored.get("damp", 0))
    run = SOLVERS[solver](
        Task(
            A[mine],
            b[mine],
            damp,
            reference is None,
            float(rtol),
            tuning,
            comm,
            bool(stored.get("is_bounded")),
        )
    )
    seconds: list[float] = []
    while len(seconds) < int(runs) and sum(seconds) < 2:  # a long run needs fewer repeats
        comm.Barrier()
        began = perf_counter()
        x, iterations = run()
        seconds.append(comm.allreduce(perf_counter() - began, MPI.MAX))
    x = x if len(x) == A.shape[1] else np.concatenate(comm.allgather(x))
    found, wanted = (A @ x, b) if reference is None else (x, reference)
    if stored.get("is_singular"):
        found, wanted = A @ found, A @ wanted
    if comm.rank == 0:
        off = float(np.linalg.norm(found - wanted) / np.linalg.norm(wanted))
        print(json.dumps({"seconds": seconds, "iterations": int(iterations), "off": off}))


if __name__ == "__main__":
    main(*sys.argv[1:])
