"""Sparse systems with a structure, and solving them on real ranks with each feature."""

import numpy as np
import scipy.sparse as sp
from paper import distance, draw, share

from dkz_mpi import Solver

N = 420
FEATURES = ["plain", "weights", "damp", "penalty", "complex b", "single", "x0", "leaves", "many"]


def local_rows(rng, m, width, period=N):
    """Each row has three of ``width`` neighbouring unknowns, within one ``period`` of them."""
    first = np.arange(m) * N // m
    near = (first[:, None] + rng.integers(0, width, (m, 3))) % period + (first - first % period)[
        :, None
    ]
    near = np.where(near < first[:, None], first[:, None], near) if period == N else near
    A = sp.csr_array((rng.standard_normal(3 * m), near.ravel(), 3 * np.arange(m + 1)), (m, N))
    A.sum_duplicates()
    return A @ sp.diags_array(10 ** rng.uniform(-2, 2, N))


def solved(world, rng, A, feature, cuts=None, **options):
    """The result, and the error with unit columns.

    The feature "awkward" asks for a reference that needs no good condition.
    """
    single = "c8" if np.iscomplexobj(A) else "f4"
    A, m = sp.csr_array(A, dtype=single if feature == "single" else None), A.shape[0]
    b = draw(rng, (m, 3) if feature == "many" else m, feature == "complex b")
    weights = rng.uniform(0.2, 3, m) * (rng.random(m) > 0.05) if feature == "weights" else None
    x0 = rng.standard_normal(N) if feature in ("x0", "damp") else None
    damp, L = 0.3 * (feature in ("damp", "penalty")), sp.eye_array(N, format="csr")
    mine, setup = share(world, m, cuts), {"nodes": 3 * world.size} if feature == "leaves" else {}
    if feature == "penalty":
        L = L[1:] - L[:-1]
        setup["penalty"] = L[share(world, N - 1)]
    if weights is not None:
        setup["row_weights"] = weights[mine]
    solver = Solver(A[mine], comm=world, **setup, **options)
    result = solver.solve(b[mine], damp=damp, x0=x0)

    roots = np.ones(m) if weights is None else np.sqrt(weights)
    whole = sp.vstack([sp.diags_array(roots) @ A, damp * L], "csr")
    rhs = (roots * (b if x0 is None else b - A @ x0).T).T
    rhs = np.concatenate([rhs, np.zeros((L.shape[0], *b.shape[1:]))])
    lengths, x = sp.linalg.norm(whole, axis=0), None
    if world.rank == 0 and feature in FEATURES:
        gram = (whole.conj().T @ whole).toarray() + np.diag(lengths == 0)
        x = np.linalg.solve(gram, whole.conj().T @ rhs) + (0 if x0 is None else x0)
    elif world.rank == 0:
        x = np.linalg.lstsq(whole.toarray(), rhs, rcond=1e-13)[0]
    assert result.status.answered
    error = distance(lengths * result.x.T, lengths * world.bcast(x).T)
    return result, error


def links(one, other, n, weights=1.0):
    """A row for each measured difference between two of n sensors."""
    rows, weights = np.tile(np.arange(len(one)), 2), weights * np.ones(len(one))
    return sp.csr_array((np.r_[weights, -weights], (rows, np.r_[one, other])), (len(one), n))


def grid(*shape):
    """The differences along each axis, stacked. No sensor is fixed."""
    numbers = np.arange(np.prod(shape)).reshape(shape)
    ends = [
        np.concatenate([np.delete(numbers, end, axis).ravel() for axis in range(len(shape))])
        for end in (0, -1)
    ]
    return links(*ends, numbers.size)


def second_differences(n):
    return sp.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(n - 2, n), format="csr")


def on_ranks(world, A, b, penalty=None, row_weights=None, setup=(), **goal):
    """Solve, with each rank taking an even share of all rows."""
    mine, setup = share(world, A.shape[0]), dict(setup)
    if penalty is not None:
        setup["penalty"] = penalty[share(world, penalty.shape[0])]
    if row_weights is not None:
        setup["row_weights"] = row_weights[mine]
    return Solver(A[mine], comm=world, **setup).solve(b[mine], **goal)
