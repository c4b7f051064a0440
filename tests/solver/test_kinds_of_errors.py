"""Known, robust and clustered errors: against statsmodels, a dense formula, and each other."""

import datetime

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from panels import KINDS, panel
from posed import operator
from structured import grid

from dkz_mpi import InputError, Solver, differences, solve

EACH_KIND = pytest.mark.parametrize("kind", KINDS)
WAYS = [(np.array, "auto"), (sp.csr_array, "auto"), (sp.csr_array, "columns"), (operator, "auto")]


def assert_same_covariance(found, expected, tolerance=1e-8):
    sizes = np.sqrt(expected.diagonal().real)
    np.testing.assert_allclose((found - expected) / np.outer(sizes, sizes), 0, 0, tolerance)


@EACH_KIND
@pytest.mark.parametrize(("form", "precondition"), WAYS)
@pytest.mark.parametrize(("levels", "clusters"), [(6, 35), (20, 8)])
@pytest.mark.costly
def test_they_are_those_of_statsmodels(kind, form, precondition, levels, clusters):
    data = panel(levels, clusters)
    expected, wanted = data.covariance(kind), [1, 0, 4]
    options = {**data.options(kind), "precondition": precondition}
    result = solve(form(data.A[:, :-1]), data.b, covariance=wanted, **options)
    np.testing.assert_allclose(result.standard_errors, np.sqrt(expected.diagonal()), 1e-8)
    assert_same_covariance(result.covariance, expected[np.ix_(wanted, wanted)])
    assert result.undetermined is None
    # A redundant column changes nothing for the slopes, and leaves the dummies undetermined.
    result = solve(form(data.A), data.b, covariance=[0, 1], **options)
    np.testing.assert_allclose(result.standard_errors[:2], np.sqrt(expected.diagonal()[:2]), 1e-8)
    assert_same_covariance(result.covariance, expected[:2, :2])
    assert np.isnan(result.standard_errors[2:]).all()
    assert result.undetermined.tolist() == [False] * 2 + [True] * (levels + 3)


@pytest.mark.parametrize("kind", ["known", "robust", "clusters"])
def test_many_dummies_with_a_sparse_factor(kind):
    data = panel(270, 70)
    A, expected = sp.csr_array(data.A[:, :-1]), data.covariance(kind)
    result = solve(A, data.b, covariance=range(150), **data.options(kind))
    np.testing.assert_allclose(result.standard_errors, np.sqrt(expected.diagonal()), 1e-8)
    assert_same_covariance(result.covariance, expected[:150, :150])


def test_unknowns_that_are_not_determined_cost_no_solve():
    data = panel(60)
    result = solve(operator(data.A), data.b, **data.options("clusters"))
    assert any("took 3 solves" in note for note in result.notes)  # one refines the residual


@EACH_KIND
@pytest.mark.parametrize(("unit_of_b", "unit_of_a"), [(1e-200, 1e-150), (1e200, 1e150), (1, 1e-9)])
def test_units_and_a_shift_change_nothing(kind, unit_of_b, unit_of_a):
    data = panel(20, 8)
    A, units = data.A[:, :-1], np.r_[unit_of_a, np.ones(23)]
    errors = solve(A * units, (data.b + 1e7 * A[:, 0]) * unit_of_b, **data.options(kind))
    expected = np.sqrt(data.covariance(kind).diagonal()) * (1 if kind == "known" else unit_of_b)
    np.testing.assert_allclose(errors.standard_errors * units / expected, 1, 1e-6)


def sandwich(A, b, labels):
    m, n, count = *A.shape, len(set(labels))
    pseudoinverse = np.linalg.pinv(A)
    steps = (pseudoinverse * (b - A @ pseudoinverse @ b)) @ np.eye(count)[labels]
    return steps @ steps.conj().T * count / (count - 1) * (m - 1) / (m - n)


@pytest.mark.parametrize("form", [np.array, sp.csr_array, operator])
@pytest.mark.parametrize("count", [4, 20, 60])
@pytest.mark.parametrize(("imaginary", "real"), [(1j, False), (0, False), (1j, True)])
@pytest.mark.costly
def test_complex_data(form, count, imaginary, real):
    N, labels = np.random.default_rng(0).normal, np.arange(60) % count
    A, b = N(size=(60, 6)) + imaginary * N(size=(60, 6)), N(size=60) + 1j * N(size=60)
    options = {"errors": "robust"} if count == 60 else {"clusters": labels}
    result = solve(form(A), b, real=real, standard_errors=True, covariance=range(6), **options)
    if real:
        A, b = np.r_[A.real, A.imag], np.r_[b.real, b.imag]
        labels = np.arange(120) if count == 60 else np.tile(labels, 2)
    expected = sandwich(A, b, labels)
    assert_same_covariance(result.covariance, expected)
    np.testing.assert_allclose(result.standard_errors**2, expected.diagonal().real, 1e-8)


def test_a_known_complex_variance_is_that_of_both_parts():
    A, b = np.ones((4, 1)), np.array([1, 1j, 2, 2j])
    assert solve(A, b, errors="known").standard_errors == pytest.approx([0.5])
    assert solve(A, b, errors="known", real=True).standard_errors == pytest.approx([8**-0.5])


@pytest.mark.parametrize("sides", [2, 9])
@pytest.mark.parametrize("precondition", ["auto", "columns"])
def test_each_right_hand_side_has_its_own(sides, precondition):
    N, labels = np.random.default_rng(0).normal, np.arange(50) % 7
    A, b = N(size=(50, 3)), N(size=(50, sides)) * (np.arange(sides) != 1)
    options = {"standard_errors": True, "covariance": [0, 1, 2], "precondition": precondition}
    result = solve(A, b, clusters=labels, **options)
    expected = np.stack([sandwich(A, column, labels) for column in b.T], -1)
    np.testing.assert_allclose(result.covariance, expected, 1e-8)
    np.testing.assert_allclose(result.standard_errors**2, expected.diagonal().T, 1e-8)


