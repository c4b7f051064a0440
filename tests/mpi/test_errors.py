"""On real ranks: a fault on one is raised on all, and the communicator stays usable."""

import numpy as np
import pytest

from dkz_mpi import InputError, RankError, Solver, solve

pytestmark = pytest.mark.mpi


def arguments(comm):
    A = np.eye(comm.size + 1)[[comm.rank]] + 0.3
    return {"A": A, "b": [1.0 + comm.rank], "comm": comm, "method": "kaczmarz", "omega": 0.5}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda n: {"A": np.full((1, n), np.nan)}, "NaN or infinity in row"),
        (lambda n: {"A": np.ones(n)}, "2 dimensions"),
        (lambda n: {"b": [1, 2]}, "b has 2 entries"),
        (lambda n: {"x0": np.ones(n + 1)}, "x0 has"),
        (lambda n: {"omega": -1}, "omega must be"),
        (lambda n: {"tree": "no-such-file.json"}, "no such file"),
    ],
)
def test_bad_input_on_one_rank_is_the_same_error_on_all(comm, change, cause):
    for culprit in {0, comm.size - 1}:
        mine = change(comm.size + 1) if comm.rank == culprit else {}
        with pytest.raises(InputError, match=cause) as caught:
            solve(**{**arguments(comm), **mine})
        assert len(set(comm.allgather(str(caught.value)))) == 1
        assert comm.size == 1 or f"rank {culprit}" in str(caught.value)
    assert solve(**arguments(comm)).status == "converged"


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"A": np.ones((1, 99))}, "columns on rank"),
        ({"tree": "chain"}, "different values of tree"),
        ({"rtol": 0.1}, "different values of rtol"),
        ({"bounds": (0, 1)}, "different values of bounds"),
    ],
)
def test_ranks_that_disagree_are_told(world, change, cause):
    with pytest.raises(InputError, match=cause):
        solve(**{**arguments(world), **(change if world.rank == 1 else {})})


@pytest.mark.parametrize("everyone_listens", [False, True])
def test_a_callback_that_raises_ends_all_ranks(comm, everyone_listens):
    def failing(progress):
        if progress.iteration == 2:
            raise KeyError("gone")

    for culprit in {0, comm.size - 1}:
        other = (lambda _: None) if everyone_listens else None
        with pytest.raises(KeyError if comm.rank == culprit else RankError, match="gone"):
            solve(**arguments(comm), callback=failing if comm.rank == culprit else other)
    assert solve(**arguments(comm)).status == "converged"


def test_any_rank_sees_the_iterates_and_can_stop(comm):
    seen = []

    def callback(progress):
        seen.append(progress)
        return comm.rank == comm.size - 1 and progress.iteration == 3

    result = solve(**arguments(comm), callback=callback)
    assert (result.status, result.iterations, len(seen)) == ("stopped", 3, 3)
    assert (seen[-1].x == result.x).all()


def test_the_callers_messages_are_left_alone(comm):
    note = np.zeros(1)
    request = comm.Irecv(note)
    assert solve(**arguments(comm)).status == "converged"
    assert not request.Test()
    comm.Send(np.ones(1), comm.rank)
    request.Wait()
    assert note == 1


def test_what_is_no_communicator_is_refused():
    from mpi4py import MPI

    for comm in (MPI.COMM_NULL, "world"):
        with pytest.raises(InputError, match="intracommunicator"):
            solve([[1]], [1], comm=comm)


def test_solves_leave_no_communicator_behind(world):
    """MPICH has only 2,048. Freed handles are used again, so a leak shows as ever new ones."""
    handles = set()
    for k in range(40):
        fresh = world.Dup()
        for comm in (world, fresh):
            assert solve([[1.0]], [k], comm=comm, omega=1).x == pytest.approx(k)
        for comm in [fresh, *(world.Dup() for _ in range(4))]:
            handles.add(comm.py2f())
            comm.Free()
    assert len(handles) <= 12


@pytest.mark.parametrize("tree", ["auto", "binary"])
def test_stop_iteration_from_one_rank_s_callback_ends_the_call_on_all(world, tree):
    rng, is_last = np.random.default_rng(world.rank), world.rank == world.size - 1
    solver, b = Solver(rng.normal(size=(9, 4)), comm=world, tree=tree), rng.normal(size=9)
    with pytest.raises(StopIteration if is_last else RankError):
        solver.solve(b, callback=(lambda _: next(iter(()))) if is_last else None)
    assert solver.solve(b).status == "least_squares"
