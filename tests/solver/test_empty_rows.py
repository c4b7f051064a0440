"""A row of zeros says nothing about x, whatever fill value its b holds."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from paper import distance, draw
from scipy.sparse.linalg import aslinearoperator

from dkz_mpi import Status, solve

FILLS = [1e3, 1e12, 1e20, 9.97e36]
EMPTY = [0, 17, 40]


def system(fill, n=20, is_complex=False, sides=()):
    """A, b with the fill value, and b without."""
    rng = np.random.default_rng(n)
    A = draw(rng, (3 * n, n), is_complex) * 10 ** rng.uniform(-2, 2, n)
    A[EMPTY] = 0
    clean = draw(rng, (3 * n, *sides), is_complex)
    clean[EMPTY] = 0
    b = clean.copy()
    b[EMPTY] = fill
    return A, b, clean


def least_squares(A, b, damp=0.0):
    n = A.shape[1]
    padded = np.concatenate([b, np.zeros((n, *b.shape[1:]))])
    return np.linalg.lstsq(np.vstack([A, damp * np.eye(n)]), padded, rcond=None)[0]


@pytest.mark.parametrize("fill", FILLS)
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, aslinearoperator])
@pytest.mark.parametrize(("n", "damp", "is_complex"), [(20, 0, 0), (20, 0.3, 1), (300, 0, 0)])
def test_x_is_that_of_the_other_rows_and_the_residual_is_the_true_one(
    fill, form, n, damp, is_complex
):
    A, b, clean = system(fill, n, is_complex)
    seen = []
    result = solve(form(A), b, damp=damp, callback=seen.append)
    assert result.status is Status.LEAST_SQUARES
    assert distance(result.x, least_squares(A, clean, damp)) < 1e-6
    residual = pytest.approx(np.linalg.norm(b - A @ result.x), rel=1e-12)
    assert result.residual_norm == residual and result.history[-1].residual_norm == residual
    assert seen[0].residual_norm == pytest.approx(np.linalg.norm(b - A @ seen[0].x), rel=1e-12)
    assert result.rhs_norm == pytest.approx(np.linalg.norm(b), rel=1e-12)


@pytest.mark.parametrize("fill", FILLS)
def test_with_bounds_and_weights(fill):
    A, b, clean = system(fill)
    roots = np.linspace(0, 3, len(b))
    result = solve(A, b, bounds=(0, None), row_weights=roots**2)
    assert result.success
    assert distance(result.x, scipy.optimize.nnls(roots[:, None] * A, roots * clean)[0]) < 1e-6
    assert result.residual_norm == pytest.approx(np.linalg.norm(roots * (b - A @ result.x)))


@pytest.mark.parametrize("fill", FILLS)
@pytest.mark.parametrize("count", [2, 20])
def test_each_right_hand_side_has_its_own(fill, count):
    A, b, clean = system(fill, sides=(count,))
    b[:, 0] = clean[:, 0]
    result = solve(A, b, standard_errors=True)
    residuals = np.linalg.norm(b - A @ result.x, axis=0)
    assert result.success and distance(result.x, least_squares(A, clean)) < 1e-6
    np.testing.assert_allclose([each.residual_norm for each in result.per_column], residuals)
    unit = np.sqrt(np.linalg.inv(A.T @ A).diagonal() / (len(b) - A.shape[1]))
    np.testing.assert_allclose(result.standard_errors, np.outer(unit, residuals), rtol=1e-6)


@pytest.mark.parametrize("fill", FILLS)
def test_the_lasso_meets_its_conditions(fill):
    A, b, clean = system(fill)
    result = solve(A, b, l1=5.0)
    pulls, is_zero = 2 * A.T @ (clean - A @ result.x) / 5.0, result.x == 0
    assert result.success and 0 < is_zero.sum() < len(pulls) and abs(pulls[is_zero]).max() <= 1
    np.testing.assert_allclose(pulls[~is_zero], np.sign(result.x[~is_zero]), atol=1e-3)


@pytest.mark.parametrize("fill", FILLS)
def test_the_huber_loss_names_them(fill):
    A, b, clean = system(fill)
    result = solve(A, b, loss="huber", loss_scale=4.0)
    assert result.success and result.outliers.tolist() == EMPTY
    assert distance(result.x, least_squares(A, clean)) < 1e-6


@pytest.mark.parametrize(("damp", "end"), [(0, Status.LEAST_SQUARES), ("auto", Status.ABOVE_NOISE)])
def test_a_noise_level_is_held_against_the_true_residual(damp, end):
    A, b, _ = system(1e6)
    assert solve(A, b, noise=1e5, damp=damp).status is end
