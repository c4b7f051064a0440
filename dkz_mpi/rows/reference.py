"""The kernel in NumPy: the definition of the compiled one, and its stand-in where it is absent."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from dkz_mpi.rows import double_double
from dkz_mpi.system import Array

UNORDERED, OUT_OF_RANGE = 1, 2
LANES = 8
"""How many right-hand sides go through a pass side by side."""


def dot(x: Array, y: Array) -> float:
    """The real part of the inner product."""
    with np.errstate(all="ignore"):
        return float(np.vdot(x, y).real)


@np.errstate(all="ignore")
def combine(out: Array, a: float, x: Array, b: float, y: Array) -> float:
    """``out = a x + b y``, where ``out`` may be ``x`` or ``y``. Returns its squared norm."""
    out[:] = a * x + b * y
    return dot(out, out)


def advance(x: Array, step: float, p: Array, a: float, b: float, r: Array) -> float:
    """``x += step p``, and then ``p = a p + b r``. Returns the squared norm of the new p."""
    combine(x, 1.0, x, step, p)
    return combine(p, a, p, b, r)


@np.errstate(all="ignore")
def quotient_square(x: Array, divisors: Array) -> float:
    """The squared norm of ``x / divisors``."""
    return dot(x / divisors, x / divisors)


@np.errstate(all="ignore")
def scatter_add(out: Array, index: Array, x: Array) -> None:
    """``out[index] += x``, one position after another. They may repeat."""
    np.add.at(out, index, x)


def gauss_seidel(
    values: Array,
    indices: Array,
    starts: Array,
    inverses: Array,
    rest: Array,
    x: Array,
    backward: bool,
) -> None:
    """One sweep for ``(L + D + L^T) x = rest``, which reads each row of L once.

    L is a real CSR matrix below the diagonal, and D has these ``inverses``. A forward sweep must
    start from x = 0, and leaves the residual in ``rest``. A backward one leaves zeros there.
    Both may be complex.
    """
    for i in range(len(x))[:: -1 if backward else 1]:
        row = slice(starts[i], starts[i + 1])
        x[i], rest[i] = (rest[i] - values[row] @ x[indices[row]]) * inverses[i], 0
        rest[indices[row]] -= values[row] * x[i]


def claim_neighbourhoods(indices: Array, starts: Array, taken: Array) -> Array:
    """Return each vertex's root, or -1. The CSR rows list the neighbours of the first vertices.

    In turn, a vertex with neighbours becomes the root of them and of itself, if none of those is
    ``taken`` or has a root.
    """
    roots = np.full(len(taken), -1, np.int32)
    for i in np.flatnonzero(np.diff(starts)):
        members = np.append(indices[starts[i] : starts[i + 1]], i)
        if not (taken[members] | (roots[members] >= 0)).any():
            roots[members] = i
    return roots


def gram(
    values: Array,
    indices: Array,
    starts: Array,
    columns: int,
    terms: int,
    every: int,
    most: float,
    pause: Callable[[], None] | None,
) -> tuple[Array, Array, Array] | None:
    """Return the upper triangle U with ``U + U^H = A^H A`` in CSR form, for CSR rows A.

    Each value has 1 or 2 ``terms`` (double or double-double). Only the middle one of ``every`` rows
    of U is filled, and that is a power of 2. The entries of a row may come in any order. Returns
    None if there are more than ``most``.
    """
    sums: list[dict[int, Array]] = [{} for _ in range(columns)]
    for start, stop in pairwise(starts.tolist()):
        a, at = _as_terms(values[start:stop], terms), indices[start:stop].tolist()
        products = double_double.product(a[:, :, None].conj(), a[:, None, :])
        products = products / (1 + np.eye(len(at)))  # U has half of the diagonal
        for k, j in enumerate(at):
            if j % every != (every - 1) // 2:
                continue
            for later in range(k, len(at)):
                total = sums[j].setdefault(at[later], np.zeros(terms, values.dtype))
                double_double.add(total, products[:, k, later])
        if pause:
            pause()
    found = np.array([value for row in sums for value in row.values()], values.dtype)
    numbers = np.array([column for row in sums for column in row], np.int32)
    firsts = np.cumsum([0, *map(len, sums)], dtype=np.int64)
    return (found.reshape(-1, terms), numbers, firsts) if len(found) <= most else None


def _as_terms(x: Array, count: int = 2) -> Array:
    """Return x as double-double numbers, or with ``count`` 1 as numbers of one term."""
    return np.array([x, np.zeros_like(x)][:count])


def add_gradient_double_double(
    total: Array,
    values: Array,
    indices: Array | None,
    starts: Array | None,
    scales: Array | None,
    b: Array,
    x: Array,
    factor: float,
) -> None:
    """``total += factor A^H S^2 (b - A x)`` in double-double, for dense or CSR rows.

    ``factor`` is a power of 2. All but the ``scales`` has one type.
    """
    for i in range(len(b)):
        if indices is None or starts is None:
            a, at = _as_terms(values[i]), np.arange(len(x))
        else:
            a, at = _as_terms(values[starts[i] : starts[i + 1]]), indices[starts[i] : starts[i + 1]]
        r = _as_terms(b[i])
        for term in double_double.product(a, _as_terms(x[at])).T:
            double_double.add(r, -term)
        r *= factor
        if scales is not None:
            scale = _as_terms(scales[i])
            r = double_double.product(double_double.product(r, scale), scale)
        double_double.add(part := total[:, at], double_double.product(a.conj(), r[:, None]))
        total[:, at] = part


def dual_maximiser(
    target: Array, limit: float, stiffness: Array | float, has_pairs: bool = False
) -> Array:
    """Return the best dual unknowns for a step of coordinate ascent, where s is the ``stiffness``:

        clip(target) + s / (1 + s) (target - clip(target))

    clip cuts the modulus to the ``limit``. With ``has_pairs``, two neighbours share one modulus.
    """
    sizes = np.abs(target.view(complex)).repeat(2) if has_pairs else np.abs(target)
    clipped = target * (limit / np.maximum(sizes, limit)) if limit else 0.0
    return np.asarray(clipped + (target - clipped) * (stiffness / (1 + stiffness)))


class Kernel:
    """Dense rows (``indices`` and ``starts`` are None) or CSR rows. Nothing here checks them.

    Vectors have ``columns`` entries, the first of which belongs to column number ``first``.
    """

    def __init__(
        self, values: Array, indices: Array | None, starts: Array | None, columns: int, first: int
    ) -> None:
        self._values, self._indices, self._starts = values, indices, starts
        self._columns, self._first = columns, first
        self._rows = len(values) if starts is None else len(starts) - 1

    def _row(self, i: int) -> tuple[Array, Array | slice]:
        wide = np.result_type(self._values, np.float64)
        if self._indices is None or self._starts is None:
            return self._values[i].astype(wide), slice(None)
        part = slice(self._starts[i], self._starts[i + 1])
        return self._values[part].astype(wide), self._indices[part] - self._first

    @np.errstate(all="ignore")
    def row_norms(self, out: Array) -> None:
        """The norm of each row, whatever its scale. Not finite if an entry is not."""
        for i in range(self._rows):
            out[i] = np.hypot.reduce(np.abs(self._row(i)[0]), initial=0.0)

    def mark_columns(self, out: Array | None) -> int:
        """Flag the columns that CSR rows touch. Returns 0, `UNORDERED` or `OUT_OF_RANGE`."""
        verdict = 0
        for i in range(self._rows):
            at = np.asarray(self._row(i)[1])
            if ((at < 0) | (at >= self._columns)).any():
                return OUT_OF_RANGE
            if out is not None:
                out[at] = True
            if (np.diff(at) <= 0).any():
                verdict = UNORDERED
        return verdict

    @np.errstate(all="ignore")
    def sweep(
        self,
        x: Array,
        rhs: Array | None,
        weights: Array,
        rooted: bool,
        order: Array | None,
        backward: bool,
        u: Array | None = None,
        part: range | None = None,
    ) -> float:
        """Apply each row's Kaczmarz update to ``x`` in turn. No ``rhs`` means zeros.

        ``weights`` holds omega / |row|^2, or its square root if ``rooted``. ``u`` gets each row's
        residual just before its update. ``part`` limits the sweep to those places in the order.
        Given ``rhs``, it returns the sum of ``omega |residual|^2 / |row|^2``.
        """
        square_sum = 0.0
        rows = np.arange(self._rows) if order is None else order
        rows = rows if part is None else rows[part.start : part.stop]
        for i in rows[::-1] if backward else rows:
            a, at = self._row(i)
            # x += omega (b - a x) / |a|^2 conj(a)
            r = (0 if rhs is None else rhs[i]) - a @ x[at]
            x[at] += r * weights[i] * (weights[i] if rooted else 1) * a.conj()
            if u is not None:
                u[i] = r
            square_sum += abs(r * weights[i]) * abs(r * weights[i] if rooted else r)
        return float(square_sum)

    @np.errstate(all="ignore")
    def ascend(
        self,
        x: Array,
        metric: Array,
        length: float,
        limit: float,
        rhs: Array,
        duals: Array,
        squares: Array,
        scales: Array | None,
        order: Array | None,
        backward: bool,
    ) -> float:
        """Dual coordinate ascent: maximise over each row's dual in turn, and move ``x`` with it.

        ``squares`` are ``|row|^2`` in the ``metric``, and ``scales`` the roots of the weights.
        Returns the sum of ``length * square * |change|^2``.
        """
        total, rows = 0.0, np.arange(self._rows) if order is None else order
        for i in rows[::-1] if backward else rows:
            if square := length * squares[i]:
                (a, at), weight = self._row(i), 1.0 if scales is None else scales[i] ** 2
                dual = dual_maximiser(
                    duals[i] + (rhs[i] - a @ x[at]) / square, limit, square * weight
                )
                change, duals[i] = dual - duals[i], dual
                x[at] += length * change * metric[at] * a.conj()
                total += square * abs(change) ** 2
        return float(total)

    @np.errstate(all="ignore")
    def accumulate(self, u: Array, x: Array, weights: Array) -> None:
        """For each row in turn, ``u[i] = row @ x``, and then ``x += weights[i] * conj(row)``."""
        for i in range(self._rows):
            a, at = self._row(i)
            u[i] = a @ x[at]
            x[at] += weights[i] * a.conj()

    @np.errstate(all="ignore")
    def multiply(
        self,
        u: Array,
        t: float,
        x: Array,
        c: float,
        rhs: Array,
        f: float,
        out: Array | None,
        scales: Array | None = None,
        part: range | None = None,
    ) -> float:
        """``u = t A x + c rhs``, then ``out += f A^H S^2 u`` if given, in one pass over the rows.

        S has the ``scales`` on its diagonal. Returns ``|S u|^2``, all for the rows ``part``.
        """
        square = 0.0
        for i in range(self._rows) if part is None else part:
            a, at = self._row(i)
            u[i] = (t * (a @ x[at]) if t else 0) + (c * rhs[i] if c else 0)
            scale = 1.0 if scales is None else scales[i]
            square += abs(scale * u[i]) ** 2
            if out is not None:
                out[at] += f * scale * (scale * u[i]) * a.conj()
        return float(square)

    def sweep_lanes(
        self,
        x: Array,
        rhs: Sequence[Array | None],
        weights: Array,
        rooted: bool,
        order: Array | None,
        backward: bool,
        u: Sequence[Array | None],
        part: range | None = None,
    ) -> list[float]:
        """`sweep` the first columns of ``x``, which has `LANES`."""
        how = weights, rooted, order, backward
        return [self.sweep(x[:, k], rhs[k], *how, u[k], part) for k in range(len(rhs))]

    def multiply_lanes(
        self,
        u: Sequence[Array],
        t: Sequence[float],
        x: Array,
        c: Sequence[float],
        rhs: Sequence[Array],
        f: Sequence[float],
        out: Array | None,
        scales: Array | None = None,
    ) -> list[float]:
        """`multiply` the first columns of ``x`` and ``out``, which have `LANES`."""
        return [
            self.multiply(
                u[k], t[k], x[:, k], c[k], rhs[k], f[k], out if out is None else out[:, k], scales
            )
            for k in range(len(u))
        ]

    @np.errstate(all="ignore")
    def row_squares(self, u: Array, x: Array) -> None:
        """``u[i] = |row * x|^2``, where a nonzero entry of A counts for at least 1e-300."""
        for i in range(self._rows):
            a, at = self._row(i)
            u[i] = (np.abs(a * x[at]) ** 2 + 1e-300 * (a != 0)).sum()

    @np.errstate(all="ignore")
    def column_squares(self, out: Array, f: float, scales: Array | None) -> None:
        """Add to ``out`` the squared column norms of ``f S A``, floored as in `row_squares`."""
        for i in range(self._rows):
            (a, at), factor = self._row(i), f * (1 if scales is None else scales[i])
            if factor != 0:
                out[at] += np.abs(a * factor) ** 2 + 1e-300 * (a != 0)
