"""Interrupt library calls at random moments, and check each ending and the solve after it.

Usage: mpirun -n N python -m mpi4py -m cluster.interrupting COUNT SEED
"""

import signal
import sys
import time
from collections import Counter
from functools import partial

import numpy as np
from mpi4py import MPI
from paper import share
from scipy.sparse.linalg import aslinearoperator
from structured import grid

from dkz_mpi import InputError, RankError, Solver, solve

COMM = MPI.COMM_WORLD
KINDS = [
    *(KeyboardInterrupt, SystemExit, GeneratorExit, StopIteration, MemoryError, TimeoutError),
    *(RuntimeError, NotImplementedError, ValueError, InputError, RankError),
]


class Case:
    """A system, the options to solve it with, and the solution of least norm for any b."""

    def __init__(self, A, setup=(), goal=(), sides=(), given_as=lambda A: A):
        self._rows, self._dense = share(COMM, A.shape[0]), A if hasattr(A, "flat") else A.toarray()
        self._sides, self._goal = sides, {"rtol": 1e-10, **dict(goal)}
        self._A, self._setup = given_as(A[self._rows]), {"comm": COMM, **dict(setup)}
        self.solver = self.set_up()

    def set_up(self):
        return Solver(self._A, **self._setup)

    def pose(self, rng):
        y = rng.standard_normal((len(self._dense), *self._sides))
        self._x = self._dense.T @ y
        self._b = (self._dense @ self._x)[self._rows]

    def solve(self):
        return solve(self._A, self._b, **self._setup, **self._goal)

    def solve_again(self):
        return self.solver.solve(self._b, **self._goal)

    def check(self, result):
        error = np.linalg.norm(result.x - self._x) / np.linalg.norm(self._x)
        assert result.status.answered and error < 1e-6, (result, error)


def cases():
    rng = np.random.default_rng(0)
    tall, mesh = rng.standard_normal((90, 12)), grid(17, 17)
    return [
        Case(tall),
        Case(tall, goal={"bounds": (-1e3, 1e3), "callback": lambda _: sum(range(999))}),
        Case(tall, goal={"standard_errors": True}, sides=[9]),
        Case(tall, {"tree": "chain", "method": "kaczmarz"}),
        Case(tall, {"tree": "binary", "nodes": 7, "method": "kaczmarz", "leaf_omega": "tune"}),
        Case(tall, {"tree": "parallel", "method": "cg"}, {"callback": lambda _: None}),
        Case(tall, given_as=aslinearoperator),
        Case(tall, goal={"callback": lambda _: sum(range(9999))}, given_as=aslinearoperator),
        Case(mesh),
        Case(mesh, {"method": "lsq", "precondition": "factor"}),
        Case(mesh, {"method": "lsq", "precondition": "multilevel"}),
    ]


def is_inside(frame):
    """Past the door of the call. A signal before that is the caller's to deal with."""
    depth = 0
    while frame:
        depth += frame.f_globals.get("__name__", "").startswith("dkz_mpi.")
        frame = frame.f_back
    return depth > 2


def interrupt(case, call, delay, kind):
    """How the call ends on this rank, if an alarm goes off after `delay`."""
    raised = []

    def handler(_number, frame):
        if is_inside(frame):
            raised.append(kind("the alarm"))
            raise raised[0]

    signal.signal(signal.SIGALRM, handler)
    signal.setitimer(signal.ITIMER_REAL, delay)
    try:
        answer = call()
    except BaseException as error:
        if raised and error is raised[0]:
            return "raised"
        assert not raised and type(error) is RankError, repr(error)
        assert str(error).endswith(f"{kind.__name__}: the alarm"), error
        return "told"
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        assert signal.getsignal(signal.SIGALRM) is handler
    assert not raised
    if not isinstance(answer, Solver):
        case.check(answer)
    return "returned"


def attempt(case, rng):
    """The endings of all ranks. They all draw the same numbers."""
    call = [case.solve, case.set_up, case.solve_again][which := rng.integers(3)]
    renew = partial(setattr, case, "solver") if which == 2 and rng.random() < 0.7 else None
    case.pose(rng)
    if renew:  # so that the factor is yet to be made
        renew(case.set_up())
    began = time.perf_counter()
    call()
    delays = rng.uniform(0.001, 1, COMM.size) * (time.perf_counter() - began)
    if renew:
        renew(case.set_up())
    is_hit = [rng.integers(COMM.size) == COMM.rank, True][rng.integers(2)]
    COMM.Barrier()
    ending = interrupt(case, call, delays[COMM.rank] * is_hit, KINDS[rng.integers(len(KINDS))])
    for next_call in (case.solve_again, case.solve):
        case.pose(rng)
        case.check(next_call())
    return set(COMM.allgather(ending))


def main(count, seed):
    rng, systems, seen, tries = np.random.default_rng(seed), cases(), Counter(), 0
    while seen.total() < count:
        endings, tries = attempt(systems[tries % len(systems)], rng), tries + 1
        assert "raised" in endings or endings == {"returned"}, endings
        assert tries < 10 * count + 50
        if "raised" in endings:
            seen["+".join(sorted(endings))] += 1
    if COMM.rank == 0:
        print(f"{count} interrupts:", dict(seen))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
