"""On real ranks: l1, the Huber loss, a chosen weight and covariances, against other solvers."""

import kinked
import numpy as np
import pytest
import scipy.sparse as sp
from alike import alike_columns
from paper import distance, share
from posed import pose
from structured import grid, links
from study import try_case

from dkz_mpi import InputError, Solver, differences, solve
from dkz_mpi.parallel.cancellable import MemoryShortage
from dkz_mpi.precondition.cholesky.factor import SparseCholesky

pytestmark = pytest.mark.mpi


def on_ranks(world, posed, seed=0, **more):
    penalty_rows = 0 if posed.penalty is None else len(posed.penalty)
    cuts = seed if seed % 2 and "tree" not in posed.features else None
    A, b, options = posed.arguments(
        share(world, len(posed.A), cuts), share(world, penalty_rows, seed)
    )
    if "tree" in posed.features:
        options["nodes"] = world.size
    return solve(A, b, comm=world, **options | more)


def once(world, task):
    """The references are slow to import."""
    return world.bcast(task() if world.rank == 0 else None)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.costly
def test_kinks_in_random_combinations(world, seed):
    features = kinked.combination(seed, "kinks")
    posed = kinked.with_kinks(seed, features, l1=seed % 3 > 0, huber=seed % 3 < 2)
    result = on_ranks(world, posed, seed)
    assert result.status == "least_squares"
    assert kinked.gap(posed, result.x, once(world, lambda: kinked.by_convex_solver(posed))) < 1e-5


@pytest.mark.parametrize("option", ["lasso", "variation", "huber"])
@pytest.mark.parametrize("numbers", ["complex", "real unknowns"])
@pytest.mark.parametrize("form", ["sparse", "operator"])
@pytest.mark.costly
def test_complex_data_with_alike_columns_give_the_same_x_on_any_ranks(world, option, numbers, form):
    problem = alike_columns(4, option, numbers, form)
    result = problem.solve(world)
    assert result.success and distance(result.x, problem.solve().x) < 1e-5


# Case 57 chooses a damping with precondition="columns", where ranks may not pool an exact score.
@pytest.mark.parametrize("seed", [*range(48, 57), 58, 59, 69])
def test_a_law_holds_for_each_option(world, seed):
    _, unanswered, faults, _ = try_case(seed, 40, world)
    assert not any(world.allgather(unanswered + faults))


@pytest.mark.parametrize("along_tree", [False, True])
@pytest.mark.parametrize(
    ("n", "options"),
    [
        (90, {"loss": "huber", "bounds": (-0.9, None)}),
        (700, {}),
        (300, {"damp": 3, "x0": np.arange(300) ** 3 / 1e8}),
    ],
)
@pytest.mark.costly
def test_trend_filtering_is_the_same_on_any_ranks(world, along_tree, n, options):
    A, t = sp.eye_array(n, format="csr"), np.arange(n)
    b, mine = np.sin(6 * t / n) + 0.1 * np.sin(t**2), share(world, n, None if along_tree else 1)
    options = options | {"l1": 30, "penalty": differences(n, 3)}
    nodes = world.size if along_tree else None
    result = solve(A[mine], b[mine], comm=world, nodes=nodes, **options)
    assert result.success and result.preconditioner == "factor"
    assert distance(result.x, solve(A, b, **options).x) < 1e-6


@pytest.mark.parametrize("seed", range(4))
def test_the_opening_for_l1_finds_the_minimum_by_itself(world, seed, monkeypatch):
    posed = kinked.with_opening_alone(seed, monkeypatch)
    result = on_ranks(world, posed, seed)
    assert kinked.gap(posed, result.x, once(world, lambda: kinked.by_convex_solver(posed))) < 1e-5


@pytest.mark.parametrize("along_tree", [False, True])
@pytest.mark.parametrize("x0", [None, np.linspace(0, 0.01, 300)], ids=["zero", "x0"])
def test_an_early_stop_of_l1_is_never_worse_than_the_start(world, along_tree, x0):
    A = np.random.default_rng(1).normal(size=(150, 300))
    b, start, mine = A @ np.repeat([0.1, -0.1], 150), 0 if x0 is None else x0, share(world, 150)
    options = {"x0": x0, "penalty": differences(300), "nodes": world.size if along_tree else None}
    for maxiter in (1, 3):
        x = solve(A[mine], b[mine], comm=world, l1=1e4, maxiter=maxiter, **options).x
        first, last = (
            np.sum((b - A @ v) ** 2) + 1e4 * np.abs(np.diff(v - start)).sum()
            for v in (0 * x + start, x)
        )
        assert last <= first * (1 + 1e-12)


