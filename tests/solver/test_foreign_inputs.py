"""What other libraries hand over: missing entries, and operators that are only real-linear."""

import numpy as np
import pandas as pd
import pylops
import pytest
from scipy.sparse.linalg import LinearOperator

from dkz_mpi import InputError, Solver, solve

RNG = np.random.default_rng(0)
A, B = RNG.integers(-9, 9, (8, 3)), RNG.integers(-9, 9, (8, 2))
WEIGHTS = np.array([1, 2, 0, 1, 1, 3, 1, 1])
KEPT = WEIGHTS > 0


def masked(array):
    mask = np.zeros(array.shape, bool)
    mask[(2, 1)[: array.ndim]] = True
    return np.ma.array(array, mask=mask)


def in_pandas(dtype):
    def convert(array):
        table = (pd.DataFrame if array.ndim > 1 else pd.Series)(array).astype(dtype)
        return table.mask(masked(array).mask, pd.NA)

    return convert


FORMS = {
    "masked integers": masked,
    "masked floats": lambda array: masked(array.astype(float)),
    "a list of masked rows": lambda array: list(masked(array)),
    "Int64": in_pandas("Int64"),
    "Float64": in_pandas("Float64"),
    "objects": in_pandas(object),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize("b", [B[:, 0], B], ids=["one side", "two"])
def test_an_entry_may_be_missing_only_in_a_row_of_weight_0(form, b):
    expected = solve(A[KEPT], b[KEPT], row_weights=WEIGHTS[KEPT]).x
    np.testing.assert_allclose(solve(form(A), form(b), row_weights=WEIGHTS).x, expected)
    np.testing.assert_allclose(Solver(A, row_weights=WEIGHTS).solve(form(b)).x, expected)
    for given, name in (((form(A), b), "A"), ((A, form(b)), "b")):
        with pytest.raises(InputError, match=rf"{name}\b.*(missing|NaN).* (row|entry) 2\b"):
            solve(*given, row_weights=np.roll(WEIGHTS, 1))
        with pytest.raises(InputError, match=rf"{name}\b.*(missing|NaN)"):
            solve(*given)


def test_a_mask_that_hides_nothing_is_no_fault():
    assert solve(np.ma.array(A), np.ma.array(A.sum(axis=1), mask=False)).status == "converged"


@pytest.mark.filterwarnings("ignore:numpy backend always returns complex128")
@pytest.mark.parametrize(
    "make",
    [
        lambda M: pylops.signalprocessing.FFT(16, real=True, dtype=float),
        lambda M: pylops.signalprocessing.FFT2D((4, 4), real=True, dtype=float),
        lambda M: pylops.Real(30) @ pylops.MatrixMult(M, dtype=complex),
        lambda M: pylops.MatrixMult(M, dtype=complex) @ pylops.Real(16),
    ],
)
def test_a_real_linear_operator_is_told_its_remedy(make):
    rng = np.random.default_rng(1)
    operator, x = make(rng.standard_normal((30, 32)).view(complex)), rng.standard_normal(16)
    with pytest.raises(InputError, match="pass real=True"):
        solve(operator, operator @ x)
    np.testing.assert_allclose(solve(operator, operator @ x, real=True).x, x, atol=1e-6)


def test_a_wrong_adjoint_is_not_told_that():
    M = A + 1j * A[::-1]
    with pytest.raises(InputError, match="rmatvec is not the adjoint"):
        solve(LinearOperator(M.shape, M.dot, M.T.dot, dtype=complex), B[:, 0])
