"""On real ranks: LSQR on the blocks' own Gram matrices, where the rows are very many."""

import numpy as np
import pytest
import scipy.sparse as sp
from paper import distance, share
from structured import FEATURES, N, local_rows, solved

from dkz_mpi import Solver, solve
from dkz_mpi.rows import gram
from dkz_mpi.solver.auto import rungs
from dkz_mpi.solver.findings import condensed

pytestmark = pytest.mark.mpi


@pytest.fixture
def tall(monkeypatch):
    """Few pairs of unknowns meet, but they are numbered at random. It counts as large."""
    monkeypatch.setattr(condensed, "_FEWEST", 0)
    monkeypatch.setattr(gram, "_CHUNK", 3000)
    monkeypatch.setattr(rungs, "RUNGS", ())
    rng = np.random.default_rng(5)
    A = local_rows(rng, 8 * N, 3)
    return rng, A[:, rng.permutation(N)]


@pytest.mark.parametrize("feature", FEATURES)
def test_lsqr_on_condensed_rows_takes_the_steps_of_lsqr_on_rows(world, tall, feature):
    _, A = tall
    options = {"tree": "binary"} if feature == "x0" else {}
    result, found, error = solved(world, np.random.default_rng(0), A, feature, **options)
    assert error < 1e-6 and world.bcast(found.condensed.is_ready)
    options["precondition"] = "columns"
    plain, found, _ = solved(world, np.random.default_rng(0), A, feature, **options)
    assert abs(result.iterations - plain.iterations) <= 2 and not found.condensed.is_ready


def test_condensed_rows_with_dependent_columns_end_at_the_shortest_x(world, tall):
    rng, A = tall
    A = A.tolil()
    A[:, 5] = 3 * A[:, [9]]
    result, found, error = solved(world, rng, A, "awkward")
    assert error < 1e-6 and found.condensed.is_ready and result.rank == N - 1


def test_condensed_rows_are_given_up_where_they_would_lose_digits(world, tall):
    rng, A = tall
    A = A.tolil()
    A[:, 5] = A[:, [9]].toarray() * (1 + 1e-5 * rng.standard_normal((8 * N, 1)))
    _, found, error = solved(world, rng, A, "awkward")
    assert error < 1e-4 and not found.condensed.is_ready


def test_a_condensed_penalty_follows_damp(world, tall):
    rng, L = tall
    A, b = sp.eye_array(N, format="csr"), rng.standard_normal(N)
    mine = share(world, N)
    solver = Solver(A[mine], comm=world, penalty=L[share(world, L.shape[0])])
    for damp in (0.001, 0.01):
        result = solver.solve(b[mine], damp=damp)
        found = solver._engine._findings
        assert found.condensed.is_ready
        assert distance(result.x, np.linalg.solve((A + damp**2 * L.T @ L).toarray(), b)) < 1e-5


@pytest.mark.parametrize("scale", [1e-170, 1e170])
def test_rows_whose_squares_leave_the_range_are_not_condensed(world, tall, scale):
    rng, A = tall
    b, mine = rng.standard_normal(A.shape[0]), share(world, A.shape[0])
    usual, extreme = (solve(s * A[mine], b[mine], comm=world) for s in (1, scale))
    assert distance(scale * extreme.x, usual.x) < 1e-6
    assert abs(extreme.iterations - usual.iterations) <= 2


def test_watching_changes_no_iterate(world, tall):
    rng, A = tall
    b, mine = rng.standard_normal(A.shape[0]), share(world, A.shape[0])
    quiet, watched = (solve(A[mine], b[mine], comm=world, callback=f) for f in (None, id))
    assert (quiet.x == watched.x).all() and quiet.iterations == watched.iterations
