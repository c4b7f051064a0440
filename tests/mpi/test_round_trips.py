"""On real ranks: how many messages in a row a solve waits for.

Each wait of the coordinator is counted. One that MPI can overlap with another counts too, so the
true number is a little lower.
"""

import numpy as np
import pytest
from paper import distance, draw, share

from dkz_mpi import Solver, solve
from dkz_mpi.comm.world import World

pytestmark = pytest.mark.mpi


@pytest.fixture
def waits(monkeypatch, world):
    if world.size != 2:
        pytest.skip("the counts are those of two ranks")
    seen, wait = [], World.wait
    monkeypatch.setattr(World, "wait", lambda *given: seen.append(wait(*given)))

    def count(task):
        seen.clear()
        assert task().status != "diverged"
        return world.bcast(len(seen))

    return count


def regression(world):
    rng = np.random.default_rng(world.rank)
    A = rng.normal(size=(2000, 30)) * np.logspace(0, 3, 30)
    return A, A.sum(axis=1) + rng.normal(size=2000)


def test_a_regression(world, waits):
    A, b = regression(world)
    solve(A, b, comm=world)
    assert waits(lambda: solve(A, b, comm=world)) <= 40


@pytest.mark.parametrize("method", ["lsq", "kaczmarz"])
def test_an_iteration_is_one_trip_down_and_one_up(world, waits, method):
    A, b = regression(world)
    solver = Solver(A, comm=world, method=method, omega=1)
    solver.solve(b, maxiter=1)
    short, long = (waits(lambda k=k: solver.solve(b, rtol=0, maxiter=k)) for k in (4, 24))
    assert 2 <= (long - short) / 20 <= 2.5


@pytest.mark.parametrize("method", ["auto", "lsq", "kaczmarz"])
def test_vectors_that_set_off_early_between_hosts_change_no_iterate(world, method):
    rng = np.random.default_rng(world.rank)
    A, b = rng.normal(size=(400, 300)), rng.normal(size=400)
    near, far = (Solver(A, comm=world, method=method, precondition="none") for _ in range(2))
    far._world.hosts = [f"host{rank}" for rank in range(world.size)]
    for callback in (None, id):
        one, other = (solver.solve(b, maxiter=9, callback=callback) for solver in (near, far))
        assert (one.x == other.x).all() and one.history == other.history


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize(("is_complex", "damp"), [(False, 0), (True, 0), (False, 3.0)])
def test_the_sums_of_lsqr_travel_with_its_vectors(world, monkeypatch, is_complex, damp):
    A = draw(np.random.default_rng(0), (max(70 * world.size, 350), 303), is_complex)
    mine, b = share(world, len(A)), np.ones(len(A))
    solver = Solver(A[mine], comm=world, method="lsq")
    solver.solve(b[mine], damp=damp, maxiter=1)
    seen, wait = [], World.wait
    monkeypatch.setattr(World, "wait", lambda *given: seen.append(wait(*given)))
    solver.solve(b[mine], damp=damp, maxiter=4)
    short = len(seen)
    result = solver.solve(b[mine], damp=damp, maxiter=14)
    assert len(seen) - 2 * short == 2 * 10
    assert distance(result.x, solve(A, b, method="lsq", damp=damp, maxiter=14).x) < 1e-12
