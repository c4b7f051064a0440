"""Seeded systems of 300 unknowns and more that are hard to judge, with precise references.

Each is ``B T`` for a well-conditioned B and a T that mixes a few columns. Their entries have so few
bits that the product is exact. So the reference needs only solves with B, which are refined in
extended precision.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import dkz_mpi

FEWEST = 300
FLAWS = "none", "twins", "sums", "trap", "offset", "heavy rows", "wide"
LONG = np.longdouble


class System(NamedTuple):
    A: Any
    b: np.ndarray
    x: np.ndarray
    options: dict[str, Any]
    fixed: np.ndarray
    """The unknowns that are at a bound."""
    form: str
    flaw: str

    def solve(self) -> dkz_mpi.Result:
        forms = {
            "dense": sp.csr_array.toarray,
            "sparse": sp.csr_array,
            "operator": aslinearoperator,
        }
        return dkz_mpi.solve(forms[self.form](self.A), self.b, time_limit=20, **self.options)

    def error(self, x: np.ndarray) -> float:
        """With unit columns."""
        lengths = sp.linalg.norm(self.A, axis=0)
        return float(np.linalg.norm(lengths * (x - self.x)) / np.linalg.norm(lengths * self.x))

    def lapack_error(self) -> float:
        """The least of `gelsd` on scaled and on plain columns. It is told the bounds that hold."""
        free, damp, errors = ~self.fixed, self.options.get("damp", 0), []
        A, b = self.A[:, free].toarray(), self.b - self.A @ (self.x * self.fixed)
        if damp:
            A, b = np.vstack([A, damp * np.eye(A.shape[1])]), np.append(b, np.zeros(A.shape[1]))
        for scales in (1, 1 / np.linalg.norm(A, axis=0)):
            x = self.x.copy()
            x[free] = scales * scipy.linalg.lstsq(A * scales, b, 1e-14)[0]
            errors.append(self.error(x))
        return min(errors)

    def qr_error(self) -> float:
        """That of `gels`, which is quicker and needs independent columns and no damping."""
        free, x = ~self.fixed, self.x.copy()
        A, b = self.A[:, free].toarray(order="F"), self.b - self.A @ (self.x * self.fixed)
        n = A.shape[1]
        x[free] = scipy.linalg.lapack.dgels(A, b, lwork=200 * n, overwrite_a=True)[1][:n]
        return self.error(x)


def _short(values: np.ndarray) -> np.ndarray:
    return np.round(values * 256) / 256


def _benign(rng: np.random.Generator, n: int, shape: str) -> Any:
    """Three rows for each column. Their entries lie anywhere, close together, or everywhere."""
    if shape == "dense":
        return sp.csr_array(_short(rng.standard_normal((3 * n, n))))
    own, reach = np.arange(n).repeat(3), n if shape == "mixed" else 12
    columns = np.column_stack([own, (own[:, None] + rng.integers(1, reach, (3 * n, 4))) % n])
    values = _short(rng.standard_normal(columns.shape))
    values[:, 0] = rng.choice([-2, 2], 3 * n)
    return sp.csr_array((values.ravel(), (np.arange(3 * n).repeat(5), columns.ravel())))


def _fit(B: Any, b: np.ndarray, pull: Any = 0) -> np.ndarray:
    """The y with ``B^T B y = B^T b + pull``."""
    scales, precise, y = 1 / sp.linalg.norm(B, axis=0), B.astype(LONG), np.zeros(B.shape[1], LONG)
    unit = sp.csr_array(B * scales)
    gram = sp.linalg.LinearOperator((len(y),) * 2, lambda v: unit.T @ (unit @ v), dtype=float)
    for _ in range(3):
        descent = scales * (precise.T @ (b - precise @ y) + pull).astype(float)
        y += scales * sp.linalg.cg(gram, descent, rtol=1e-8)[0]
    return y


def _with_heavy_rows(B: Any, b: np.ndarray, rows: np.ndarray, weight: float) -> np.ndarray:
    """Those ``rows`` count ``weight`` times more. They are brought in by Woodbury's formula."""
    y, C = _fit(B, b), B[rows].toarray()
    responses = np.array([_fit(B, 0 * b, row) for row in C]).T
    middle = (C @ responses).astype(float) + np.eye(len(rows)) / (weight - 1)
    return y + responses @ np.linalg.solve(middle, (b[rows] - C @ y).astype(float))


def _traps(rng: np.random.Generator, B: Any, b: np.ndarray, damp: float) -> tuple[Any, np.ndarray]:
    """More columns, each the sum of a group of B's, as an intercept is of its dummies."""
    n, size = B.shape[1], int(rng.choice([1, 3, 40]))
    groups = rng.permutation(n)[: size * rng.integers(1, 4)].reshape(-1, size)
    sums = sp.csr_array(
        (np.ones(groups.size), (groups.ravel(), np.arange(len(groups)).repeat(size))),
        (n, len(groups)),
    )
    shortest = sp.vstack([sp.eye_array(n) - sums @ sums.T / (size + 1), sums.T / (size + 1)], "csr")
    y = _fit(sp.vstack([B, damp * shortest], "csr"), np.append(b, np.zeros(shortest.shape[0])))
    return sp.hstack([B, B @ sums], "csr"), shortest @ y.astype(float)


