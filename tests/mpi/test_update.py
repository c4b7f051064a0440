"""On real ranks: after `Solver.update`, and from any `start`, x is that of a fresh solve."""

import numpy as np
import pytest
import scipy.sparse as sp
from paper import distance, share
from scipy.sparse.linalg import aslinearoperator
from structured import grid, second_differences

from dkz_mpi import InputError, Solver, differences
from dkz_mpi.parallel.forest import Forest
from dkz_mpi.precondition.cholesky import symbolic
from dkz_mpi.precondition.multilevel import hierarchy

pytestmark = pytest.mark.mpi

KINDS = {
    "small": lambda rng: rng.normal(size=(40, 6)),
    "dense": lambda rng: rng.normal(size=(900, 300)),
    "wide": lambda rng: rng.normal(size=(100, 300)),
    "network": lambda rng: grid(18, 20),
    "complex": lambda rng: sp.vstack([1j * second_differences(300), sp.eye_array(300)], "csr"),
}


def other_values(rng, A):
    if isinstance(A, np.ndarray):
        return A + 0.3 * rng.normal(size=A.shape)
    A = A.copy()
    A.data *= rng.uniform(0.7, 1.4, A.shape[0]).repeat(np.diff(A.indptr))
    return A


def shortest(A, b, weights=1.0, x0=0.0, damp=0.0):
    A, roots = sp.csr_array(A).toarray(), np.sqrt(weights) * np.ones(len(b))
    x0 = x0 * np.ones(A.shape[1])
    stacked = np.vstack([A * roots[:, None], damp * np.eye(len(x0))])
    return x0 + np.linalg.lstsq(stacked, np.r_[roots * (b - A @ x0), 0 * x0], rcond=1e-11)[0]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("tree", ["auto", "binary"])
def test_new_values_and_weights_give_the_new_answer(world, kind, tree):
    A = KINDS[kind](rng := np.random.default_rng(0))
    b, mine = rng.normal(size=A.shape[0]), share(world, A.shape[0])
    weights = rng.uniform(0.5, 2, len(b)) * (rng.random(len(b)) > 0.1)
    solver = Solver(A[mine], comm=world, tree=tree, row_weights=weights[mine])
    assert distance(solver.solve(b[mine]).x, shortest(A, b, weights)) < 1e-6
    solver.update((A := other_values(rng, A))[mine])
    assert distance(solver.solve(b[mine]).x, shortest(A, b, weights)) < 1e-6
    solver.update(row_weights=(weights := weights[::-1])[mine])  # weights of 0 come back
    assert distance(solver.solve(b[mine]).x, shortest(A, b, weights)) < 1e-6
    assert distance(solver.solve(b[mine], damp=0.5).x, shortest(A, b, weights, damp=0.5)) < 1e-6


@pytest.mark.parametrize("precondition", ["factor", "multilevel"])
def test_the_halos_the_ordering_and_the_aggregates_are_kept(world, precondition, monkeypatch):
    calls = []
    for owner, name in [
        (Forest, "gather_columns"),
        (symbolic, "Plan"),
        (hierarchy, "aggregate"),
    ]:
        real = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, real=real: calls.append(real) or real(*a))
    A, rng = grid(30, 30), np.random.default_rng(0)
    b, mine = rng.normal(size=A.shape[0]), share(world, A.shape[0])
    solver = Solver(A[mine], comm=world, precondition=precondition)
    assert solver.solve(b[mine]).success and len(set(calls)) == 2
    calls.clear()
    weights = rng.uniform(0.7, 1.4, len(b))
    solver.update((A := other_values(rng, A))[mine], weights[mine])
    result = solver.solve(b[mine])
    assert not calls and result.preconditioner == precondition
    assert distance(result.x, shortest(A, b, weights)) < 1e-6


def test_weights_that_cut_a_network_get_aggregates_that_suit(world):
    A, rng = grid(30, 30), np.random.default_rng(1)
    b, mine = rng.normal(size=A.shape[0]), share(world, A.shape[0])
    solver = Solver(A[mine], comm=world, precondition="multilevel")
    for weights in (rng.random(len(b)) > 0.4), np.ones(len(b)), 10 ** rng.uniform(-3, 3, len(b)):
        solver.update(row_weights=1.0 * weights[mine])
        result = solver.solve(b[mine])
        assert result.success and distance(result.x, shortest(A, b, 1.0 * weights)) < 1e-6


def test_entries_changed_in_place_another_pattern_more_rows_and_an_operator(world):
    A, rng = grid(18, 20), np.random.default_rng(2)
    own = A[share(world, A.shape[0])]
    solver = Solver(own, comm=world, precondition="auto")
    b = rng.normal(size=A.shape[0])
    first = solver.solve(b[share(world, len(b))])
    own.data *= 2
    solver.update(own)
    assert distance(2 * solver.solve(b[share(world, len(b))]).x, first.x) < 1e-6
    moved = A[:, rng.permutation(360)]
    for B, form in (moved, sp.csr_array), (sp.vstack([A, moved], "csr"), aslinearoperator):
        b, mine = rng.normal(size=B.shape[0]), share(world, B.shape[0])
        solver.update(form(B[mine]))
        assert distance(solver.solve(b[mine]).x, shortest(B, b)) < 1e-6


