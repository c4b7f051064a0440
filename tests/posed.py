"""Problems as users pose them, and their answers by dense formulas that share no solver code."""

import json
from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np
import scipy.sparse as sp
from paper import draw
from scipy.optimize import lsq_linear
from scipy.sparse.linalg import LinearOperator

from dkz_mpi import Status

FEATURES = (
    "many",
    "weights",
    "damp",
    "penalty",
    "diagonal",
    "complex",
    "real",
    "bounds",
    "errors",
    "operator",
    "x0",
    "sparse",
    "tree",
    "no factor",
    "units",
)


def operator(A):
    """Products only: nothing can read the entries."""
    return LinearOperator(A.shape, lambda x: A @ x, lambda y: A.conj().T @ y, dtype=A.dtype)


class Counted(LinearOperator):
    """An operator that computes in the precision of A, and counts its ``products``."""

    def __init__(self, A):
        super().__init__(A.dtype, A.shape)
        self._A, self._adjoint_rows, self.products = A, A.conj().T, 0

    def _matvec(self, x):
        self.products += 1
        return self._A @ x.astype(self.dtype, copy=False)

    def _rmatvec(self, y):
        self.products += 1
        return self._adjoint_rows @ y.astype(self.dtype, copy=False)


@dataclass
class Posed:
    A: np.ndarray
    b: np.ndarray
    features: set
    weights: np.ndarray | None = None
    penalty: np.ndarray | None = None
    options: dict = field(default_factory=dict)

    def arguments(self, rows=slice(None), penalty_rows=slice(None)):
        """What the rank with these rows passes."""
        form = sp.csr_array if "sparse" in self.features else np.array
        form = operator if "operator" in self.features else form
        options = dict(self.options)
        if self.weights is not None:
            options["row_weights"] = self.weights[rows]
        if self.penalty is not None:
            L = self.penalty
            options["penalty"] = L if L.ndim == 1 else form(L[penalty_rows])
        return form(self.A[rows]), self.b[rows], options

    def stacked(self):
        """One ordinary least-squares problem, with a column for each right-hand side."""
        (m, n), damp = self.A.shape, self.options.get("damp", 0)
        roots = np.ones(m) if self.weights is None else np.sqrt(self.weights)
        M, B = (self.A.T * roots).T[roots > 0], (self.b.reshape(m, -1).T * roots).T[roots > 0]
        x0 = np.broadcast_to(self.options.get("x0", np.zeros(n)).reshape(n, -1), (n, B.shape[1]))
        if damp:
            L = np.ones(n) if self.penalty is None else self.penalty
            L = damp * (np.diag(L)[L > 0] if L.ndim == 1 else L)
            M, B = np.vstack([M, L]), np.vstack([B, L @ x0])
        if "real" in self.features:
            rows = np.count_nonzero(roots)
            M, B = np.vstack([M.real, M[:rows].imag]), np.vstack([B.real, B[:rows].imag])
        return M, B

    def expected(self):
        """x and its standard errors."""
        M, B = self.stacked()
        lengths = np.linalg.norm(M, axis=0)
        M = M / lengths
        if "bounds" in self.options:
            box = [side * lengths for side in self.options["bounds"]]
            Y = np.array([lsq_linear(M, b, box, "bvls", 1e-14).x for b in B.T]).T
        else:
            Y = np.linalg.lstsq(M, B, rcond=None)[0]
        noise = np.linalg.norm(B - M @ Y, axis=0) / np.sqrt(len(M) - len(Y))
        errors = np.outer(np.sqrt(np.linalg.inv(M.conj().T @ M).diagonal().real), noise)
        shape = (len(Y), *self.b.shape[1:])
        return tuple((found.T / lengths).T.reshape(shape) for found in (Y, errors))

    def check(self, result):
        x, errors = self.expected()
        lengths = np.linalg.norm(self.stacked()[0], axis=0)
        assert all(outcome.status.answered for outcome in result.per_column), self.features
        assert (result.x.shape, result.x.dtype) == (x.shape, x.dtype)
        gaps, sizes = (np.linalg.norm(v.T * lengths, axis=-1) for v in (result.x - x, x))
        start = np.linalg.norm(self.options.get("x0", 0 * x).T * lengths, axis=-1)
        assert np.all(gaps <= 2e-6 * np.where(sizes, sizes, start)), (self.features, gaps / sizes)
        r = np.nan_to_num(self.b - self.A @ result.x).reshape(len(self.b), -1)
        norms = np.linalg.norm(r.T * np.sqrt(1 if self.weights is None else self.weights), axis=1)
        np.testing.assert_allclose([o.residual_norm for o in result.per_column], norms, 1e-7, 1e-12)
        if "errors" in self.features:
            found, errors = result.standard_errors.T * lengths, errors.T * lengths
            np.testing.assert_allclose(found, errors, 1e-5, 1e-6)


