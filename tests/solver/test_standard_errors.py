"""Standard errors, against statsmodels."""

import numpy as np
import pytest
import scipy.sparse as sp
import statsmodels.api as sm
from posed import operator
from structured import grid

from dkz_mpi import InputError, differences, solve
from dkz_mpi.comm import alerts
from dkz_mpi.parallel.cancellable import Interruption
from dkz_mpi.precondition.cholesky.factor import SparseCholesky
from dkz_mpi.precondition.dense.triangle import Triangle
from dkz_mpi.solver.uncertainty import Uncertainty

WAYS = pytest.mark.parametrize(
    ("form", "precondition"), [(np.array, "auto"), (np.array, "columns"), (operator, "auto")]
)


def regression(m=400):
    """Columns in their own units, and noise that the weights undo."""
    rng = np.random.default_rng(0)
    year, income, share = rng.uniform(1990, 2020, m), rng.lognormal(10, 1, m), rng.random(m) / 1e3
    A, weights = np.c_[np.ones(m), year, income, share], rng.uniform(0.1, 10, m)
    return A, A @ [-40, 0.02, 1e-5, 300] + rng.standard_normal(m) / np.sqrt(weights), weights


@WAYS
def test_a_weighted_regression(form, precondition):
    A, b, weights = regression()
    weights[:30], b[:30] = 0, np.nan
    fit = sm.WLS(b[30:], A[30:], weights[30:]).fit(method="qr")
    result = solve(form(A), b, row_weights=weights, standard_errors=True, precondition=precondition)
    np.testing.assert_allclose(result.x, fit.params, 1e-6)
    np.testing.assert_allclose(result.standard_errors, fit.bse, 1e-6)
    by_solves = any("took 4 solves" in note for note in result.notes)
    assert by_solves == (form is operator or precondition == "columns")


@WAYS
def test_what_the_data_do_not_determine_is_nan(form, precondition):
    A, b, _ = regression()
    group = np.arange(len(b)) % 3 == 0
    fit = sm.OLS(b, np.c_[A, group]).fit(method="qr")
    A = np.c_[A, group, ~group, np.zeros(len(b))]
    errors = solve(form(A), b, standard_errors=True, precondition=precondition).standard_errors
    assert np.isnan(errors[[0, 4, 5, 6]]).all()
    np.testing.assert_allclose(errors[1:4], fit.bse[1:4], 1e-6)


def test_nearly_dependent_columns():
    t = np.linspace(1, 2, 60)
    A, b = t[:, None] ** np.arange(7), np.sin(40 * t)
    expected = sm.OLS(b, A).fit().bse
    np.testing.assert_allclose(solve(A, b, standard_errors=True).standard_errors, expected, 1e-6)


@pytest.mark.parametrize(
    ("rows", "options", "why"), [(4, {}, "no more rows"), (400, {"maxiter": 0}, "no answer")]
)
def test_a_note_says_why_there_are_none(rows, options, why):
    A, b, _ = regression()
    result = solve(A[:rows], b[:rows], standard_errors=True, **options)
    assert np.isnan(result.standard_errors).all()
    assert any(why in note for note in result.notes)


