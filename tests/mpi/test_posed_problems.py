"""On real ranks: problems as users pose them, against dense formulas. Every rank asserts."""

import numpy as np
import pytest
from paper import distance, share
from posed import FEATURES, combination, operator, pose
from scipy.sparse.linalg import LinearOperator

from dkz_mpi import InputError, RankError, solve

pytestmark = pytest.mark.mpi

RNG = np.random.default_rng(0)
A, B = RNG.standard_normal((70, 12)), RNG.standard_normal(70)


def check(world, seed, features):
    posed = pose(seed, features)
    penalty_rows = 0 if posed.penalty is None else len(posed.penalty)
    cuts = seed if seed % 2 and "tree" not in features else None
    A, b, options = posed.arguments(
        share(world, len(posed.A), cuts), share(world, penalty_rows, seed)
    )
    if "tree" in features:
        options["nodes"] = world.size
    if seed % 3 == 0 and world.rank != world.size - 1:
        options.pop("x0", None)
    posed.check(solve(A, b, comm=world, **options))


@pytest.mark.parametrize("feature", FEATURES)
def test_each_feature(world, feature):
    check(world, 1, {feature})


@pytest.mark.parametrize("seed", range(200, 230))
def test_random_combinations(world, seed):
    check(world, seed, combination(seed))


def test_each_rank_keeps_its_part_of_every_column(world):
    posed = pose(4, {"many", "errors", "sparse", "x0"})
    A, b, options = posed.arguments(share(world, len(posed.A)))
    result = solve(A, b, comm=world, gather=False, **options)
    x, errors = posed.expected()
    np.testing.assert_allclose(result.x, x[result.indices], atol=1e-7)
    np.testing.assert_allclose(result.standard_errors, errors[result.indices], atol=1e-7)


def test_rows_on_some_ranks_and_operators_on_others(world):
    mine = share(world, 70)
    result = solve(A[mine] if world.rank % 2 else operator(A[mine]), B[mine], comm=world)
    assert distance(result.x, np.linalg.pinv(A) @ B) < 1e-7


def test_a_pylops_operator_whose_matrix_is_never_formed(world):
    """Deblur an image of 128 x 128 pixels, of which each rank sees some rows."""
    pylops = pytest.importorskip("pylops")
    size, damp = 128, 0.2
    image = np.random.default_rng(1).random((size, size))
    point = np.exp(-np.add.outer(*[np.arange(-3, 4) ** 2] * 2) / 3.0)
    blur = pylops.signalprocessing.Convolve2D(image.shape, point / point.sum(), offset=(3, 3))
    mine, b = share(world, size**2), blur @ image.ravel()
    rows = pylops.Restriction(size**2, np.arange(size**2)[mine]) @ blur
    result = solve(rows, b[mine], comm=world, damp=damp)
    assert result.status == "least_squares"
    # No singular value is below damp, so the gradient bounds the error.
    gradient = blur.H @ (b - blur @ result.x) - damp**2 * result.x
    assert np.linalg.norm(gradient) / damp**2 < 1e-6 * np.linalg.norm(result.x)


@pytest.mark.parametrize("calls", range(0, 60, 7))
def test_an_operator_that_raises_on_one_rank_ends_all(world, calls):
    mine, count = share(world, 70), iter(range(calls))

    def forward(x):
        if world.rank == world.size - 1 and next(count, None) is None:
            raise OSError("the scanner is offline")
        return A[mine] @ x

    rows = LinearOperator(A[mine].shape, forward, A[mine].T.dot, dtype=float)
    with pytest.raises((OSError, RankError), match="the scanner is offline"):
        solve(rows, np.c_[B, -B, 2 * B][mine], comm=world)
    assert solve(A[mine], B[mine], comm=world).status == "least_squares"


@pytest.mark.parametrize(
    ("name", "spoil", "cause"),
    [
        ("row_weights", lambda w: -w, "row_weights has a negative number"),
        ("row_weights", lambda w: None, "passed no row_weights"),
        ("b", lambda b: b[:, :2], "b has 2 columns on one rank, but 3 on another"),
        ("penalty", lambda L: L[:, 1:], "penalty has 11 columns"),
        ("A", lambda A: LinearOperator(A.shape, A.dot, (-A).T.dot), "dot test"),
        ("real", lambda real: True, "different values of real"),
    ],
)
def test_one_rank_s_bad_argument_is_named_on_all(world, name, spoil, cause):
    if world.size == 1:
        pytest.skip("needs ranks that differ")
    mine = share(world, 70)
    given = {"A": A[mine], "b": np.c_[B, B, B][mine], "row_weights": np.ones(70)[mine]}
    given.update(penalty=np.eye(12)[share(world, 12)], damp=1, real=False)
    if world.rank == 1:
        given[name] = spoil(given[name])
    with pytest.raises(InputError, match=cause):
        solve(comm=world, **given)


@pytest.mark.parametrize("sides", [(), (3,)])
@pytest.mark.parametrize("n", [20, 300])
def test_a_fill_value_beside_a_row_of_zeros_on_one_rank(world, n, sides):
    rng = np.random.default_rng(n)
    A, b = rng.standard_normal((3 * n, n)), rng.standard_normal((3 * n, *sides))
    A[-1], b[-1], rows = 0, 1e20, share(world, 3 * n)
    result = solve(A[rows], b[rows], comm=world)
    assert result.success
    assert distance(result.x, np.linalg.lstsq(A[:-1], b[:-1], rcond=None)[0]) < 1e-6
    assert result.residual_norm == pytest.approx(np.linalg.norm(b - A @ result.x))