def test_the_penalty_and_l1_follow_an_update(world):
    A, b = (rng := np.random.default_rng(3)).normal(size=(60, 20)), rng.normal(size=60)
    mine = share(world, 60)
    for setup, goal in ({"penalty": differences(20)}, {"damp": 2}), ({}, {"l1": 3}):
        solver = Solver(A[mine], comm=world, **setup)
        solver.solve(b[mine], **goal)
        solver.update((B := other_values(rng, A))[mine])
        fresh = Solver(B[mine], comm=world, **setup).solve(b[mine], **goal)
        assert fresh.success and distance(solver.solve(b[mine], **goal).x, fresh.x) < 1e-6


BAD = {
    "NaN or infinity": lambda A, w: (A * np.nan, None),
    "a negative number": lambda A, w: (None, -w),
    "entries, but A has": lambda A, w: (None, np.ones(len(w) + 1)),
    "pass row_weights too": lambda A, w: (np.vstack([A, A]), None),
    "columns": lambda A, w: (A[:, 1:], None),
    "beyond the range": lambda A, w: (A * 1e200, w * 1e300),
}


@pytest.mark.parametrize("cause", BAD)
def test_a_bad_update_on_one_rank_raises_on_all_and_changes_nothing(world, cause):
    rng = np.random.default_rng(world.rank)
    A, b, weights = rng.normal(size=(20, 5)), rng.normal(size=20), rng.uniform(1, 2, 20)
    solver = Solver(A, comm=world, row_weights=weights)
    before = solver.solve(b)
    given = BAD[cause](A, weights) if world.rank == world.size - 1 else (2 * A, 3 * weights)
    with pytest.raises(InputError, match=cause), np.errstate(over="ignore"):
        solver.update(*given)
    with pytest.raises(InputError, match="all 0"):
        solver.update(row_weights=0 * weights)
    assert (solver.solve(b).x == before.x).all()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "options",
    [{}, {"damp": 0.5}, {"damp": 1e-9}, {"check": False}, {"precondition": "none"}],
    ids=str,
)
def test_a_start_changes_no_answer(world, kind, options):
    A = KINDS[kind](rng := np.random.default_rng(4))
    b, mine = rng.normal(size=A.shape[0]), share(world, A.shape[0])
    x0, start = rng.normal(size=(2, A.shape[1]))
    setup = {name: value for name, value in options.items() if name == "precondition"}
    goal = {name: value for name, value in options.items() if name not in setup}
    solver = Solver(A[mine], comm=world, **setup)
    result = solver.solve(b[mine], x0=x0, start=start if world.rank == 0 else None, **goal)
    damp = 0.5 if goal.get("damp") == 0.5 else 0.0
    assert result.success and distance(result.x, shortest(A, b, x0=x0, damp=damp)) < 2e-6


@pytest.mark.parametrize("method", ["kaczmarz", "cg", "lsq"])
@pytest.mark.parametrize("rank", [3, 8])
def test_a_named_method_begins_at_the_start_and_ends_at_the_shortest_x(world, method, rank):
    rng = np.random.default_rng(5)
    A = rng.normal(size=(30, rank)) @ np.linalg.qr(rng.normal(size=(8, rank)))[0].T
    b, start, mine = A @ rng.normal(size=8), rng.normal(size=8), share(world, 30)
    solver = Solver(A[mine], comm=world, method=method)
    assert (solver.solve(b[mine], start=start, maxiter=0).x == start).all()
    assert distance(solver.solve(b[mine], start=start).x, shortest(A, b)) < 1e-6


@pytest.mark.parametrize("goal", [{"damp": 3}, {"damp": 3, "bounds": (0, None)}, {}], ids=str)
def test_a_start_at_the_answer_is_left_where_it_is(world, goal):
    A, b = (rng := np.random.default_rng(6)).normal(size=(900, 300)), rng.normal(size=900)
    solver, b = Solver(A[share(world, 900)], comm=world), b[share(world, 900)]
    first = solver.solve(b, **goal)
    again = solver.solve(b, start=first.x, **goal)
    assert again.success and again.iterations <= 3 and distance(again.x, first.x) < 1e-7


def test_each_right_hand_side_has_its_own_start_also_in_parts(world):
    A, rng = grid(18, 20), np.random.default_rng(7)
    b, start, mine = rng.normal(size=(682, 6)), rng.normal(size=(360, 6)), share(world, 682)
    solver = Solver(A[mine], comm=world)
    expected = np.linalg.pinv(A.toarray(), 1e-11) @ b
    assert distance(solver.solve(b[mine], start=start).x, expected) < 1e-6
    part = solver.solve(b[mine], start=start[solver.indices], gather=False)
    assert np.allclose(part.x, expected[solver.indices], rtol=0, atol=1e-6)
