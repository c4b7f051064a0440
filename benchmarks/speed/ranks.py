"""Measurements that run on MPI ranks: ``ranks.py NAME [ARGS]``. Rank 0 prints JSON."""

from __future__ import annotations

import itertools
import json
import os
import resource
import sys
from functools import partial
from statistics import median
from time import perf_counter, sleep
from typing import Any

import numpy as np
from mpi4py import MPI

import dkz_mpi
from dkz_mpi import problems
from dkz_mpi.comm.world import World
from dkz_mpi.system import Rows, even_counts
from dkz_mpi.tree.layout import consecutive

COMM = MPI.COMM_WORLD


def _my_rows(problem: str, leaves: int = COMM.size) -> Rows:
    source = problems.named(problem, World(COMM))
    blocks = consecutive(even_counts(source.shape[0], leaves))
    mine = consecutive(even_counts(leaves, COMM.size))[COMM.rank]
    return source.load([range(blocks[mine[0]].start, blocks[mine[-1]].stop)])[0]


def _per_iteration(solver: dkz_mpi.Solver, b: Any, count: int) -> float:
    """The difference between two run lengths, which leaves out what a solve costs once."""
    short, long = (solver.solve(b, rtol=0, maxiter=k).seconds.solve for k in (count, 3 * count))
    return (long - short) / (2 * count)


def iteration(problem: str) -> float:
    _, A, b = _my_rows(problem)
    solver = dkz_mpi.Solver(A, comm=COMM, method="cg")
    return median(_per_iteration(solver, b, 10) for _ in range(5))


def speedup(problem: str) -> list[float]:
    """Seconds of an iteration on rank 0 alone; the gain on all ranks; and that if each works apart.

    Apart, a rank solves just its own rows. It sends nothing, but works on all n unknowns.
    """
    _, A, b = _my_rows(problem)
    together, apart = (dkz_mpi.Solver(A, comm=comm, method="cg") for comm in (COMM, None))
    source = problems.named(problem, World())
    _, whole, rhs = source.load([range(source.shape[0] if COMM.rank == 0 else 1)])[0]
    alone = dkz_mpi.Solver(whole, method="cg")
    rounds = []
    for _ in range(15 if COMM.size == 2 else 5):
        one = _per_iteration(alone, rhs, 10) if COMM.rank == 0 else 0.0
        request = COMM.Ibarrier()
        while not request.Test():
            sleep(0.005)
        shared = _per_iteration(together, b, 10)
        separate = COMM.allreduce(_per_iteration(apart, b, 10), MPI.MAX)
        rounds.append((one, one / shared, one / separate))
    return np.median(rounds, axis=0).tolist()


