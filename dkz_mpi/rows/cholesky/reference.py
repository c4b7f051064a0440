"""The Cholesky kernel in NumPy: the definition of the compiled one, and its stand-in.

It takes all of a rank's pivots as one dense front.

A *front* is a Hermitian matrix, of which only the lower triangle counts. It is indexed as
``[term, column, row]``, and has two terms in double-double precision. Any ``pause`` is called now
and then, and may raise.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from dkz_mpi.rows import double_double
from dkz_mpi.system import Array

Pause: TypeAlias = "Callable[[], None] | None"
PROBES = 4
"""The random doubles for each unknown, which estimate the rounding in its pivot."""


class Fronts(NamedTuple):
    """The fronts of a factor, children first. Each has consecutive pivots."""

    firsts: Array
    """The first pivot of each front, and then the number of pivots."""
    starts: Array
    """Where each front starts in ``rows``, and then the end."""
    rows: Array
    """The unknowns of each front, ascending, so that its pivots come first."""
    parents: Array
    """The parent of each front, or -1."""


def single_front(width: int, height: int) -> Fronts:
    """Return one front with ``width`` pivots and ``height`` rows."""
    rows = np.arange(height, dtype=np.int32)
    return Fronts(np.array([0, width]), np.array([0, height]), rows, np.full(1, -1, np.int32))


def analyse(
    rows: Array, columns: Array, position: Array, pivots: int, most: float, pause: Pause
) -> tuple[Fronts, tuple[Array, ...], Array, Array] | None:
    """Find the factor's pattern, where unknown j is to be eliminated at ``position[j]``.

    The matrix has entries at ``rows`` and ``columns``. Returns the fronts of the first ``pivots``,
    the entries as `factorise` takes them, equivalent positions, and the size of each pivot's
    subtree. Returns None if the factor would have more than ``most`` entries.
    """
    found = single_front(pivots, len(position)), (position[rows], position[columns])
    return None if pivots * len(position) > most else (*found, position, np.arange(1, pivots + 1))


def room_for(fronts: Fronts) -> tuple[int, int, int]:
    """Return the entries of the factor, the rows of the largest front, and the stack's size."""
    width, height = int(fronts.firsts[1]), len(fronts.rows)
    return width * height, height, 0


def subtract_gram(front: Array, rows: Array, pause: Pause) -> None:
    """``front -= R^H R``, for rows R with as many terms as the front."""
    if len(front) == 1:
        front[0] -= rows[0].T @ rows[0].conj()
        return
    for row in rows.transpose(1, 0, 2):
        double_double.add(front, -double_double.product(row[:, :, None], row[:, None, :].conj()))


def extend_add(front: Array, update: Array, places: Array) -> None:
    """Add the front ``update`` to ``front``, in which its rows have these ascending ``places``."""
    part = front[:, places[:, None], places]
    double_double.add(part, update)
    front[:, places[:, None], places] = part


def eliminate(front: Array, width: int, probes: Array, tolerance: float, pause: Pause) -> Array:
    """Leave the factor in a front's first ``width`` columns, and the Schur complement after.

    ``probes`` are random, with the matrix's diagonal as their variance, and are eliminated too. A
    pivot over its probes' mean square is then about the Rayleigh quotient of the vector that it
    stands for. If that is within the ``tolerance``, or infinite, it is a *zero pivot*: its unknown
    is left out, and its column becomes that of the identity. Returns their flags.
    """
    zero_pivots, eliminated = np.zeros(width, bool), probes.view(front.dtype)
    for j in range(width):
        column = front[:, j, j:]
        if not tolerance * np.mean(probes[j] ** 2) < column[:, 0].real.sum() < np.inf:
            column[...], column[0, 0], zero_pivots[j] = 0, 1, True
            continue
        # l = f_j / sqrt(f_jj), and then F -= l l^H
        column[...] = double_double.product(column, double_double.inverse_root(column[:, :1].real))
        eliminated[j + 1 :] -= np.outer(column[0, 1:], eliminated[j] / column[0, 0])
        subtract_gram(front[:, j + 1 :, j + 1 :], column[:, None, 1:].conj(), None)
        if pause:
            pause()
    return zero_pivots


def factorise(
    fronts: Fronts,
    entries: tuple[Array, ...],
    values: Array,
    diagonal: Array,
    probes: Array,
    tolerance: float,
    seed: int,
    pause: Pause,
) -> tuple[Array, Array, Array]:
    """`eliminate` the pivots of ``U + U^H + diag(diagonal)``.

    ``values`` has the terms of each entry of U. It draws the ``probes``, given zeros. Returns the
    factor, the flags of the zero pivots, and the Schur complement.
    """
    (rows, columns), width, n = entries, len(diagonal), len(probes)
    front = np.zeros((values.shape[1], n, n), values.dtype)
    for i, j, value in zip(rows.tolist(), columns.tolist(), values, strict=True):
        double_double.add(front[:, j, i], value)
        double_double.add(front[:, i, j], value.conj())
    for j in np.flatnonzero(diagonal):
        double_double.add(front[:, j, j], np.array([diagonal[j], 0])[: len(front)])
    random = np.random.default_rng(seed).standard_normal(probes.shape)
    probes += np.sqrt(front[0].diagonal().real)[:, None] * random
    zero_pivots = eliminate(front, width, probes, tolerance, pause)
    return front[0, :width].ravel(), zero_pivots, front[:, width:, width:].copy()


def _lower(fronts: Fronts, factor: Array) -> Array:
    """The factor, followed by columns of the identity."""
    width, height = int(fronts.firsts[1]), len(fronts.rows)
    lower = np.eye(height, dtype=factor.dtype)
    lower[:, :width] = np.tril(factor.reshape(width, height).T)
    return lower


def substitute(fronts: Fronts, factor: Array, x: Array, backward: bool) -> None:
    """Solve with L, or ``backward`` with its adjoint, for each column of x and in place."""
    from scipy.linalg import solve_triangular

    if x.size:
        x[...] = solve_triangular(
            _lower(fronts, factor), x, "C" if backward else "N", True, check_finite=False
        )


def invert(
    fronts: Fronts, factor: Array, zero_pivots: Array, later: Array, pause: Pause
) -> tuple[Array, Array]:
    """The pivots' part of the inverse's diagonal, and all of the inverse on the first front.

    ``later`` is the inverse on the unknowns after the pivots. It is 0 at zero pivots. Both
    matrices are whole, and indexed as ``[column, row]``.
    """
    inverse, width = np.linalg.inv(_lower(fronts, factor)), len(zero_pivots)
    middle = np.diag(np.append(~zero_pivots, np.zeros(len(later)))).astype(factor.dtype)
    middle[width:, width:] = later.T
    whole = inverse.conj().T @ middle @ inverse
    return whole.diagonal()[:width].real, whole.T.copy()