def test_known_errors_need_no_spare_rows_and_take_a_penalty_for_a_prior():
    A, L = np.array([[1.0, 2, 0], [0, 1, 1]]), differences(3).tocsr().toarray()
    result = solve(A[:, :2], [1, 2], errors="known", row_weights=[4, 1])
    assert result.standard_errors == pytest.approx([4.25**0.5, 1])
    for penalty, prior in ((None, np.eye(3)), (L, L.T @ L)):
        result = solve(A, [1, 2], errors="known", damp=0.5, penalty=penalty, covariance=[0, 1, 2])
        assert_same_covariance(result.covariance, np.linalg.inv(A.T @ A + prior / 4))
        assert result.standard_errors is None


def test_they_follow_an_update():
    first, second = panel(seed=1), panel(seed=2)
    solver = Solver(sp.csr_array(first.A[:, :-1]), row_weights=first.weights)
    for data in (first, second, second._replace(weights=second.weights * (second.labels > 3))):
        solver.update(sp.csr_array(data.A[:, :-1]), data.weights)
        errors = solver.solve(data.b, clusters=data.labels).standard_errors
        np.testing.assert_allclose(errors, np.sqrt(data.covariance("clusters").diagonal()), 1e-8)


DAYS = np.datetime64("2013-01-01") + np.arange(12) % 4
LINE = np.vander(np.arange(12.0), 2), np.sin(np.arange(12.0))


@pytest.mark.parametrize(
    "labels",
    [
        ["a", "b", "c", "A"] * 3,
        [1, 2.5, 2**60, 2**60 + 1, 1.0, 2.5, str(2**60), 2**60 + 1, True, 2.5, 2**60, 2**60 + 1],
        [(0, "x"), (0, "y"), (1, "x"), (1, "y")] * 3,
        DAYS,
        [
            *DAYS[:4],
            *map(pd.Timestamp, DAYS[4:8]),
            *map(datetime.date.isoformat, DAYS[8:].tolist()),
        ],
        pd.Series(DAYS).dt.tz_localize("UTC"),
        pd.Series(list("wxyz") * 3, dtype="category"),
        pd.DataFrame({"town": list("wxyz") * 3}),
    ],
)
def test_labels_of_any_type(labels):
    result = solve(*LINE, clusters=labels)
    assert result.standard_errors**2 == pytest.approx(sandwich(*LINE, np.arange(12) % 4).diagonal())
    assert "only 4 clusters" in result.notes[-1]


@pytest.mark.parametrize(
    "labels",
    [
        *(["a", "b", gap] * 4 for gap in (None, np.nan, pd.NA, pd.NaT, "", " ", ("a", None))),
        np.tile([1, 2, np.nan], 4),
        np.tile(np.array(["2013", "2014", "NaT"], "M8[D]"), 4),
        np.ma.masked_equal(np.arange(12) % 3, 2),
        pd.Series([1, 2, None] * 4, dtype="Int64"),
        pd.Series(["a", "b", None] * 4, dtype="string"),
    ],
)
def test_a_gap_in_the_labels_is_refused_unless_its_weight_is_0(labels):
    with pytest.raises(InputError, match="no label in row 2 "):
        solve(*LINE, clusters=labels)
    assert solve(*LINE, clusters=labels, row_weights=[1, 1, 0] * 4).standard_errors.all()


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"clusters": [7] * 12}, "at least 2"),
        ({"clusters": [0, 1] * 6, "row_weights": [0, 1] * 6}, "at least 2"),
        ({"clusters": [0, 1]}, "each of the 12 rows"),
        ({"clusters": "day"}, "each of the 12 rows"),
        ({"clusters": np.eye(12, 2)}, "each of the 12 rows"),
        ({"clusters": [[0, 1]] * 12}, "one number, text or date"),
        ({"clusters": pd.Series(DAYS)[::-1], "row_weights": pd.Series([1] * 12)}, "indexes"),
        ({"clusters": DAYS, "errors": "known"}, "independent"),
        ({"clusters": DAYS, "damp": 1}, "bias"),
        ({"errors": "robust", "damp": "auto"}, "bias"),
        ({"errors": "robust", "damp": 1, "penalty": [0, 1]}, "bias"),
        ({"clusters": DAYS, "bounds": (0, None)}, "not linear"),
        ({"errors": "known", "l1": 1}, "not linear"),
        ({"errors": "robust", "loss": "huber"}, "not linear"),
        ({"errors": "known", "noise": 1}, "stops short"),
        ({"clusters": DAYS, "method": "kaczmarz"}, "lsq or auto"),
        ({"errors": "HC1"}, "robust"),
    ],
)
def test_refusals(options, reason):
    with pytest.raises(InputError, match=reason):
        solve(*LINE, **options)


@pytest.mark.parametrize("precondition", ["auto", "factor", "multilevel", "columns"])
def test_a_plain_solve_marks_what_it_finds_undetermined(precondition):
    A = sp.block_diag([grid(18, 18)[:, 1:], grid(3, 3), np.zeros((1, 1))], "csr")
    b = np.sin(np.arange(A.shape[0]))
    result = solve(A, b, precondition=precondition)
    assert np.flatnonzero(result.undetermined).tolist() == list(range(323, 333))
    assert solve(A, b, precondition=precondition, damp=0.1).undetermined is None
