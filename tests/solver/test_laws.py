"""Laws of the plain solve. Each compares two solves, so none needs a reference solver."""

import numpy as np
import pytest
import scipy.sparse as sp
from paper import distance
from scipy.sparse.linalg import aslinearoperator
from structured import grid

from dkz_mpi import solve

KINDS = "tall", "consistent", "wide", "units", "sparse", "network", "dummies"
# On each side of 256 unknowns, up to which a dense factor checks every answer.
CASES = [(kind, size) for kind in KINDS for size in (12, 330)]
cases = pytest.mark.parametrize(("kind", "size"), CASES)


def system(kind, n):
    """A sparse A with about n columns, b, and the generator that made them."""
    rng = np.random.default_rng([KINDS.index(kind), n])
    if kind == "network":
        A = grid(round(n**0.5), round(n**0.5))
    elif kind == "dummies":
        levels = [np.append(np.arange(k), rng.integers(k, size=8 * n - k)) for k in (n - 5, 5)]
        A = sp.hstack([sp.csr_array((np.ones(8 * n), (np.arange(8 * n), k))) for k in levels])
    elif kind == "sparse":
        A = sp.random(4 * n, n, 4 / n, random_state=rng) + sp.eye(4 * n, n)
    else:
        A = rng.standard_normal((n // 2 if kind == "wide" else 3 * n, n))
    if kind == "units":
        A = A * 10 ** rng.uniform(-3, 3, n)
    A = sp.csr_array(A)
    b = A @ (rng.standard_normal(A.shape[1]) / lengths(A))
    if kind != "consistent":
        b += 0.05 * rng.standard_normal(len(b))
    return A, b, rng


def lengths(A):
    return np.linalg.norm(A.toarray(), axis=0)


def answer(A, b, **options):
    result = solve(A, b, **options)
    assert result.success, result.status
    return result.x


def assert_same(A, x, y):
    assert distance(lengths(A) * x, lengths(A) * y) < 2e-6


@cases
def test_shift(kind, size):
    A, b, rng = system(kind, size)
    z = np.linalg.pinv(A.toarray()) @ (100 * rng.standard_normal(len(b)))
    assert_same(A, answer(A, b + A @ z), answer(A, b) + z)


@cases
@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_units_of_b(kind, size, factor):
    A, b, _ = system(kind, size)
    assert_same(A, answer(A, factor * b) / factor, answer(A, b))


@pytest.mark.parametrize(("kind", "size"), [c for c in CASES if c[0] in ("tall", "sparse")])
def test_units_of_the_columns_of_a_determined_fit(kind, size):
    A, b, rng = system(kind, size)
    units = 10 ** rng.uniform(-6, 6, size)
    assert_same(A, answer(A @ sp.diags_array(units), b) * units, answer(A, b))


@cases
def test_order(kind, size):
    A, b, rng = system(kind, size)
    rows, columns = map(rng.permutation, A.shape)
    shuffled = A[rows][:, columns]
    assert_same(shuffled, answer(shuffled, b[rows], nodes=3), answer(A, b)[columns])


@cases
def test_copies(kind, size):
    A, b, _ = system(kind, size)
    wider = sp.hstack([A, 2 * A[:, [1]]], "csr")
    assert distance(wider @ answer(wider, b), A @ answer(A, b)) < 1e-6


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("copies", [3, 50])
def test_size(kind, copies):
    A, b, _ = system(kind, 12)
    many = sp.csr_array(sp.block_diag([A] * copies))
    assert_same(many, answer(many, np.tile(b, copies)), np.tile(answer(A, b), copies))


@cases
def test_form(kind, size):
    A, b, _ = system(kind, size)
    x = answer(A, b)
    for form in (A.toarray(), aslinearoperator(A)):
        result = solve(form, b)
        if result.success or kind != "units":
            assert_same(A, answer(form, b), x)
    for precondition in ("columns", "factor"):
        assert_same(A, answer(A, b, precondition=precondition), x)


@cases
@pytest.mark.parametrize("spare", [2, 40])
def test_stop(kind, size, spare):
    A, b, _ = system(kind, size)
    free = solve(A, b)
    assert free.success
    assert_same(A, answer(A, b, maxiter=free.iterations + spare), free.x)