def test_nearly_dependent_columns_cost_no_more_digits_than_they_must():
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((50, 4)), rng.standard_normal(50)
    A[:, 3] = A[:, 2] + 1e-5 * A[:, 3]
    residual = np.linalg.lstsq(A, b, rcond=None)[1]
    expected = np.linalg.norm(np.linalg.inv(np.linalg.qr(A, "r")), axis=1) * np.sqrt(residual / 46)
    np.testing.assert_allclose(solve(A, b, standard_errors=True).standard_errors, expected, 1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_a_weak_direction_counts_also_where_an_unknown_has_little_share_in_it(seed):
    rng = np.random.default_rng(seed)
    A, b = rng.standard_normal((50, 4)), rng.standard_normal(50)
    A[:, 3] = A[:, 2] + 2e-8 * (A[:, 3] + A[:, 0])
    expected = np.linalg.norm(np.linalg.inv(np.linalg.qr(A, "r")), axis=1)
    errors = solve(operator(A), b, errors="known").standard_errors
    np.testing.assert_allclose(errors, expected, 1e-6)


@pytest.mark.parametrize("precondition", ["columns", "factor"])
@pytest.mark.parametrize("wanted", [{"standard_errors": True}, {"covariance": [0, 1]}])
@pytest.mark.parametrize("status", ["interrupted", "time_limit"])
def test_a_stop_before_they_are_found_is_no_success(precondition, wanted, status, monkeypatch):
    find, A = Uncertainty.find, grid(20, 20)[:, 1:]
    begin, caches = Uncertainty.__init__, []

    def stopped(self, *args):
        caches[0].ranks.world.alerts |= alerts.STOP if status == "interrupted" else alerts.TIME_UP
        return find(self, *args)

    def noted(self, cache, *args):
        caches.append(cache)
        begin(self, cache, *args)

    monkeypatch.setattr(Uncertainty, "__init__", noted)
    monkeypatch.setattr(Uncertainty, "find", stopped)
    monkeypatch.setattr(SparseCholesky, "variances", lambda self: raising(Interruption))
    b = np.sin(np.arange(A.shape[0]))
    result = solve(A, b, precondition=precondition, **wanted)
    assert result.status == status and "x is an answer" in result.notes[-1]
    np.testing.assert_allclose(result.x, np.linalg.pinv(A.toarray()) @ b, atol=1e-6)


@WAYS
@pytest.mark.parametrize("sides", [1, 2, 6])
@pytest.mark.parametrize(("noise", "rtol"), [(1e-10, 1e-8), (1e-4, 1e-2), (3, 0.05)])
@pytest.mark.costly
def test_the_noise_is_that_which_the_minimum_leaves(form, precondition, sides, noise, rtol):
    N = np.random.default_rng(0).normal
    A = N(size=(1000, 100))
    b = A @ N(size=(100, sides)) + noise * N(size=(1000, sides))
    x = np.linalg.lstsq(A, b, rcond=None)[0]
    roots = np.sqrt(np.linalg.inv(A.T @ A).diagonal())
    expected = np.outer(roots, np.linalg.norm(b - A @ x, axis=0) / 30)
    result = solve(form(A), b, standard_errors=True, precondition=precondition, rtol=rtol)
    assert result.success and (np.abs(result.x.reshape(x.shape) - x) < expected / 10).all()
    np.testing.assert_allclose(result.standard_errors.reshape(x.shape), expected, 1e-4)


def chains(count, length):
    return sp.kron(sp.eye_array(count), differences(length).tocsr(), "csr")


@pytest.mark.parametrize("count", [3, 36, 43])
@pytest.mark.parametrize("damp", [1e-5, 1e-7, 1e-10, 1e-15])
@pytest.mark.parametrize("precondition", ["auto", "factor"])
@pytest.mark.costly
def test_what_only_a_slight_damping_determines_is_very_uncertain(count, damp, precondition):
    """The first chain is fixed at one end, and the others are free."""
    A = sp.vstack([chains(count, 7), sp.eye_array(1, 7 * count)] * 2, "csr")
    b, wanted = np.random.default_rng(0).normal(size=A.shape[0]), [3, 7, 8, 14]
    options = {"standard_errors": True, "covariance": wanted, "precondition": precondition}
    result = solve(A, b, damp=damp, **options)
    variance = (result.residual_norm**2 + damp**2 * result.x @ result.x) / len(b)
    free = variance / 7 / damp**2
    expected = [[2 * variance, 0, 0, 0], [0, free, free, 0], [0, free, free, 0], [0, 0, 0, free]]
    sizes = np.sqrt(np.diag(expected))
    assert result.success and not result.notes
    np.testing.assert_allclose(result.standard_errors[wanted], sizes, 1e-6)
    np.testing.assert_allclose((result.covariance - expected) / np.outer(sizes, sizes), 0, 0, 1e-6)


@pytest.mark.parametrize("free", [32, 33, 300])
def test_any_number_of_free_parts_takes_no_solve_for_each_unknown(free, monkeypatch):
    apply, columns = SparseCholesky.apply, []

    def counted(self, descent):
        columns.append(descent.size // len(descent))
        return apply(self, descent)

    monkeypatch.setattr(SparseCholesky, "apply", counted)
    fixed = grid(20, 20)[:, 1:]
    A = sp.block_diag([fixed, chains(free, 5)], "csr")
    b = np.random.default_rng(0).normal(size=A.shape[0])
    errors, m = solve(A, b, standard_errors=True).standard_errors, fixed.shape[0]
    np.testing.assert_allclose(errors[:399], sm.OLS(b[:m], fixed.toarray()).fit().bse, 1e-8)
    assert np.isnan(errors[399:]).all() and sum(columns) < 20


@pytest.mark.parametrize("weight", [1, 3, 0.7])
@pytest.mark.costly
def test_the_rank_of_very_many_networks_is_exact(weight):
    A = weight * sp.kron(sp.eye_array(125_000), differences(4).tocsr(), "csr")
    assert solve(A, np.ones(A.shape[0]), precondition="factor").rank == 375_000


@pytest.mark.parametrize("free", [0, 5, 50])
@pytest.mark.parametrize("precondition", ["auto", "factor", "multilevel"])
def test_a_light_row_fixes_a_heavy_network(free, precondition):
    A = sp.vstack([sp.eye_array(1, 12**3), grid(12, 12, 12)])
    A = sp.block_diag([A, chains(free, 4)] if free else [A], "csr")
    b, weights = np.random.default_rng(0).normal(size=A.shape[0]), np.full(A.shape[0], 1e6)
    b[0], weights[0] = 100, 1e-8
    if precondition == "multilevel":
        with pytest.raises(InputError, match="too light"):
            solve(A, b, row_weights=weights, precondition=precondition)
    else:
        result = solve(A, b, row_weights=weights, precondition=precondition)
        assert result.success and result.x[0] == pytest.approx(100, 1e-6)


def raising(error):
    raise error


def test_a_lack_of_memory_costs_only_them(monkeypatch):
    monkeypatch.setattr(Triangle, "variances", lambda self: raising(MemoryError("8 GiB")))
    result = solve([[1], [1], [1]], [1, 2, 6], standard_errors=True)
    assert result.success and result.x == pytest.approx([3])
    assert np.isnan(result.standard_errors).all() and "want of memory" in result.notes[-1]


def test_many_dependent_columns_are_counted_exactly_without_a_factor():
    rng = np.random.default_rng(0)
    X, b = rng.normal(size=(150, 6)), rng.normal(size=150)
    A = np.c_[X, np.tile(X[:, -1:], 80)]
    result = solve(A, b, standard_errors=True, precondition="columns")
    assert result.standard_errors[:5] == pytest.approx(sm.OLS(b, X).fit().bse[:5], 1e-6)


def test_dependent_columns_that_are_too_many_to_count_leave_no_errors():
    A = sp.block_diag([np.ones((3, 1)), np.ones((3, 1200))], "csr")
    result = solve(A, np.arange(6.0), standard_errors=True, precondition="columns")
    assert result.success and np.isnan(result.standard_errors).all()
    assert any("too many dependent columns" in note for note in result.notes)
