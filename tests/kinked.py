"""Problems with l1, the Huber loss, a chosen weight or a covariance, and independent answers."""

import warnings
from contextlib import suppress

import numpy as np
from paper import draw
from posed import pose
from scipy.optimize import minimize_scalar

from dkz_mpi import Status

FEATURES = (
    *("weights", "damp", "penalty", "diagonal", "complex", "real", "bounds", "operator", "x0"),
    *("sparse", "tree", "no factor", "units"),
)


def combination(seed, kind):
    rng = np.random.default_rng([seed, 29])
    features = {name for name in FEATURES if rng.random() < 0.3}
    if "bounds" in features and "real" not in features:
        features -= {"complex"}
    if kind in ("covariance", "cross-validation"):
        features -= {"bounds"} | ({"no factor"} if kind == "cross-validation" else set())
    return features - ({"tree"} if "operator" in features else set())


def with_kinks(seed, features, l1, huber):
    """A tenth of b is far off, and l1 is large enough to make some zeros."""
    posed, rng = pose(seed, features), np.random.default_rng([seed, 31])
    if huber:
        posed.b = posed.b + 30 * rng.normal(size=posed.b.shape) * (rng.random(posed.b.shape) < 0.1)
        posed.options.update(loss="huber", loss_scale=rng.uniform(0.3, 2))
    if l1:
        posed.options["l1"] = rng.uniform(0.2, 1.5) * np.sqrt(len(posed.b))
        if "damp" not in features:
            posed.options.pop("damp", None)
    return posed


def with_opening_alone(seed, monkeypatch):
    """One with l1, which must be solved before Newton's method has taken a step."""
    monkeypatch.setattr("dkz_mpi.regularise.primal_dual.opening_length", lambda _: 10**6)
    monkeypatch.setattr("dkz_mpi.regularise.newton.Newton.run", _no_step)
    features = combination(seed, "kinks")
    posed = with_kinks(seed, features, True, False)
    if "penalty" in features and features & {"complex", "real"}:
        posed.penalty = posed.penalty * np.exp(1j * np.arange(posed.A.shape[1]) / 3)
    posed.options["maxiter"] = 1500
    return posed


def _no_step(_newton):
    return Status.LEAST_SQUARES


def with_signal(seed, features):
    """One whose data call for some damping, but not for all."""
    posed, rng = pose(seed, features), np.random.default_rng([seed, 37])
    x = np.cumsum(draw(rng, posed.A.shape[1], False)) / np.linalg.norm(posed.A, axis=0)
    posed.b = posed.b + 3 * posed.A @ x
    posed.options["damp"] = "auto"
    return posed


def dense_penalty(posed):
    L = np.ones(posed.A.shape[1]) if posed.penalty is None else posed.penalty
    return np.diag(L) if L.ndim == 1 else L


def by_convex_solver(posed, column=...):
    """x, by an interior-point method, with unit columns."""
    import cvxpy as cp

    options, (m, n) = posed.options, posed.A.shape
    roots = np.ones(m) if posed.weights is None else np.sqrt(posed.weights)
    A, b = (posed.A.T * roots).T[roots > 0], (posed.b[:, column] * roots)[roots > 0]
    lengths = np.linalg.norm(A, axis=0)
    y = cp.Variable(n, complex=np.iscomplexobj(A) and not options["real"])
    r = b - (A / lengths) @ y
    away = (dense_penalty(posed) / lengths) @ (y - options.get("x0", 0) * lengths)
    if scale := options.get("loss_scale"):
        gross = cp.Variable(len(b), complex=np.iscomplexobj(A))
        objective = cp.sum_squares(r - gross) + 2 * scale * cp.norm1(gross)
    else:
        objective = cp.sum_squares(r)
    objective += options.get("damp", 0) ** 2 * cp.sum_squares(away)
    objective += options.get("l1", 0) * cp.norm1(away)
    lower, upper = (side * lengths for side in options.get("bounds", (np.nan, np.nan)))
    box = [y >= lower, y[1::2] <= upper[1::2]] if "bounds" in options else []
    problem = cp.Problem(cp.Minimize(objective), box)
    for tolerance in (1e-12, 1e-11, 1e-10, 1e-9, 1e-8):
        tight = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
        with suppress(cp.SolverError), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            problem.solve("CLARABEL", **tight)
            if problem.status == "optimal":
                break
    return y.value / lengths


def gap(posed, x, expected):
    """With unit columns, relative to x, or to the data where x is all but 0."""
    lengths = np.linalg.norm(posed.A, axis=0)
    return np.linalg.norm((x - expected) * lengths) / max(np.linalg.norm(expected * lengths), 1)


def cross_validation(posed):
    """The score as a function of damp, from the hat matrix itself."""

    def score(damp):
        posed.options["damp"] = damp
        M, B = posed.stacked()
        m = len(posed.b) if posed.weights is None else np.count_nonzero(posed.weights)
        is_data = np.arange(len(M)) < m
        is_data |= (np.arange(len(M)) >= len(M) - m) & posed.options["real"]
        Q = np.linalg.qr(M / np.linalg.norm(M, axis=0))[0]
        r, trace = (B - Q @ (Q.conj().T @ B))[is_data], np.linalg.norm(Q[is_data]) ** 2
        return is_data.sum() * np.linalg.norm(r) ** 2 / (is_data.sum() - trace) ** 2

    return score


def best_damp(posed):
    score, grid = cross_validation(posed), np.linspace(-15, 15, 121)
    at = min(grid, key=lambda t: score(np.exp(t)))
    found = minimize_scalar(
        lambda t: score(np.exp(at + t)), bounds=(-0.25, 0.25), options={"xatol": 1e-9}
    )
    return np.exp(at + found.x)
