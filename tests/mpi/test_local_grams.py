"""On real ranks: LSQR on the blocks' own Gram matrices, where the rows are very many."""

import numpy as np
import pytest
import scipy.sparse as sp
from paper import distance, share
from structured import FEATURES, N, local_rows, solved

from dkz_mpi import Solver, solve
from dkz_mpi.rows import gram

pytestmark = pytest.mark.mpi

COLUMNS = {"precondition": "columns"}


@pytest.fixture
def tall(monkeypatch):
    """Few pairs of unknowns meet, but they are numbered at random."""
    monkeypatch.setattr(gram, "_CHUNK", 3000)
    rng = np.random.default_rng(5)
    A = local_rows(rng, 8 * N, 3)
    return rng, A[:, rng.permutation(N)]


@pytest.fixture
def products(monkeypatch, world):
    """Gives the most products with a Gram matrix that a rank has taken since it was last called."""
    calls, product = [], gram.Gram.add_product
    monkeypatch.setattr(gram.Gram, "add_product", lambda *args: calls.append(product(*args)))

    def count():
        most = max(world.allgather(len(calls)))
        calls.clear()
        return most

    return count


@pytest.mark.parametrize("feature", FEATURES)
def test_lsqr_on_gram_matrices_takes_the_steps_of_lsqr_on_rows(
    world, tall, products, feature, monkeypatch
):
    _, A = tall
    options = {"tree": "binary", **COLUMNS} if feature == "x0" else COLUMNS
    result, error = solved(world, np.random.default_rng(0), A, feature, **options)
    assert error < 1e-6 and products() > result.iterations / 2
    monkeypatch.setattr(gram, "suits", lambda _: False)
    plain, _ = solved(world, np.random.default_rng(0), A, feature, **options)
    assert abs(result.iterations - plain.iterations) <= 2 and not products()


def test_with_dependent_columns_they_end_at_the_shortest_x(world, tall, products):
    rng, A = tall
    A = A.tolil()
    A[:, 5] = 3 * A[:, [9]]
    result, error = solved(world, rng, A, "awkward", **COLUMNS)
    assert error < 1e-6 and products() > result.iterations and result.rank == N - 1


def test_they_are_given_up_where_they_would_lose_digits(world, tall, products):
    rng, A = tall
    A = A.tolil()
    A[:, 5] = A[:, [9]].toarray() * (1 + 1e-5 * rng.standard_normal((8 * N, 1)))
    assert solved(world, rng, A, "awkward", **COLUMNS)[1] < 1e-4
    b, mine = rng.standard_normal(8 * N), share(world, 8 * N)
    solver = Solver(A.tocsr()[mine], comm=world, **COLUMNS)
    assert solver.solve(b[mine]).success and products()
    assert solver.solve(b[mine]).success and not products()


def test_that_of_a_penalty_follows_damp(world, tall, products):
    rng, L = tall
    A, b = sp.eye_array(N, format="csr"), rng.standard_normal(N)
    mine = share(world, N)
    solver = Solver(A[mine], comm=world, penalty=L[share(world, L.shape[0])], **COLUMNS)
    for damp in (0.001, 0.01):
        result = solver.solve(b[mine], damp=damp)
        assert products()
        assert distance(result.x, np.linalg.solve((A + damp**2 * L.T @ L).toarray(), b)) < 1e-5


@pytest.mark.parametrize("scale", [1e-170, 1e170])
def test_rows_whose_squares_leave_the_range_get_none(world, tall, scale):
    rng, A = tall
    b, mine = rng.standard_normal(A.shape[0]), share(world, A.shape[0])
    usual, extreme = (solve(s * A[mine], b[mine], comm=world, **COLUMNS) for s in (1, scale))
    assert distance(scale * extreme.x, usual.x) < 1e-6
    assert abs(extreme.iterations - usual.iterations) <= 2


def test_watching_changes_no_iterate(world, tall):
    rng, A = tall
    b, mine = rng.standard_normal(A.shape[0]), share(world, A.shape[0])
    quiet, watched = (
        solve(A[mine], b[mine], comm=world, callback=f, **COLUMNS) for f in (None, id)
    )
    assert (quiet.x == watched.x).all() and quiet.iterations == watched.iterations
