"""On real ranks: the short cuts of a bounded solve end at the same x."""

import numpy as np
import pytest
from paper import distance, share
from scipy.optimize import lsq_linear, nnls

from dkz_mpi import solve
from dkz_mpi.rows.column_subset import ColumnSubset

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("seed", range(4))
def test_most_unknowns_end_at_a_bound(world, seed, monkeypatch):
    calls, product = [], ColumnSubset.multiply
    monkeypatch.setattr(ColumnSubset, "multiply", lambda *args: calls.append(1) or product(*args))
    rng, t = np.random.default_rng(seed), np.arange(280)
    A = np.exp(-np.abs(np.linspace(0, 280, 400)[:, None] - t) / 4) * 10 ** rng.uniform(-1, 1, 280)
    lower, upper = -0.3 * (seed % 2), 2.0
    b = A @ np.where(rng.random(280) < 0.1, 3, lower - 0.02) + 0.1 * rng.normal(size=400)
    weights, mine = rng.uniform(0.5, 2, 400), share(world, 400)
    options = {"bounds": (lower, upper), "damp": 0.05, "row_weights": weights[mine]}
    options["precondition"] = "columns"
    result = solve(
        A[mine], b[mine], comm=world, **options, **{"tree": "binary"} if seed > 2 else {}
    )
    M = np.vstack([A * np.sqrt(weights)[:, None], 0.05 * np.eye(280)])
    expected = lsq_linear(M, np.r_[b * np.sqrt(weights), 0 * t], (lower, upper), "bvls", 1e-14).x
    assert result.status == "least_squares" and distance(result.x, expected) < 1e-6
    assert len(calls) > 5


@pytest.mark.parametrize("seed", range(3))
def test_quasi_newton_steps_find_the_face_sooner(world, seed):
    """A solve that may stop at the noise does without them."""
    rng, mine = np.random.default_rng(seed), share(world, 400)
    A = rng.normal(size=(400, 280)) * 10 ** rng.uniform(-3, 3, 280)
    lengths = np.linalg.norm(A, axis=0)
    b = A @ (np.maximum(rng.normal(size=280), 0) / lengths) + 0.01 * rng.normal(size=400)
    options = {"comm": world, "bounds": (0, None), "precondition": "columns"}
    quick, steady = (solve(A[mine], b[mine], noise=noise, **options) for noise in (None, 1e-9))
    expected = nnls(A / lengths, b)[0]
    assert quick.success and distance(quick.x * lengths, expected) < 1e-6
    assert np.array_equal(quick.x == 0, expected == 0)
    assert quick.iterations < steady.iterations
