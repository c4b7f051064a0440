"""Where inputs carry labels, those decide. tests/mpi/test_labels.py has what needs ranks."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from scipy.optimize import Bounds

from dkz_mpi import InputError, Solver, analyze_relaxation, solve

RNG = np.random.default_rng(0)
NAMES, MIXED = ["km", "minutes", "toll"], ["toll", "km", "minutes"]
A = pd.DataFrame(RNG.normal(size=(9, 3)), columns=NAMES)
B, WEIGHTS = pd.Series(RNG.normal(size=9)), pd.Series(RNG.uniform(1, 9, 9))
VECTOR = pd.Series([0.5, 2.0, 7.0], NAMES)
INDEXES = {
    "default": pd.RangeIndex(9),
    "text": pd.Index([*"abcdefghi"]),
    "dates": pd.date_range("2020-01-01", periods=9),
    "two levels": pd.MultiIndex.from_product([[*"abc"], range(3)]),
    "repeats and NaN": pd.Index([1, 1, 2, 2, 3, 3, 4, 5, np.nan]),
}


@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_rows_must_have_the_same_index(index):
    a, b, w = (given.set_axis(index) for given in (A, B, WEIGHTS))
    expected = solve(A.to_numpy(), B.to_numpy(), row_weights=WEIGHTS.to_numpy()).x
    np.testing.assert_allclose(solve(a, b, row_weights=w).x, expected)
    np.testing.assert_allclose(solve(a[::-1], b.to_numpy()[::-1], row_weights=w[::-1]).x, expected)
    for call, cause in [
        (lambda: solve(a, b[::-1]), "b and A"),
        (lambda: solve(a[::-1], b), "b and A"),
        (lambda: solve(a, b.to_frame().T.iloc[:, ::-1]), "b and A"),
        (lambda: Solver(a).solve(pd.concat([b, b], axis=1)[::-1]), "b and A"),
        (lambda: Solver(a, row_weights=w[::-1]), "row_weights and A"),
        (lambda: solve(a.to_numpy(), b, row_weights=w[::-1]), "b and row_weights"),
        (lambda: analyze_relaxation(a, b[::-1]), "b and A"),
    ]:
        with pytest.raises(InputError, match=f"{cause} have different indexes.*to_numpy"):
            call()


def test_the_coordinates_of_an_xarray_are_labels():
    a = xr.DataArray(A.to_numpy(), {"time": np.arange(9), "term": NAMES})
    b = xr.DataArray(B.to_numpy(), {"time": np.arange(9)})
    result = solve(a, b, damp=1, x0=VECTOR[MIXED].to_xarray())
    assert result.names == tuple(NAMES)
    np.testing.assert_allclose(result.x, solve(A, B, damp=1, x0=VECTOR.to_numpy()).x)
    with pytest.raises(InputError, match="different indexes"):
        solve(a, b[::-1])
    M = xr.DataArray(np.linalg.inv(A.T @ A), {"row": NAMES, "column": NAMES})
    result = solve(a, b, method="lsq", precondition=M.sel(row=MIXED, column=MIXED))
    assert result.success and result.iterations <= 2


ROWS = pd.DataFrame([[1.0, -2, 0], [0, 3, 5]], columns=NAMES)
OPTIONS = {
    "x0": lambda pick: {"x0": pick(VECTOR), "damp": 2},
    "x0 as a row": lambda pick: {"x0": pick(VECTOR.to_frame().T), "damp": 2},
    "lower": lambda pick: {"bounds": (pick(VECTOR), None)},
    "both bounds": lambda pick: {"bounds": [pick(VECTOR), pick(2 * VECTOR)]},
    "a diagonal": lambda pick: {"penalty": pick(VECTOR), "damp": 2},
    "rows": lambda pick: {"penalty": pick(ROWS), "damp": 2},
}


@pytest.mark.parametrize("frame", [A, pl.from_pandas(A)], ids=["pandas", "polars"])
@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
def test_what_has_an_entry_for_each_unknown_is_matched_by_name(frame, options):
    expected = solve(A.to_numpy(), B, **options(lambda given: given.to_numpy())).x
    np.testing.assert_allclose(solve(frame, B, **options(lambda given: given[MIXED])).x, expected)

    def renamed(names):
        return options(lambda given: given.set_axis(names, axis=given.ndim - 1))

    np.testing.assert_allclose(solve(frame, B, **renamed(range(3))).x, expected)
    np.testing.assert_allclose(solve(A.to_numpy(), B, **renamed(NAMES)).x, expected)
    with pytest.raises(InputError, match=r"cannot be matched by name .* 'toll' is missing"):
        solve(frame, B, **renamed(["km", "minutes", "fee"]))


def test_numbered_columns_are_labels_too():
    frame, x0 = A.set_axis([2, 0, 1], axis=1), pd.Series([10.0, 20, 30])
    np.testing.assert_array_equal(solve(frame, B, x0=x0, maxiter=0).x, [30, 10, 20])
    result = solve(pd.DataFrame(A.to_numpy()), B, x0=x0[::-1], maxiter=0)
    assert result.names is None and result.x.tolist() == [10, 20, 30]


def test_labels_must_agree_with_each_other_if_a_has_none():
    with pytest.raises(InputError, match="upper bound and the lower bound differ in their labels"):
        solve(A.to_numpy(), B, bounds=(-VECTOR, VECTOR[MIXED]))
    with pytest.raises(InputError, match="x0 and penalty differ in their labels"):
        solve(A.to_numpy(), B, penalty=ROWS, x0=VECTOR[MIXED], damp=1)


def test_x0_is_matched_with_the_columns_of_b_too():
    b, x0 = pd.DataFrame({"u": B, "v": WEIGHTS}), pd.DataFrame({"u": VECTOR, "v": -VECTOR})
    result = solve(A, b, x0=x0.loc[MIXED, ["v", "u"]], maxiter=0)
    np.testing.assert_array_equal(result.x, x0.to_numpy())


def test_a_labelled_preconditioner_is_matched_on_both_axes():
    frame = A * [1, 100, 10_000]
    M = pd.DataFrame(np.linalg.inv(frame.T @ frame), NAMES, NAMES)
    given, plain = (
        solve(frame, B, method="lsq", precondition=each, maxiter=1)
        for each in (M.loc[MIXED, NAMES[::-1]], M.to_numpy())
    )
    np.testing.assert_allclose(given.x, plain.x)


@pytest.mark.parametrize(
    "bounds",
    [[(0, 1), (2, 3)], [[0, 1], [2, 3]], ((0, 1), (2, 3)), ((0, None), (0, None))],
    ids=str,
)
def test_bounds_that_may_be_a_pair_for_each_unknown_are_refused(bounds):
    with pytest.raises(InputError, match="bounds is ambiguous"):
        solve(np.eye(2), [9, -9], bounds=bounds)


@pytest.mark.parametrize(
    "bounds", [([0, 1], [2, 3]), [*np.array([[0, 1], [2, 3]])], Bounds([0, 1], [2, 3])]
)
def test_bounds_that_are_plainly_lower_and_upper(bounds):
    np.testing.assert_allclose(solve(np.eye(2), [9, -9], bounds=bounds).x, [2, 1])