def _bare(count: int, yielding: bool) -> float:
    """Down the binary tree and back up, with no arithmetic."""
    x, rank = np.zeros(COMM.size), COMM.rank
    parents = [(rank - 1) // 2] if rank else []
    children = [child for child in (2 * rank + 1, 2 * rank + 2) if child < COMM.size]

    def receive_politely(buffer: Any, source: int) -> None:
        request = COMM.Irecv(buffer, source)
        while not request.Test():
            os.sched_yield()

    receive, send = receive_politely if yielding else COMM.Recv, COMM.Send
    COMM.Barrier()
    began = perf_counter()
    for _ in range(count):
        for parent in parents:
            receive(x, parent)
        for child in children:
            send(x, child)
        for child in children:
            receive(x, child)
        for parent in parents:
            send(x, parent)
    return (perf_counter() - began) / count


def exchange() -> list[float]:
    row = 1 + 1e-3 * np.random.default_rng(COMM.rank).standard_normal((1, COMM.size))
    solver = dkz_mpi.Solver(row, comm=COMM, method="kaczmarz", omega=1)
    count = 50 if COMM.size > os.cpu_count() else 5000
    rounds = [
        (_per_iteration(solver, [COMM.rank], 1000), _bare(count, False), _bare(2000, True))
        for _ in range(5)
    ]
    return np.median(rounds, axis=0).tolist()


def solve(problem: str, rtol: str, leaves: str) -> dict[str, Any]:
    _, A, b = _my_rows(problem, int(leaves))
    share = sum(array.nbytes for array in (A.data, A.indices, A.indptr, b))
    COMM.Barrier()
    result = dkz_mpi.solve(A, b, comm=COMM, nodes=int(leaves), rtol=float(rtol), check=False)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    return {
        "status": result.status,
        "iterations": result.iterations,
        "seconds": result.seconds.setup + result.seconds.solve,
        "bytes": result.traffic.bytes,
        "messages": result.traffic.messages,
        "entries": COMM.allreduce(A.nnz),
        "share": COMM.allreduce(share, MPI.MAX),
        "peaks": COMM.allgather(peak),
    }


def round_trips() -> dict[str, float]:
    """Times as multiples of an all-reduce of one number."""
    rng = np.random.default_rng(COMM.rank)

    def seconds(task: Any) -> float:
        times = []
        for _ in range(3):
            COMM.Barrier()
            began = perf_counter()
            task()
            times.append(COMM.allreduce(perf_counter() - began, MPI.MAX))
        return float(np.median(times))

    number = np.zeros(1)
    unit = seconds(lambda: [COMM.Allreduce(MPI.IN_PLACE, number) for _ in range(20)]) / 20
    A = rng.standard_normal((2000, 30)) * np.logspace(0, 3, 30)
    b = A.sum(axis=1) + rng.standard_normal(2000)
    found = {"unit": unit, "regression": seconds(lambda: dkz_mpi.solve(A, b, comm=COMM)) / unit}
    for n, method in itertools.product((30, 300), ("lsq", "kaczmarz")):
        A = rng.standard_normal((2000, n)) * np.logspace(0, 3, n)
        solver = dkz_mpi.Solver(A, comm=COMM, method=method, omega=1)
        short, long = (seconds(partial(solver.solve, b, rtol=0, maxiter=k)) for k in (4, 24))
        found[f"{method} {n}"] = (long - short) / 20 / unit
    return found


def grid(side: str) -> dict[str, Any]:
    """A square network with uneven weights and no fixed node, as ``[Dx; Dy]`` in even shares."""
    import scipy.sparse

    k = int(side)
    half, rng = k * (k - 1), np.random.default_rng(COMM.rank)
    rows = np.arange(*(2 * half * rank // COMM.size for rank in (COMM.rank, COMM.rank + 1)))
    one = np.where(rows < half, rows + rows // (k - 1), rows - half)
    other, weights = one + np.where(rows < half, 1, k), 10 ** rng.uniform(-1, 1, len(rows))
    entries = np.c_[-weights, weights].ravel(), np.c_[one, other].ravel().astype(np.int32)
    A = scipy.sparse.csr_array((*entries, 2 * np.arange(len(rows) + 1)), (len(rows), k * k))
    solver = dkz_mpi.Solver(A, comm=COMM, precondition="factor")
    b = rng.standard_normal(len(rows))
    result = solver.solve(b, gather=False)
    from dkz_mpi.precondition.cholesky.symbolic import SymbolicAnalysis

    structure = solver._engine.cache_for(0.0).ranks.kept_for_pattern(SymbolicAnalysis).structure
    return {
        "seconds": result.seconds.setup + result.seconds.solve,
        "status": result.status,
        "fills": COMM.allgather(structure.fill),
        "products": COMM.allreduce(sum(p.products for p in (structure.subtree, *structure.nodes))),
        "peaks": COMM.allgather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024),
    }


def network(size: str, dimensions: str, precondition: str) -> dict[str, Any]:
    """A first solve, and then a tighter one, which shows its error."""
    source = problems.named(f"network:size={size},dimensions={dimensions},sigma=0.1", World(COMM))
    _, A, b = source.load([consecutive(even_counts(source.shape[0], COMM.size))[COMM.rank]])[0]
    solver = dkz_mpi.Solver(A, comm=COMM, precondition=precondition)
    first, tight = (solver.solve(b, gather=False, rtol=rtol) for rtol in (1e-8, 1e-11))
    assert first.success and tight.success
    squares = (COMM.allreduce(float(v @ v)) for v in (first.x - tight.x, tight.x))
    return {
        "seconds": first.seconds.setup + first.seconds.solve,
        "iterations": first.iterations,
        "preconditioner": first.preconditioner,
        "error": (next(squares) / next(squares)) ** 0.5,
        "peaks": COMM.allgather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024),
    }


def counts(*args: str) -> dict[str, Any]:
    """Run the command, and see what each rank sent while it solved."""
    from dkz_mpi.run import main
    from dkz_mpi.solver.engine import Engine

    solve, seen = Engine.solve, {}

    def counting(engine: Engine, *given: Any) -> dkz_mpi.Result:
        result = solve(engine, *given)
        seen["bytes"], seen["messages"] = zip(
            *COMM.allgather((engine.world.bytes, engine.world.messages)), strict=True
        )
        forest, unknowns = engine.network.forest, engine.shape[1]
        touched = COMM.allreduce(len(forest.columns[forest.local[0]]))
        seen.update(iterations=result.iterations, halo=touched - unknowns, unknowns=unknowns)
        return result

    Engine.solve = counting
    main([*args, "--no-check"])
    return {
        **seen,
        "peaks": COMM.allgather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024),
    }


if __name__ == "__main__":
    measurement = {
        f.__name__: f
        for f in (iteration, speedup, exchange, solve, counts, grid, network, round_trips)
    }[sys.argv[1]]
    found = measurement(*sys.argv[2:])
    if COMM.rank == 0:
        print(json.dumps(found))