@pytest.mark.parametrize("along_tree", [False, True])
def test_the_huber_loss_goes_on_if_a_new_factor_finds_no_room(world, along_tree, monkeypatch):
    A, rng, tries, make = grid(20, 20), np.random.default_rng(0), [], SparseCholesky.update
    b, mine = rng.normal(size=A.shape[0]) ** 3, share(world, A.shape[0])

    def every_other(self):
        tries.append(self)
        if len(tries) % 2 == 0:
            raise MemoryShortage("no room")
        make(self)

    monkeypatch.setattr(SparseCholesky, "update", every_other)
    options = {"loss": "huber", "loss_scale": 0.5, "precondition": "factor", "damp": 0.01}
    result = solve(
        A[mine], b[mine], comm=world, nodes=world.size if along_tree else None, **options
    )
    gradient = A.T @ np.clip(b - A @ result.x, -0.5, 0.5) - 1e-4 * result.x
    assert result.success and np.abs(gradient).max() < 1e-6 and world.bcast(len(tries)) > 2


def test_the_huber_loss_with_a_cycle_ends_at_the_shortest_minimiser(world):
    A = grid(8, 8, 8)
    b, mine = np.random.default_rng(0).normal(size=A.shape[0]) ** 3, share(world, A.shape[0])
    options = {"loss": "huber", "loss_scale": 0.5, "precondition": "multilevel"}
    result = solve(A[mine], b[mine], comm=world, **options)
    assert result.success and np.abs(A.T @ np.clip(b - A @ result.x, -0.5, 0.5)).max() < 1e-6
    assert abs(result.x.sum()) < 1e-6 and result.preconditioner == "multilevel"


@pytest.mark.parametrize("seed", range(6))
def test_cross_validation_in_random_combinations(world, seed):
    posed = kinked.with_signal(seed, kinked.combination(seed, "cross-validation"))
    result = on_ranks(world, posed, seed)
    posed.options["damp"] = kinked.best_damp(posed)
    assert result.status == "least_squares"
    assert kinked.gap(posed, result.x, posed.expected()[0]) < 1e-5


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.costly
def test_the_noise_is_left_in_random_combinations(world, seed):
    posed = kinked.with_signal(seed, kinked.combination(seed, "noise"))
    name = "l1" if seed % 3 == 0 else "damp"
    posed.options.update({"damp": 0, name: 20.0})
    noise = on_ranks(world, posed, seed).residual_norm
    result = on_ranks(world, posed, seed, noise=noise, **{name: "auto"})
    assert result.status == "least_squares" and result.residual_norm == pytest.approx(noise, 0.005)
    posed.options[name] = getattr(result, name)
    assert kinked.gap(posed, result.x, on_ranks(world, posed, seed).x) < 1e-5


@pytest.mark.parametrize("seed", range(6))
def test_covariance_in_random_combinations(world, seed):
    posed, wanted = pose(seed, kinked.combination(seed, "covariance")), [2, 0]
    result = on_ranks(world, posed, seed, covariance=wanted)
    M, B = posed.stacked()
    inverse = np.linalg.pinv(M / (lengths := np.linalg.norm(M, axis=0)))
    noise = np.linalg.norm(B - M / lengths @ (inverse @ B)) ** 2 / (len(M) - len(inverse))
    expected = noise * inverse[wanted] @ inverse[wanted].conj().T
    assert distance(result.covariance * np.outer(*[lengths[wanted]] * 2), expected) < 1e-5


@pytest.mark.parametrize("precondition", ["auto", "multilevel", "columns"])
def test_the_covariance_of_a_free_network_gives_that_of_differences(world, precondition):
    A = grid(18, 20)
    b, mine, wanted = np.sin(np.arange(A.shape[0])), share(world, A.shape[0]), [359, 0, 100]
    result = solve(A[mine], b[mine], comm=world, covariance=wanted, precondition=precondition)
    noise = result.residual_norm**2 / (A.shape[0] - 359)
    expected = noise * np.linalg.pinv((A.T @ A).toarray(), 1e-10)[np.ix_(wanted, wanted)]
    assert distance(result.covariance, expected) < 1e-6
    assert any("shortest x" in note for note in result.notes)


