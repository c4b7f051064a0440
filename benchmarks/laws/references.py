"""Independent answers to the problems of cases.py: dense formulas, and CVXPY."""

from __future__ import annotations

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse as sp
from cases import TOLERANCE, Problem
from scipy.sparse.linalg import splu

import dkz_mpi


def by_formula(problem: Problem) -> tuple[Any, Any]:
    """The shortest least-squares solution, and its standard errors."""
    A, b = problem.A.toarray() * problem.roots[:, None], (problem.b.T * problem.roots).T
    inverse = np.linalg.pinv(A, 1e-10)
    freedom = max(len(A) - round(np.einsum("ij,ji", inverse, A).real), 1)
    x = inverse @ b
    m, r, labels = len(A), b - A @ x, problem.clusters
    if labels is None and "errors" not in problem.options:
        return x, np.linalg.norm(inverse, axis=1) * np.linalg.norm(r) / np.sqrt(freedom)
    labels = np.arange(m) if labels is None else labels
    count, scores = labels.max() + 1, sp.csr_array((r, (labels, np.arange(m)))) @ inverse.T
    return x, np.linalg.norm(scores, axis=0) * np.sqrt(count / (count - 1) * (m - 1) / freedom)


def score(problem: Problem, damp: float) -> float:
    """That of generalised cross-validation, ``m |(I - H) b|^2 / trace(I - H)^2``.

    The trace is exact up to 3,000 rows. Beyond, it is the mean over 200 vectors of random signs.
    """
    A, b = sp.diags_array(problem.roots) @ problem.A, problem.b * problem.roots
    (m, n), penalty = A.shape, damp**2 * problem.L.T @ problem.L
    Z = np.eye(m) if m <= 3000 else np.random.default_rng(0).choice([-1, 1], (m, 200)) / 200**0.5
    # r + A x = b and A^H r = damp^2 L^T L x give r = (I - H) b.
    augmented = sp.bmat([[sp.eye_array(m), A], [A.conj().T, -penalty]], "csc")
    r = splu(augmented).solve(np.pad(np.column_stack([b, Z]), ((0, n), (0, 0))))[:m]
    return float(m * (np.linalg.norm(r[:, 0]) / (Z * r[:, 1:].real).sum()) ** 2)


def by_convex_solver(problem: Problem, result: dkz_mpi.Result) -> Any:
    """For the weight and the scale that the ``result`` has chosen. None if CVXPY fails."""
    import cvxpy as cp

    is_complex = np.iscomplexobj(problem.b)
    x = cp.Variable(problem.A.shape[1], complex=is_complex and problem.bounds is None)
    r, away = cp.multiply(problem.roots, problem.b - problem.A @ x), problem.L @ x
    objective = cp.sum_squares(r)
    if result.loss_scale:
        objective = cp.sum(cp.huber(cp.abs(r) if is_complex else r, result.loss_scale))
    if result.damp:
        objective += cp.sum_squares(result.damp * away)
    if result.l1:
        objective += result.l1 * cp.norm1(away)
    box = []
    if problem.bounds is not None:
        lower, upper = problem.bounds
        box = [x >= lower, x[upper < np.inf] <= upper[upper < np.inf]]
    posed = cp.Problem(cp.Minimize(objective), box)
    for tolerance in (1e-12, 1e-9):
        with suppress(cp.SolverError), warnings.catch_warnings():
            warnings.filterwarnings(
                "ignore", "Solution may be inaccurate|.* too many subexpressions"
            )
            posed.solve(
                "CLARABEL", tol_gap_abs=tolerance, tol_gap_rel=tolerance, tol_feas=tolerance
            )
            if posed.status == "optimal":
                return x.value if problem.bounds is None else x.value.clip(*problem.bounds)
    return None


def against_reference(problem: Problem, result: dkz_mpi.Result) -> list[str]:
    """What is wrong. An x that differs from CVXPY's stands if its objective is no higher."""
    if not (problem.is_penalised or result.loss_scale or problem.bounds is not None):
        x, errors = by_formula(problem)
        faults = unless_near("x", problem.distance(result.x, x))
        if result.standard_errors is not None:
            faults += unless_near(
                "errors", np.nanmax(abs(result.standard_errors / errors - 1), initial=0)
            )
        return faults
    noise = problem.options.get("noise")
    if noise and "cannot be reached" not in "".join(result.notes):
        residual = np.linalg.norm(problem.roots * (problem.b - problem.A @ result.x))
        if faults := unless_near("residual", abs(residual / noise - 1)):
            return faults
    x = by_convex_solver(problem, result)
    if x is None:
        print(f"  CVXPY has no answer for {problem.A.shape[1]} unknowns", flush=True)
        return []
    rounding = 1e-15 * result.l1 * (abs(problem.L) @ abs(x)).sum()  # all there is of an exact fit
    if problem.objective(result.x, result) <= problem.objective(x, result) + rounding:
        return []
    if (result.l1 or result.loss_scale) and problem.is_as_good(result.x, x, result):
        return []
    return unless_near("x", problem.distance(result.x, x))


def unless_near(name: str, distance: float, tolerance: float = TOLERANCE) -> list[str]:
    return [] if distance <= tolerance else [f"{name} off by {distance:.1e}"]