def combination(seed):
    """Some features that make sense together."""
    rng = np.random.default_rng([seed, 13])
    features = {name for name in FEATURES if rng.random() < 0.35}
    if "bounds" in features:
        features -= {"errors"} | (set() if "real" in features else {"complex"})
    return features - ({"tree"} if "operator" in features else set())


def pose(seed, features):
    rng, features = np.random.default_rng(seed), set(features)
    n = int(rng.integers(3, 25))
    m, k = int(rng.integers(3 * n, 6 * n)), int(rng.choice([2, 3, 5, 8, 11, 19]))
    is_complex, units = bool(features & {"complex", "real"}), np.ones(n)
    if "units" in features:
        units = 10 ** rng.uniform(-3, 3, n)
    A = draw(rng, (m, n), is_complex) * units
    if "sparse" in features:
        A *= (rng.random((m, n)) < 0.6) | (np.arange(m)[:, None] % n == np.arange(n))
    b = draw(rng, (m, k) if "many" in features else m, is_complex)
    posed = Posed(A, b, features)
    options, has_complex_x = posed.options, is_complex and "real" not in features
    if "many" in features:
        b[:, 0], b[:, -1] = A @ (rng.standard_normal(n) / units), 0
    if "weights" in features:
        posed.weights = 10 ** rng.uniform(-1, 1, m) * (rng.random(m) < 0.85)
        b[posed.weights == 0] = np.nan
    if features & {"damp", "penalty", "diagonal"}:
        options["damp"] = rng.uniform(0.3, 3)
    if "penalty" in features:
        posed.penalty = np.diff(np.eye(n), axis=0) * units
    elif "diagonal" in features:
        posed.penalty = rng.uniform(0, 2, n) * units * (np.arange(n) > 0)
    if "x0" in features:
        options["x0"] = (draw(rng, (*b.shape[1 : 1 + seed % 2], n), has_complex_x) / units).T
    if "bounds" in features:
        options["bounds"] = -0.05 / units, np.where(np.arange(n) % 2, 0.1 / units, np.inf)
    if "tree" in features:
        options.update(tree=("binary", "chain", "star")[seed % 3], nodes=5)
    if "no factor" in features:
        options["precondition"] = "columns"
    options.update(real="real" in features, standard_errors="errors" in features)
    return posed


def as_command(posed, folder):
    """The same problem in files, and the flags that pose it."""

    def saved(name, array):
        np.save(folder / f"{name}.npy", array)
        return folder / f"{name}.npy"

    options = {**posed.options, "row_weights": posed.weights, "penalty": posed.penalty}
    words = [saved("A", posed.A), saved("b", posed.b), "--out", folder / "x.npy"]
    if sides := options.pop("bounds", None):
        words += ["--bounds", ",".join(map(str, map(saved, ("lower", "upper"), sides)))]
    if options.pop("standard_errors"):
        words += ["--errors-out", folder / "errors.npy"]
    words += ["--real"] * options.pop("real")
    for name, value in options.items():
        if value is not None:
            words += [
                f"--{name.replace('_', '-')}",
                saved(name, value) if np.ndim(value) else value,
            ]
    return [str(word) for word in (*words, "--report", folder / "report.json")]


def written(folder):
    """What `as_command` had the command write, in the form of a result."""
    report, errors = json.loads((folder / "report.json").read_text()), folder / "errors.npy"
    return SimpleNamespace(
        x=np.load(folder / "x.npy"),
        standard_errors=np.load(errors) if errors.exists() else None,
        per_column=[
            SimpleNamespace(**{**o, "status": Status(o["status"])}) for o in report["per_column"]
        ],
    )
