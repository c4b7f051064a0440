"""Programs as users of the earlier releases wrote them. Their results count, not just the names."""

import copy
import dataclasses
import json
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from paper import distance
from scipy.sparse.linalg import lsqr

from dkz_mpi import Solver, solve

RNG = np.random.default_rng(0)
A, X = RNG.normal(size=(120, 12)), RNG.normal(size=12)
NOISY = A @ X + 0.1 * RNG.normal(size=120)


def test_the_paper_s_iterates():
    x = np.zeros(12)
    for row, entry in [*zip(A, NOISY, strict=True)] * 3:
        x += 1.5 * (entry - row @ x) / (row @ row) * row
    result = solve(A, NOISY, method="kaczmarz", omega=1.5, maxiter=3)
    assert (result.status, result.iterations) == ("max_iterations", 3)
    assert distance(result.x, x) < 1e-12


@pytest.mark.parametrize("damp", [0, 2])
def test_a_few_iterations_of_lsq_are_those_of_scipy(damp):
    result = solve(sp.csr_array(A), NOISY, method="lsq", damp=damp, maxiter=4)
    assert distance(result.x, lsqr(A, NOISY, damp, iter_lim=4)[0]) < 1e-10


def test_a_loop_that_goes_on_from_its_last_x_gets_nearer():
    solver, x, residuals = Solver(A), None, [np.linalg.norm(NOISY)]
    for _ in range(4):
        result = solver.solve(NOISY, x0=x, maxiter=1)
        x, residuals = result.x, [*residuals, result.residual_norm]
    assert (np.diff(residuals) < 1e-12).all() and distance(x, X) < 0.1


def test_a_callback_that_likes_what_it_sees_gets_that_x():
    seen = []

    def is_good(progress):
        seen.append(progress.x)
        return progress.residual_norm < 1e-3

    result = solve(A, A @ X, callback=is_good)
    assert result.status == "stopped" and (result.x == seen[-1]).all()


@pytest.mark.parametrize("goal", [{"rtol": 1e-3}, {"rtol": 0, "atol": 1e-2}, {"noise": 2.0}])
def test_a_loose_goal_ends_early(goal):
    wide = np.random.default_rng(1).normal(size=(300, 400))
    result = solve(wide, wide @ np.ones(400), **goal)
    assert result.status.answered and result.residual_norm > 1e-5 * result.rhs_norm


@pytest.mark.parametrize("columns", [1, 3])
def test_stop_iteration_from_a_callback_reaches_the_caller(columns):
    solver, budget = Solver(A), iter(range(1))
    with pytest.raises(StopIteration):
        solver.solve(np.tile(NOISY, (columns, 1)).T, callback=lambda _: next(budget))
    assert solver.solve(NOISY).status == "least_squares"


def as_json(result):
    fields = dataclasses.asdict(result)
    fields.update(x=result.x.tolist(), per_column=list(result.per_column))
    return json.loads(json.dumps(fields))


def test_a_result_goes_to_json():
    result = solve(A, np.column_stack([NOISY, A @ X]))
    stored = as_json(result)
    assert stored["status"] == "least_squares" and stored["x"] == result.x.tolist()
    assert [column[0] for column in stored["per_column"]] == ["least_squares", "converged"]


@pytest.mark.parametrize("again", [copy.deepcopy, lambda r: pickle.loads(pickle.dumps(r))])
def test_a_result_can_be_copied(again):
    result = solve(A, np.column_stack([NOISY, A @ X]))
    assert list(again(result).per_column) == list(result.per_column) != []
    assert (again(result).per_column.residual_norm == result.per_column.residual_norm).all()
