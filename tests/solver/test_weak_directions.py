"""l1 and the Huber loss where columns are nearly alike, so that a small step proves little."""

import pytest
from alike import alike_columns
from references import by_convex_solver


def assert_is_the_minimiser(problem):
    result = problem.solve()
    assert result.success, result.notes
    x = by_convex_solver(problem, result)
    is_better = problem.objective(result.x, result) <= problem.objective(x, result)
    assert is_better or problem.distance(result.x, x) < 1e-5


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("option", ["lasso", "variation", "huber"])
@pytest.mark.parametrize("numbers", ["real", "complex", "real unknowns"])
@pytest.mark.parametrize("form", ["dense", "operator"])
@pytest.mark.costly
def test_x_is_the_minimiser(seed, option, numbers, form):
    assert_is_the_minimiser(alike_columns(seed, option, numbers, form))


@pytest.mark.parametrize(("seed", "option"), [(7, "lasso"), (20, "lasso"), (108, "variation")])
def test_a_rough_step_that_is_small_does_not_end_the_solve(seed, option):
    assert_is_the_minimiser(alike_columns(seed, option, "real", "operator"))


def test_nor_do_dual_variables_that_lag_behind_a_good_opening(monkeypatch):
    monkeypatch.setattr("dkz_mpi.regularise.primal_dual.opening_length", lambda _: 400)
    assert_is_the_minimiser(alike_columns(132, "lasso", "real", "dense"))