def _near(recipe: np.random.Generator, chosen: np.ndarray, terms: int) -> Any:
    """T, which makes the first few ``chosen`` columns all but the sum of so many others."""
    T = sp.eye_array(len(chosen), format="lil")
    for column, *others in chosen[: (terms + 1) * recipe.integers(1, 4)].reshape(-1, terms + 1):
        T[others, column], T[column, column] = 1, 2.0 ** -recipe.integers(7, 31)
    return sp.csr_array(T)


def _unmixed(T: Any, y: np.ndarray) -> np.ndarray:
    x = y / T.diagonal()
    return np.asarray(x - (T - sp.diags_array(T.diagonal())).astype(LONG) @ x, float)


def random_system(seed: int, most_unknowns: int) -> System:
    """The recipe does not depend on the size."""
    recipe, rng = np.random.default_rng([22, seed, 0]), np.random.default_rng([22, seed, 1])
    n = round(FEWEST * (most_unknowns / FEWEST) ** (recipe.random() ** 2))
    flaw, shape = (
        recipe.choice(FLAWS),
        recipe.choice(["mixed", "close", "dense"], p=[0.6, 0.3, 0.1]),
    )
    shape = "mixed" if shape == "dense" and n > 600 else shape
    is_operator, has_bounds, has_units = recipe.random(3) < (0.25, 0.25, 0.4)
    noise, hard = recipe.choice([0, 1e-10, 1e-6, 1e-3, 1]), np.random.default_rng([22, seed, 2])
    B, T, fixed = _benign(rng, n, shape), sp.eye_array(n, format="csr"), np.zeros(n, bool)
    options: dict[str, Any] = {} if is_operator else {"nodes": int(recipe.integers(1, 8))}
    options |= {} if is_operator else {"tree": "parallel"}
    if flaw in ("twins", "sums"):
        T = _near(hard, rng.permutation(n), 1 if flaw == "twins" else 5)
    x = rng.standard_normal(n)
    if flaw == "offset":
        B = sp.hstack([np.ones((3 * n, 1)), B[:, 1:]], "csr")
        x[slice(recipe.choice([1, n]))] += 10 ** recipe.uniform(4, 9)
    A = sp.csr_array(B @ T)
    b = A @ x + noise * rng.standard_normal(3 * n)
    if flaw == "trap":
        options["damp"] = damp = 10 ** recipe.uniform(-14, 0) * (recipe.random() < 0.8)
        A, x = _traps(hard, B, b, damp)
        fixed = np.zeros(len(x), bool)
    elif flaw == "wide":
        A, b = sp.csr_array(B[: 2 * n].T), rng.standard_normal(n)
        A = sp.hstack([A, sp.eye_array(n)], "csr") * 2.0 ** (has_units * rng.integers(-2, 3, 3 * n))
        A, fixed = sp.csr_array(A), np.zeros(3 * n, bool)
        x = A.T @ _fit(sp.csr_array(A.T), np.zeros(3 * n), b).astype(float)
    elif flaw == "heavy rows":
        rows, scales = hard.choice(3 * n, hard.integers(1, 6), False), np.ones(3 * n)
        scales[rows] = heavy = 2.0 ** recipe.integers(7, 30)
        x = _with_heavy_rows(B, b, rows, heavy**2).astype(float)
        A, b = sp.csr_array(sp.diags_array(scales) @ B), scales * b
    else:
        is_plain = (abs(T).sum(axis=0) == 1) & (abs(T).sum(axis=1) == 1) & (np.arange(n) > 0)
        fixed = has_bounds & is_plain & (rng.random(n) < 0.1)
        y = np.asarray(x + rng.standard_normal(n), LONG) * fixed
        y = y.astype(float).astype(LONG)
        y[~fixed] = _fit(B[:, ~fixed], b - B.astype(LONG) @ y)
        x, pushes = _unmixed(T, y), B.T @ (b - B.astype(LONG) @ y).astype(float)
        if has_bounds:
            sides = ((pushes < 0, -np.inf), (pushes >= 0, np.inf))
            options["bounds"] = tuple(np.where(fixed & holds, x, far) for holds, far in sides)
    if has_units and flaw not in ("trap", "wide"):
        units = 2.0 ** rng.integers(-10, 11, n)
        A, x = sp.csr_array(A * units), x / units
        if "bounds" in options:
            options["bounds"] = tuple(side / units for side in options["bounds"])
    form = "operator" if is_operator else "dense" if shape == "dense" else "sparse"
    return System(A, b, x, options, fixed, form, str(flaw))


def judge(seed: int, most_unknowns: int) -> tuple[dkz_mpi.Status, float, float]:
    """The status, our error, and LAPACK's if ours is above 1e-6.

    Beyond what LAPACK takes in seconds, its error is that on the same recipe at 300 unknowns. With
    nearly dependent columns that can be small by luck, so QR at full size has the last word.
    """
    system = random_system(seed, most_unknowns)
    result = system.solve()
    if (error := system.error(result.x)) <= 1e-6:
        return result.status, error, 0.0
    small = system if system.A.shape[1] <= 1500 else random_system(seed, FEWEST)
    lapack = small.lapack_error()
    if small is not system and error > 100 * lapack and system.flaw in ("twins", "sums"):
        lapack = system.qr_error()
    return result.status, error, lapack
