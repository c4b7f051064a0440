"""On real ranks: the short cuts that `auto` takes on banded and on very tall sparse systems."""

import numpy as np
import pytest
import scipy.sparse as sp
from paper import distance, draw, share

from dkz_mpi import Solver, solve
from dkz_mpi.kernels import gram
from dkz_mpi.solver.preconditioners import banded, condensed

pytestmark = pytest.mark.mpi

N = 420
FEATURES = ["plain", "weights", "damp", "penalty", "complex b", "single", "x0", "leaves", "many"]


def local_rows(rng, m, width, period=N):
    """Each row has three of ``width`` neighbouring unknowns, within one ``period`` of them."""
    first = np.arange(m) * N // m
    near = (first[:, None] + rng.integers(0, width, (m, 3))) % period + (first - first % period)[
        :, None
    ]
    near = np.where(near < first[:, None], first[:, None], near) if period == N else near
    A = sp.csr_array((rng.standard_normal(3 * m), near.ravel(), 3 * np.arange(m + 1)), (m, N))
    A.sum_duplicates()
    return A @ sp.diags_array(10 ** rng.uniform(-2, 2, N))


def solved(world, rng, A, feature, cuts=None, **options):
    """The result, what the solver found of A, and the error with unit columns.

    The feature "awkward" asks for a reference that needs no good condition.
    """
    A, m = sp.csr_array(A, dtype="f4" if feature == "single" else None), A.shape[0]
    b = draw(rng, (m, 3) if feature == "many" else m, feature == "complex b")
    weights = rng.uniform(0.2, 3, m) * (rng.random(m) > 0.05) if feature == "weights" else None
    x0 = rng.standard_normal(N) if feature in ("x0", "damp") else None
    damp, L = 0.3 * (feature in ("damp", "penalty")), sp.eye_array(N, format="csr")
    mine, setup = share(world, m, cuts), {"nodes": 3 * world.size} if feature == "leaves" else {}
    if feature == "penalty":
        L = L[1:] - L[:-1]
        setup["penalty"] = L[share(world, N - 1)]
    if weights is not None:
        setup["row_weights"] = weights[mine]
    solver = Solver(A[mine], comm=world, **setup, **options)
    result = solver.solve(b[mine], damp=damp, x0=x0)

    roots = np.ones(m) if weights is None else np.sqrt(weights)
    whole = sp.vstack([sp.diags_array(roots) @ A, damp * L], "csr")
    rhs = (roots * (b if x0 is None else b - A @ x0).T).T
    rhs = np.concatenate([rhs, np.zeros((L.shape[0], *b.shape[1:]))])
    lengths, x = sp.linalg.norm(whole, axis=0), None
    if world.rank == 0 and feature in FEATURES:
        gram = (whole.T @ whole).toarray() + np.diag(lengths == 0)
        x = np.linalg.solve(gram, whole.T @ rhs) + (0 if x0 is None else x0)
    elif world.rank == 0:
        x = np.linalg.lstsq(whole.toarray(), rhs, rcond=1e-13)[0]
    assert result.status.answered
    error = distance(lengths * result.x.T, lengths * world.bcast(x).T)
    return result, solver._engine._findings, error


@pytest.mark.parametrize("period", [N, 6], ids=["chain", "separate fits"])
@pytest.mark.parametrize("feature", FEATURES)
def test_a_band_is_factored_on_its_ranks(world, feature, period):
    rng = np.random.default_rng(FEATURES.index(feature))
    A = local_rows(rng, 1764 + 5 * (feature != "leaves"), 4, period) @ sp.diags_array(
        1.0 * (np.arange(N) % 97 != 7)
    )
    result, found, error = solved(world, rng, A, feature, 5 if feature in ("x0", "damp") else None)
    assert error < 1e-9 and found.banded.is_ready and not found.factor.has_tried_gram
    assert result.rank == (N if feature in ("damp", "penalty") else N - 5)
    assert result.iterations == 1 or feature not in ("damp", "penalty")  # which have no sweeps


def test_a_band_gives_the_condition(world):
    A = local_rows(rng := np.random.default_rng(0), 2 * N, 4)
    result, found, _ = solved(world, rng, A, "plain")
    exact = np.linalg.cond(A.toarray() / sp.linalg.norm(A, axis=0))
    assert found.banded.is_ready and exact / 2 < result.condition < 2 * exact


def test_unknowns_that_all_ranks_share_do_not_widen_the_band(world):
    A = local_rows(rng := np.random.default_rng(1), 4 * N, 3, 6).tolil()
    A[:, 0], A[:, 200] = 1, rng.standard_normal((4 * N, 1))
    _, found, error = solved(world, rng, A, "plain")
    assert error < 1e-7 and found.banded.is_ready == (world.size > 1)


