"""On real ranks: the sparse factor gives the shortest least-squares solution, however rows lie."""

import numpy as np
import pytest
import scipy.sparse as sp
from paper import distance, draw, share
from structured import FEATURES, N, grid, links, local_rows, on_ranks, second_differences, solved

from dkz_mpi import Solver, solve
from dkz_mpi.auto import candidates
from dkz_mpi.precondition.cholesky import symbolic
from dkz_mpi.precondition.cholesky.plan import Plan
from dkz_mpi.precondition.dense.factor import DenseQr

WITHOUT_QR = [kind for kind in candidates.FACTORS if kind is not DenseQr]
pytestmark = pytest.mark.mpi

FACTOR = {"precondition": "factor", "method": "lsq"}


def anchored(rng):
    """A network with uneven weights, a few fixed sensors and odd units."""
    A = sp.vstack([grid(20, N // 20), sp.eye_array(N, format="csr")[::50]], "csr")
    rows, columns = (sp.diags_array(10 ** rng.uniform(-1, 1, size)) for size in A.shape)
    return rows @ A @ columns


def shuffled(rng):
    A = anchored(rng)
    return A[rng.permutation(A.shape[0])][:, rng.permutation(N)]


def with_hubs(rng):
    A = local_rows(rng, 4 * N, 3, 6).tolil()
    A[:, 0], A[:, 200] = 1, rng.standard_normal((4 * N, 1))
    return A


KINDS = {
    "band": lambda rng: local_rows(rng, 4 * N, 4),
    "separate fits": lambda rng: local_rows(rng, 4 * N, 4, 6) @ sp.diags_array(np.arange(N) % 97.0),
    "network": anchored,
    "shuffled": shuffled,
    "complex": lambda rng: (A := shuffled(rng)).multiply(np.exp(1j * rng.random(A.shape))),
    "dense columns": with_hubs,
    "dense rows": lambda rng: sp.vstack([anchored(rng), rng.standard_normal((3, N))]),
    "dense": lambda rng: rng.standard_normal((2 * N, N)),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("feature", FEATURES)
def test_each_feature_on_each_structure(world, feature, kind):
    rng = np.random.default_rng(FEATURES.index(feature))
    cuts, options = 5 if feature in ("x0", "damp") else None, dict(FACTOR)
    options |= {"tree": "binary"} if feature in ("x0", "many") and kind != "band" else {}
    result, error = solved(world, rng, KINDS[kind](rng), feature, cuts, **options)
    assert error < 1e-7 and result.preconditioner == "factor" and result.iterations <= 3


@pytest.mark.parametrize("kind", KINDS)
def test_the_condition_the_rank_and_the_standard_errors(world, kind):
    rng = np.random.default_rng(1)
    A = sp.csr_array(KINDS[kind](rng))
    b = rng.standard_normal(A.shape[0])
    result = on_ranks(world, A.toarray() if kind == "dense" else A, b, standard_errors=True)
    assert result.status.answered
    if world.rank == 0:
        lengths = sp.linalg.norm(A, axis=0)
        _, values, right = np.linalg.svd(A.toarray()[:, lengths > 0] / lengths[lengths > 0], False)
        assert result.rank == len(values)
        assert 0.5 < result.condition * values[-1] / values[0] < 1.1
        noise = result.residual_norm / np.sqrt(len(b) - len(values))
        errors = noise * np.linalg.norm(right / values[:, None], axis=0) / lengths[lengths > 0]
        assert np.allclose(result.standard_errors[lengths > 0], errors, 1e-6, 0)
        assert np.isnan(result.standard_errors[lengths == 0]).all()


def separate_networks(rng, size):
    """With no fixed node, and their rows and sensors in any order."""
    first = rng.permutation(np.arange(N).repeat(2))
    A = links(first, first - first % size + (first + 1) % size, N, rng.uniform(0.3, 3, 2 * N))
    return A[:, rng.permutation(N)]


def with_determined(A):
    return sp.block_diag([A[:, :400], sp.vstack([sp.eye_array(20)] * 2)])


DEPENDENT = {
    "one network": lambda rng: grid(20, N // 20),
    "ten networks": lambda rng: separate_networks(rng, 42),
    "many networks": lambda rng: separate_networks(rng, 3),
    "many in odd units": lambda rng: separate_networks(rng, 3) * 10 ** rng.uniform(-2, 2, N),
    "many complex": lambda rng: separate_networks(rng, 4) * np.exp(1j * rng.random(N)),
    "some determined": lambda rng: with_determined(separate_networks(rng, 3)),
    "sum fixed": lambda rng: sp.vstack([grid(20, N // 20), np.ones((1, N))]),
    "sum of a part fixed": lambda rng: sp.vstack(
        [separate_networks(rng, 42), [np.arange(N) < 200]]
    ),
    "contrast fixed": lambda rng: sp.vstack([grid(20, N // 20), [(-1) ** np.arange(N)]]),
    "wide": lambda rng: local_rows(rng, N // 2, 9),
    "wide and dense": lambda rng: rng.standard_normal((30, N)) * np.logspace(-1, 1, N),
}


@pytest.mark.parametrize("kind", DEPENDENT)
@pytest.mark.parametrize("damp", [0, 1e-12])
@pytest.mark.costly
def test_dependent_columns_end_nearest_x0(world, kind, damp, monkeypatch):
    monkeypatch.setattr(candidates, "FACTORS", WITHOUT_QR)
    rng = np.random.default_rng(2)
    A = sp.csr_array(DEPENDENT[kind](rng))
    b, x0 = rng.standard_normal(A.shape[0]), rng.standard_normal(N)
    result = on_ranks(world, A, b, setup=FACTOR, x0=x0, damp=damp, standard_errors=not damp)
    assert result.status.answered and result.preconditioner == "factor"
    if world.rank == 0:
        inverse, rank = np.linalg.pinv(A.toarray(), 1e-13), np.linalg.matrix_rank(A.toarray())
        assert distance(result.x, x0 + inverse @ (b - A @ x0)) < 1e-7
        assert damp or result.rank == rank
        if not damp and len(b) > rank:
            errors = np.linalg.norm(inverse, axis=1) * result.residual_norm / np.sqrt(len(b) - rank)
            share, is_given = (
                np.abs((inverse @ A).diagonal() - 1),
                ~np.isnan(result.standard_errors),
            )
            assert not is_given[share > 1e-10].any() and is_given[share < 1e-15].all()
            assert np.allclose(result.standard_errors[is_given], errors[is_given], 1e-4, 0)


def on_its_face(A, b, x, bounds):
    """The minimum with the same unknowns at their bounds, which must all push against them."""
    free = ~np.isin(x, bounds)
    x = np.where(free, 0, x)
    x[free] = np.linalg.lstsq(A[:, free], b - A @ x, rcond=None)[0]
    descent = A.T @ (b - A @ x)
    assert (descent[x == bounds[0]] < 1e-9).all() and (descent[x == bounds[1]] > -1e-9).all()
    return x


@pytest.mark.parametrize("kind", ["network", "dense rows", "one network", "sum fixed", "dense"])
def test_bounds(world, kind):
    rng = np.random.default_rng(3)
    A = sp.csr_array((KINDS | DEPENDENT)[kind](rng))
    b, bounds = rng.standard_normal(A.shape[0]), (-0.02 if kind == "dense" else -0.5, 1.0)
    result = on_ranks(world, A, b, setup=FACTOR, bounds=bounds)
    assert (result.status, result.preconditioner) == ("least_squares", "factor")
    assert result.iterations <= 3 and 10 < (result.x == bounds[0]).sum() < N - 10
    if world.rank == 0:
        assert distance(result.x, on_its_face(A.toarray(), b, result.x, bounds)) < 1e-9


@pytest.mark.parametrize("damp", [1e-2, 3e-5, 5e-7, 1e-9])
def test_a_condition_beyond_what_the_gram_matrix_holds(world, damp, monkeypatch):
    """Second differences, and readings so weak that they barely fix the straight lines."""
    monkeypatch.setattr(candidates, "FACTORS", WITHOUT_QR)
    rng = np.random.default_rng(3)
    A = sp.vstack([second_differences(N), damp * sp.eye_array(N, format="csr")[::20]], "csr")
    x = rng.integers(-9, 9, N).astype(float)
    result = on_ranks(world, A, A @ x, setup=FACTOR)
    assert result.status.answered and result.rank == N and distance(result.x, x) < 1e-6


@pytest.mark.parametrize("precondition", ["none", "columns"])
def test_no_matrix_is_pooled_against_the_caller_s_wish(world, precondition):
    A = local_rows(rng := np.random.default_rng(4), 4 * N, 4)
    A = A @ sp.diags_array(1 / sp.linalg.norm(A, axis=0))
    result, error = solved(world, rng, A, "plain", precondition=precondition)
    assert error < 1e-6 and result.preconditioner == precondition
    assert result.traffic.bytes <= 8 * N * result.traffic.messages


def test_watching_changes_no_iterate(world):
    A = shuffled(rng := np.random.default_rng(6))
    b, mine = rng.standard_normal(A.shape[0]), share(world, A.shape[0])
    quiet, watched = (solve(A[mine], b[mine], comm=world, callback=f) for f in (None, id))
    assert (quiet.x == watched.x).all() and quiet.iterations == watched.iterations
    assert quiet.preconditioner == "factor"


def test_one_factor_serves_real_complex_and_many_right_hand_sides(world):
    A = sp.csr_array(DEPENDENT["ten networks"](rng := np.random.default_rng(7)))
    mine, inverse = share(world, A.shape[0]), np.linalg.pinv(A.toarray(), 1e-12)
    solver = Solver(A[mine], comm=world, **FACTOR)
    for shape, is_complex in [((), True), ((), False), ((40,), False), ((9,), True)]:
        b = draw(rng, (A.shape[0], *shape), is_complex)
        result = solver.solve(b[mine])
        assert result.iterations == 1 and distance(result.x, inverse @ b) < 1e-9


@pytest.mark.parametrize("kind", KINDS)
def test_other_weights_get_a_new_factor_in_the_same_order(world, kind, monkeypatch):
    plans, rng = [], np.random.default_rng(3)
    monkeypatch.setattr(symbolic, "Plan", lambda *args: plans.append(1) or Plan(*args))
    A, L = sp.csr_array(KINDS[kind](rng)), second_differences(N)
    b, mine = rng.standard_normal(A.shape[0]), share(world, A.shape[0])
    solver = Solver(A[mine], comm=world, penalty=L[share(world, N - 2)], **FACTOR)
    for damp in (0.01, 30, 0.5):
        result = solver.solve(b[mine], damp=damp)
        gram = (A.conj().T @ A + damp**2 * L.T @ L).toarray()
        assert distance(result.x, np.linalg.solve(gram, A.conj().T @ b)) < 1e-6
        assert result.preconditioner == "factor" and result.iterations <= 3
    assert solver.solve(b[mine], damp=1, loss="huber", loss_scale=1).success
    assert len(plans) == 1
