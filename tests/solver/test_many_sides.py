"""Many right-hand sides: each ends as it would alone."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from paper import draw

from dkz_mpi import Solver, solve
from dkz_mpi.solver.engine import Engine


def system(seed, m=60, n=20, k=11):
    """The first columns are consistent, and one is zero."""
    rng = np.random.default_rng(seed)
    A = draw(rng, (m, n), seed % 2) * (rng.random((m, n)) < 0.5)
    B = draw(rng, (m, k), seed % 2) * 10.0 ** rng.integers(-9, 9, k)
    B[:, :4], B[:, 4] = A @ draw(rng, (n, 4), seed % 2), 0
    return A, B


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "options",
    [
        {"method": "kaczmarz", "omega": 1.3, "leaf_omega": 1.5, "tree": "binary", "nodes": 7},
        {"method": "kaczmarz", "nodes": 3, "shuffle": 1},
        {"method": "cg", "nodes": 4},
        {"method": "cg", "tree": "chain", "nodes": 3},
        {"method": "lsq", "damp": 0.5},
    ],
)
def test_each_column_has_the_iterates_of_its_own_solve(seed, options):
    A, B = system(seed)
    A = sp.csr_array(A) if seed > 1 else A
    options = {**options, "maxiter": 6, "rtol": 0}
    together = solve(A, B, **options)
    for k, b in enumerate(B.T):
        alone = solve(A, b, **options)
        np.testing.assert_allclose(together.x[:, k], alone.x, 1e-9)
        assert together.per_column[k][:3] == (alone.status, alone.method, alone.iterations)


@pytest.mark.parametrize("precondition", ["auto", "none", "factor"])
def test_each_column_has_its_own_status(precondition):
    A, B = system(0)
    result = solve(A, B, precondition=precondition)
    assert [o.status for o in result.per_column] == ["converged"] * 5 + ["least_squares"] * 6
    assert (result.status, result.per_column[4].iterations) == ("least_squares", 0)
    np.testing.assert_allclose(result.x, np.linalg.lstsq(A, B, rcond=None)[0], 1e-5)
    np.testing.assert_allclose(result.per_column.rhs_norm, np.linalg.norm(B, axis=0))
    assert result.residual_norm == pytest.approx(np.linalg.norm(B - A @ result.x))


def test_the_worst_status_is_that_of_the_whole():
    A, B = system(0)
    result = solve(A, B[:, 3:5], maxiter=1, method="lsq")
    assert [o.status for o in result.per_column] == ["max_iterations", "converged"]
    assert result.status == "max_iterations"


def test_a_single_column_gives_a_flat_x():
    A, B = system(0)
    result = solve(A, B[:, :1])
    assert (result.x.shape, len(result.per_column)) == ((20,), 1)


def test_one_equation_may_have_many_right_hand_sides():
    np.testing.assert_allclose(solve([[3, 4]], [[25, 50]]).x, [[3, 6], [4, 8]])


def test_a_shared_factor_gives_the_shortest_solutions_at_any_scale():
    A, B = system(2, k=40)
    A[:, 3], A[:, 7], B[:, 8], B[:, 9] = 5 * A[:, 2], 0, 1e200 * B[:, 0], 1e-200 * B[:, 0]
    np.testing.assert_allclose(
        np.delete(solve(A, B).x, 7, 0), np.linalg.pinv(np.delete(A, 7, 1)) @ B, 1e-6
    )


@pytest.mark.parametrize("form", [np.asfortranarray, np.float32, sp.csc_array, np.ndarray.tolist])
def test_b_in_any_form(form):
    A, B = system(0)
    B = np.float32(B).astype(float)
    np.testing.assert_allclose(solve(A, form(B)).x, solve(A, B).x, 1e-9)


def test_thousands_of_columns_take_bounded_memory():
    rng = np.random.default_rng(0)
    A, B = rng.standard_normal((2000, 10)), rng.standard_normal((2000, 4000))
    solver = Solver(A)
    tracemalloc.start()
    result = solver.solve(B)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < B.nbytes / 3
    np.testing.assert_allclose(result.x, np.linalg.pinv(A) @ B, atol=1e-12)


def test_the_callback_sees_each_column_and_can_stop_them_all():
    A, B = system(0, k=20)
    seen = []
    result = solve(A, B, callback=seen.append)
    for k, outcome in enumerate(result.per_column):
        assert [p.iteration for p in seen if p.column == k] == [*range(1, outcome.iterations + 1)]
    result = solve(A, B, callback=lambda p: p.column == 2)
    assert (result.status, result.per_column[-1].status) == ("stopped", "stopped")
    norms = np.linalg.norm(B - A @ result.x, axis=0)
    np.testing.assert_allclose(result.per_column.residual_norm, norms, 1e-9, 1e-14)


@pytest.mark.parametrize("precondition", ["factor", "none"])
def test_a_snapshot_has_each_column_with_its_own_residual(monkeypatch, precondition):
    """As a checkpoint takes it: after a batch with a factor, or else during a column's solve."""
    (A, B), taken, solve_all = system(0, k=20), [], Engine.solve

    def watched(engine, rhs, goal, start, _watchers):
        return solve_all(engine, rhs, goal, start, [lambda _: lambda m: taken.append(m.snapshot())])

    monkeypatch.setattr(Engine, "solve", watched)
    assert solve(A, B, precondition=precondition).success and taken
    for x, history in taken:
        expected = np.linalg.norm(B - A @ x, axis=0)
        off = [entry.residual_norm for entry in history] - expected
        assert (abs(off) <= 1e-9 * np.linalg.norm(B, axis=0)).all()