def test_each_rank_names_its_own_outliers(world):
    rng, n = np.random.default_rng(0), 300
    one = np.arange(n).repeat(8)
    A, x = links(one, (one + rng.integers(1, 30, len(one))) % n, n), rng.normal(size=n)
    clean, is_bad = A @ x + 0.01 * rng.normal(size=len(one)), rng.random(len(one)) < 0.05
    b, mine = clean + is_bad * rng.choice([-3, 1, 1e6], len(one)), share(world, len(one), 1)
    result, alone = solve(A[mine], b[mine], comm=world, loss="huber"), solve(A, b, loss="huber")
    assert result.status == "least_squares" and distance(result.x, alone.x) < 1e-5
    assert result.loss_scale == pytest.approx(0.01, rel=0.25)
    is_far = np.abs(b - A @ result.x)[mine] > 3 * result.loss_scale
    assert result.outliers.tolist() == np.flatnonzero(is_far).tolist()
    assert is_far[is_bad[mine]].all() and len(alone.outliers) < 1.1 * is_bad.sum()
    errors = [np.std(found - x) for found in (result.x, solve(A, clean).x)]
    assert errors[0] < 1.5 * errors[1]


@pytest.mark.parametrize("givers", ["all", "last"])
def test_differences_count_once(world, givers):
    L, b, mine = differences((20, 15), 2), np.sin(np.arange(300.0)), share(world, 300)
    penalty = L if givers == "all" or world.rank == world.size - 1 else None
    result = solve(sp.eye_array(300).tocsr()[mine], b[mine], comm=world, penalty=penalty, damp=2)
    assert distance(result.x, np.linalg.solve(np.eye(300) + 4 * L.T @ L.toarray(), b)) < 1e-6


def test_a_solver_goes_from_the_lasso_to_plain_solves_and_back(world):
    """With x split, and unknowns that no row touches."""
    rng = np.random.default_rng(1)
    A = sp.hstack([grid(15, 20), sp.csr_array((565, 9))], "csr")
    b, mine = rng.normal(size=565), share(world, 565)
    solver = Solver(A[mine], comm=world)
    for options in ({"l1": 2}, {}, {"loss": "huber", "damp": 1}, {"damp": 1}, {"l1": 3, "damp": 1}):
        result, expected = solver.solve(b[mine], gather=False, **options), solve(A, b, **options)
        assert result.indices.tolist() == solver.indices.tolist() and result.success
        if options != {"l1": 2}:  # whose minimiser is not unique
            np.testing.assert_allclose(result.x, expected.x[result.indices], atol=1e-5)
        assert result.residual_norm == pytest.approx(expected.residual_norm, 1e-6)


def test_confidential_rows_get_nearly_the_same_damping(world):
    N = np.random.default_rng(0).normal
    A, mine = N(size=(300, 60)), share(world, 300)
    b = A @ N(size=60) + 5 * N(size=300)
    result = solve(A[mine], b[mine], comm=world, damp="auto", precondition="columns")
    # Random signs give the damping of n unknowns a relative deviation of 1 / sqrt(2 n).
    assert result.damp == pytest.approx(solve(A, b, damp="auto").damp, 2 / np.sqrt(2 * 60))
    assert result.success and distance(A @ result.x, A @ solve(A, b, damp="auto").x) < 0.04


@pytest.mark.parametrize("penalty", [None, differences(700)])
def test_a_large_cross_validation_is_the_same_on_any_ranks(world, penalty):
    rng = np.random.default_rng(2)
    A = sp.random_array((3000, 700), density=0.01, random_state=rng).tocsr()
    b, mine = A @ np.sin(np.arange(700) / 9) + rng.normal(size=3000), share(world, 3000)
    result = solve(A[mine], b[mine], comm=world, damp="auto", penalty=penalty)
    alone = once(world, lambda: solve(A, b, damp="auto", penalty=penalty).damp)
    assert result.success and result.damp == pytest.approx(alone, 1e-3)


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"l1": -1}, "l1 must be"), ({"loss": "huber"}, "different values of loss")],
)
def test_one_rank_s_bad_option_is_refused_on_all(world, options, cause):
    if world.size == 1:
        pytest.skip("needs ranks that differ")
    with pytest.raises(InputError, match=cause):
        solve(np.eye(2), [1, 2], comm=world, **options if world.rank == 1 else {})
