"""On real ranks: a factor stays within the memory and the time that there are."""

import itertools
import tracemalloc

import numpy as np
import pytest
from paper import distance, share
from structured import grid

from dkz_mpi import Solver, memory
from dkz_mpi.comm import alerts
from dkz_mpi.parallel import cancellable
from dkz_mpi.parallel.space import Space

pytestmark = pytest.mark.mpi


def network(world, **setup):
    """A solver that is to make a factor, its part of b, and the right x."""
    A, x = grid(30, 30), np.random.default_rng(0).standard_normal(900)
    mine = share(world, A.shape[0])
    solver = Solver(A[mine], comm=world, method="lsq", precondition="factor", **setup)
    return solver, (A @ x)[mine], x - x.mean()


@pytest.mark.parametrize("tree", ["auto", "binary"])
@pytest.mark.parametrize("holder", ["free_on_machine", "free_in_process"])
def test_without_the_memory_it_goes_on_and_says_so(world, monkeypatch, tree, holder):
    solver, b, x = network(world, tree=tree)
    with monkeypatch.context() as patch:
        patch.setattr(cancellable, "_SMALL", 0)
        if world.rank == world.size - 1:
            patch.setattr(memory, holder, lambda: 20_000)
        result = solver.solve(b)
    assert result.status == "converged" and distance(result.x, x) < 1e-6
    assert result.preconditioner != "factor" and "no factor was made" in result.notes[0]
    assert solver.solve(b).preconditioner == "factor"


@pytest.mark.parametrize("tree", ["auto", "binary"])
def test_interrupted_at_any_point_it_leaves_the_solver_as_good_as_new(world, monkeypatch, tree):
    fresh, b, _ = network(world, tree=tree)
    expected, must_stop = fresh.solve(b), Space.must_stop
    for moment in itertools.count():
        solver, looks = network(world, tree=tree)[0], itertools.count()

        def time_is_up(space, looks=looks, moment=moment):
            if world.rank == world.size - 1 and next(looks) == moment:
                space._world.alerts |= alerts.TIME_UP
            return must_stop(space)

        with monkeypatch.context() as patch:
            patch.setattr(Space, "must_stop", time_is_up)
            first = solver.solve(b, time_limit=1e6)
        again = solver.solve(b)
        assert (again.x == expected.x).all() and again.iterations == expected.iterations
        if first.status != "time_limit":
            break
        assert first.iterations <= 1 and first.preconditioner != "factor"
    assert moment >= 4 and first.status == "converged"


def test_a_dense_factor_takes_the_memory_that_the_manual_says(world):
    n, rng = 1200, np.random.default_rng(world.rank)
    A = rng.standard_normal((1500 // world.size, n))
    solver = Solver(A, comm=world, method="lsq", precondition="factor")
    tracemalloc.start()
    result = solver.solve(rng.standard_normal(len(A)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.preconditioner == "factor" and 8 * n * n < peak < 40 * n * n