@pytest.mark.parametrize("flaw", [0.1, 0.3, 0.7, "far entry", "all columns"])
def test_what_only_looks_like_a_regular_band_gets_the_shortest_x(world, flaw):
    A = local_rows(rng := np.random.default_rng(2), 4 * N, 4).tolil()
    if isinstance(flaw, float):  # rounding decides whether the Cholesky factor fails
        A[:, 31] = flaw * A[:, [30]]
    elif flaw == "far entry":
        A[2, N - 3] = 1
    else:
        A[2] = rng.standard_normal(N)
    result, _, error = solved(world, rng, A, "awkward")
    assert error < 1e-6 and result.rank == N - isinstance(flaw, float)


@pytest.mark.parametrize("damp", [1e-2, 3e-5, 5e-7])
def test_a_band_near_the_limit_of_its_condition(world, damp):
    """Second differences, and readings so weak that they barely fix the straight lines."""
    rng, bends = (
        np.random.default_rng(3),
        sp.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(N - 2, N)),
    )
    A = sp.vstack([bends, damp * sp.eye_array(N, format="csr")[::20]], "csr")
    A = A[np.argsort(A.indices[A.indptr[:-1]], kind="stable")]
    _, found, error = solved(world, rng, A, "awkward")
    assert error < 1e-6 and found.banded.is_ready == (damp > 1e-6)


@pytest.mark.parametrize("precondition", ["none", "columns"])
def test_no_matrix_is_pooled_against_the_caller_s_wish(world, precondition):
    A = local_rows(rng := np.random.default_rng(4), 4 * N, 4)
    A = A @ sp.diags_array(1 / sp.linalg.norm(A, axis=0))
    _, found, error = solved(world, rng, A, "plain", precondition=precondition)
    assert error < 1e-6 and not found.banded.is_ready


@pytest.fixture
def tall(monkeypatch):
    """Few pairs of unknowns meet, but they are numbered at random. It counts as large."""
    monkeypatch.setattr(condensed, "_FEWEST", 0)
    monkeypatch.setattr(gram, "_CHUNK", 3000)
    monkeypatch.setattr(banded, "_MOST_SHARED", -1)
    rng = np.random.default_rng(5)
    A = local_rows(rng, 8 * N, 3)
    return rng, A[:, rng.permutation(N)]


@pytest.mark.parametrize("feature", FEATURES)
def test_lsqr_on_condensed_rows_takes_the_steps_of_lsqr_on_rows(world, tall, feature):
    _, A = tall
    options = {"tree": "binary"} if feature == "x0" else {}
    result, found, error = solved(world, np.random.default_rng(0), A, feature, **options)
    assert error < 1e-6 and world.bcast(found.condensed.is_ready) and not found.factor.is_ready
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
    assert error < 1e-6 and not found.condensed.is_ready


def test_a_condensed_penalty_follows_damp(world, tall):
    rng, L = tall
    A, b = sp.eye_array(N, format="csr"), rng.standard_normal(N)
    mine = share(world, N)
    solver = Solver(A[mine], comm=world, penalty=L[share(world, L.shape[0])])
    for damp in (0.001, 0.01):
        result = solver.solve(b[mine], damp=damp)
        found = solver._engine._findings
        assert found.condensed.is_ready and not found.factor.has_tried_gram
        assert distance(result.x, np.linalg.solve((A + damp**2 * L.T @ L).toarray(), b)) < 1e-5


@pytest.mark.parametrize("scale", [1e-170, 1e170])
def test_rows_whose_squares_leave_the_range_are_not_condensed(world, tall, scale):
    rng, A = tall
    b, mine = rng.standard_normal(A.shape[0]), share(world, A.shape[0])
    usual, extreme = (solve(s * A[mine], b[mine], comm=world) for s in (1, scale))
    assert distance(scale * extreme.x, usual.x) < 1e-6
    assert abs(extreme.iterations - usual.iterations) <= 2


@pytest.mark.parametrize("is_banded", [False, True])
def test_watching_changes_no_iterate(world, request, is_banded):
    rng = np.random.default_rng(6)
    A = local_rows(rng, 4 * N, 4) if is_banded else request.getfixturevalue("tall")[1]
    b, mine = rng.standard_normal(A.shape[0]), share(world, A.shape[0])
    quiet, watched = (solve(A[mine], b[mine], comm=world, callback=f) for f in (None, id))
    assert (quiet.x == watched.x).all() and quiet.iterations == watched.iterations
