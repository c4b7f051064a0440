"""On real ranks: ``precondition=M``."""

import numpy as np
import pytest
import scipy.sparse as sp
from paper import distance, draw, with_rank
from scipy.optimize import lsq_linear
from scipy.sparse.linalg import LinearOperator
from structured import on_ranks

from dkz_mpi import InputError, solve

pytestmark = pytest.mark.mpi

N = 60


def system(seed, rank=N, is_complex=False, damp=0.0):
    """A, b, and the inverse of the Gram matrix of rows that are up to a tenth off."""
    rng = np.random.default_rng(seed)
    A = with_rank(rng, 90, N, rank, is_complex, 1e4) * 10 ** rng.uniform(-1, 1, N)
    rough = A * rng.uniform(0.9, 1.1, (90, 1))
    M = np.linalg.inv(rough.conj().T @ rough + max(damp**2, 1e-10) * np.eye(N))
    return A, draw(rng, 90, is_complex), (M + M.conj().T) / 2


FORMS = {
    "array": np.array,
    "sparse": sp.csr_array,
    "operator": lambda M: LinearOperator(M.shape, M.dot, dtype=M.dtype),
    "in other units": lambda M: 1e-30 * M,
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("case", ["plain", "complex", "damp", "dependent", "binary", "many"])
def test_it_ends_at_the_shortest_x_in_a_few_iterations(world, form, case):
    damp = 0.01 * (case == "damp")
    A, b, M = system(0, N - 2 * (case == "dependent"), case == "complex", damp)
    b = np.outer(b, [1, 2j, 3]) if case == "many" else b
    setup = {"precondition": FORMS[form](M), "method": "lsq"}
    setup |= {"tree": "binary"} if case == "binary" else {}
    result = on_ranks(world, A, b, setup=setup, damp=damp)
    assert (result.status, result.preconditioner) == ("least_squares", "given")
    expected = np.linalg.pinv(np.vstack([A, damp * np.eye(N)]), 1e-12)[:, :90] @ b
    assert result.iterations <= 20 and distance(result.x, expected) < 1e-6


def test_it_serves_bounds_too(world):
    A, b, M = system(1)
    bounds = (-np.inf, np.where(np.arange(N) < 3, -1e3, np.inf))
    result = on_ranks(world, A, b, setup={"precondition": M}, bounds=bounds)
    assert (result.status, result.preconditioner) == ("least_squares", "given")
    assert distance(result.x, lsq_linear(A, b, bounds, "bvls", 1e-14).x) < 1e-6
    assert result.iterations < 200


def hidden_flaw(A):
    """Its diagonal is positive, and so are the products of almost all vectors."""
    direction = np.linalg.svd(A)[2][0]
    return np.eye(N) - 2 * np.outer(direction, direction)


@pytest.mark.parametrize("tree", ["auto", "binary"])
@pytest.mark.parametrize(
    ("flawed", "words"),
    [
        (lambda A: np.eye(N + 1), f"is 61 x 61, but A has {N} columns"),
        (lambda A: np.ones(N), "must have 2 dimensions"),
        (lambda A: -np.eye(N), "not positive definite"),
        (lambda A: np.diag(np.arange(N)), "not positive definite"),
        (lambda A: FORMS["operator"](-np.eye(N)), "not positive definite"),
        (lambda A: np.triu(np.ones((N, N))), "not symmetric"),
        (lambda A: np.full((N, N), np.nan), "NaN"),
        (hidden_flaw, "not positive definite"),
    ],
)
def test_one_that_cannot_be_an_inverse_is_refused_on_every_rank(world, flawed, words, tree):
    A, b, M = system(2)
    with pytest.raises(InputError, match=words):
        on_ranks(world, A, b, setup={"precondition": flawed(A), "tree": tree})
    assert on_ranks(world, A, b, setup={"precondition": M, "tree": tree}).status.answered


def test_every_rank_must_pass_it(world):
    A, b, M = system(3)
    if world.size > 1:
        with pytest.raises(InputError, match="different values of precondition"):
            on_ranks(world, A, b, setup={"precondition": M if world.rank else "auto"})
    with pytest.raises(InputError, match="precondition given needs method lsq or auto"):
        on_ranks(world, A, b, setup={"precondition": M, "method": "cg"})


def test_one_that_cannot_be_used_is_said_to_be(world):
    A = np.random.default_rng(world.rank).normal(size=(100 // world.size, 300))
    result = solve(A, np.ones(len(A)), comm=world, precondition=np.eye(300), method="lsq")
    assert result.preconditioner == "none"
    assert any(note.startswith("precondition was not used") for note in result.notes)
