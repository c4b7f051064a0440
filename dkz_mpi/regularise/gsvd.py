"""The generalised singular values of A and the penalty L, from their triangular factors.

In the basis X of Paige and Saunders (1981), ``A X = U diag(c)`` and ``L X = V diag(s)``. So each
direction is a problem of its own, whose generalised singular value is ``gamma = c / s``.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from dkz_mpi.matrix.cache import MatrixCache
from dkz_mpi.matrix.norms import inverse
from dkz_mpi.regularise.search import Criterion, Curve, grid
from dkz_mpi.system import Array

FEW_UNKNOWNS = 600  # up to which a decomposition takes about a fifth of a second


def decompose(data: Array, penalty: Array | None, zero: float) -> tuple[Array, Array, float, int]:
    """Each is a triangle with the residual as its last column. No ``penalty`` means the identity.

    ``zero`` is their relative rounding error. Returns each gamma that is neither 0 nor infinite,
    the residual that it leaves if the weight is infinite, the least residual, and the rank of A.
    """
    from scipy.linalg import norm, qr, solve_triangular, svd

    A, r = data[:, :-1], data[:, -1]
    if penalty is None:
        if A.shape[1] > max(len(A), FEW_UNKNOWNS):  # x then lies in the span of the few rows
            A = qr(A.conj().T, mode="raw")[1].conj().T
        penalty = np.eye(A.shape[1], A.shape[1] + 1)
    stacked = np.vstack([A, penalty[:, :-1]])
    scales = inverse(np.abs(stacked).max(axis=0))

    # [A; L] = Q R, without the directions that neither sees.
    Q, R, _ = qr(stacked * scales, mode="economic", pivoting=True)
    zero *= abs(R[0, 0])
    rank = np.count_nonzero(np.abs(R.diagonal()) > zero)
    Q_A, Q_L = Q[: len(A), :rank], Q[len(A) :, :rank]

    # Q_A W = U diag(c). Cosines near 1 do not tell their directions apart, but their sines do.
    U, c, W = svd(Q_A, full_matrices=False)
    W, near = W.conj().T, c > 0.99
    W[:, near] = W[:, near] @ np.linalg.svd(Q_L @ W[:, near], full_matrices=False)[2].conj().T
    U[:, near] = Q_A @ W[:, near]
    c[near] = np.linalg.norm(U[:, near], axis=0)
    U[:, near] /= c[near]
    LX, X = Q_L @ W, solve_triangular(R[:rank, :rank], W)
    s, rounding = np.linalg.norm(LX, axis=0), zero * np.linalg.norm(X, axis=0)

    is_fitted, is_penalised = c > rounding, s > rounding
    beta = np.where(is_fitted, U.conj().T @ r, 0)
    least_residual, both = norm(r - U @ beta), is_fitted & is_penalised
    # An infinite weight takes the step that cancels the penalty's own residual.
    beta = beta[both] - (c / s**2 * (LX.conj().T @ penalty[:, -1]))[both]
    return c[both] / s[both], np.abs(beta), least_residual, is_fitted.sum()


def by_decomposition(
    cache: MatrixCache, triangle: Callable[[bool], Array], unit: float, criterion: Criterion
) -> Curve:
    """From that of ``A / unit`` and L, with the kept residuals. Collective over the team."""
    data, penalty = triangle(False) / unit, triangle(True) if cache.traits.has_penalty else None
    zero = 4 * cache.traits.precision * math.sqrt(max(cache.traits.shape))
    gamma, beta, least, rank = cache.ranks.space.decide(lambda: decompose(data, penalty, zero))
    gamma, spare = unit * gamma, max(criterion.measurements - rank, 0)

    def at(weights: Array) -> tuple[Array, Array]:
        kept = 1 / (1 + (gamma / weights[:, None]) ** 2)  # the eigenvalues of I - H
        residual = np.hypot.reduce(kept * beta, axis=1, initial=least if spare else 0.0)
        return np.hypot(unit * residual, criterion.withheld), spare + kept.sum(axis=1)

    return Curve(at, grid(min(gamma, default=unit), max(gamma, default=unit)))
