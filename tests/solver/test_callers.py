"""The library inside a caller's program: its threads, its warnings, and a partial build."""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from dkz_mpi import InputError, Solver, SolverWarning, solve
from dkz_mpi.rows import select


@pytest.mark.parametrize("method", ["auto", "lsq"])
def test_four_threads_share_one_solver(method):
    """Each solve weights the penalty's rows anew, so solves that overlapped would mix them up."""
    rng = np.random.default_rng(0)
    A, sides, damps = rng.standard_normal((600, 60)), rng.standard_normal((16, 600)), range(1, 17)
    solver, interval = Solver(A, method=method, penalty=np.ones(60)), sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(4) as pool:
            results = list(pool.map(lambda b, damp: solver.solve(b, damp=damp), sides, damps))
    finally:
        sys.setswitchinterval(interval)
    for result, b, damp in zip(results, sides, damps, strict=True):
        expected = np.linalg.solve(A.T @ A + damp**2 * np.eye(60), A.T @ b)
        assert result.status == "least_squares"
        np.testing.assert_allclose(result.x, expected, atol=1e-6)


def test_a_solver_called_from_its_own_callback_says_so():
    solver = Solver([[1, 0], [1, 1]])
    with pytest.raises(InputError, match="already in a call"):
        solver.solve([1, 3], callback=lambda _: solver.solve([1, 3]))
    np.testing.assert_allclose(solver.solve([1, 3]).x, [1, 2])


@pytest.mark.parametrize(
    "call",
    [
        lambda: solve(np.eye(2), [1, 1], method="kaczmarz", omega=2.5, maxiter=1),
        lambda: Solver(np.eye(2), method="kaczmarz", omega=2.5).solve([1, 1], maxiter=1),
    ],
)
def test_a_warning_points_at_the_callers_line(call):
    with pytest.warns(SolverWarning) as caught:
        call()
    assert {(w.filename, w.lineno) for w in caught} == {(__file__, call.__code__.co_firstlineno)}


def test_a_missing_avx_build_leaves_the_others(monkeypatch):
    load = select.compiled.load
    monkeypatch.setattr(select.compiled, "load", lambda name: name != "avx2" and load(name))
    assert list(select.builds()) == ["baseline"]
