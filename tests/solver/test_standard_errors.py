"""Standard errors, against statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from posed import operator
from structured import grid

from dkz_mpi import solve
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


@pytest.mark.parametrize("precondition", ["columns", "factor"])
@pytest.mark.parametrize("wanted", [{"standard_errors": True}, {"covariance": [0, 1]}])
@pytest.mark.parametrize("status", ["interrupted", "time_limit"])
def test_a_stop_before_they_are_found_is_no_success(precondition, wanted, status, monkeypatch):
    find, A = Uncertainty.find, grid(20, 20)[:, 1:]

    def stopped(self, *args):
        self._findings.ranks.world.alerts |= (
            alerts.STOP if status == "interrupted" else alerts.TIME_UP
        )
        return find(self, *args)

    monkeypatch.setattr(Uncertainty, "find", stopped)
    monkeypatch.setattr(SparseCholesky, "variances", lambda self: raising(Interruption))
    b = np.sin(np.arange(A.shape[0]))
    result = solve(A, b, precondition=precondition, **wanted)
    assert result.status == status and "x is an answer" in result.notes[-1]
    np.testing.assert_allclose(result.x, np.linalg.pinv(A.toarray()) @ b, atol=1e-6)


def raising(error):
    raise error


def test_a_lack_of_memory_costs_only_them(monkeypatch):
    monkeypatch.setattr(Triangle, "variances", lambda self: raising(MemoryError("8 GiB")))
    result = solve([[1], [1], [1]], [1, 2, 6], standard_errors=True)
    assert result.success and result.x == pytest.approx([3])
    assert np.isnan(result.standard_errors).all() and "want of memory" in result.notes[-1]
