"""How well `auto` chooses a preconditioner, and what `Solver.update` saves.

As a program it is the worker that times one case, on any number of ranks.
"""

from __future__ import annotations

import json
import math
import sys
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from time import perf_counter
from typing import Any

import numpy as np

import dkz_mpi
from dkz_mpi.system import share
from speed.family import FAMILY, system
from speed.harness import call, measured, python, table

EXPLICIT = "none", "columns", "factor", "multilevel"


def _own_rows(comm: Any, *arrays: Any) -> list[Any]:
    rows = share(len(arrays[-1]), comm.size, comm.rank)
    return [array[rows.start : rows.stop] for array in arrays]


def _timed(comm: Any, solve: Any, **options: Any) -> tuple[float, dkz_mpi.Result]:
    comm.Barrier()
    began = perf_counter()
    result = solve(**options)
    return max(comm.allgather(perf_counter() - began)), result


def time_choices(comm: Any, name: str, seed: str) -> dict[str, Any]:
    """The better of two runs of each. One that cannot beat the default is cut short."""
    A, b = _own_rows(comm, *system(name, int(seed)))
    seconds: dict[str, float] = {}

    def solve(**options: Any) -> dkz_mpi.Result:
        return dkz_mpi.solve(A, b, comm=comm, **options)

    for _ in range(2):
        took, chosen = _timed(comm, solve)
        seconds["auto"] = min(took, seconds.get("auto", math.inf))
        for way in EXPLICIT:
            if seconds.get(way, 0) < math.inf:
                try:
                    took, result = _timed(
                        comm, solve, precondition=way, time_limit=1.2 * seconds["auto"]
                    )
                except dkz_mpi.InputError:
                    took = math.inf
                took = took if took < math.inf and result.success else math.inf
                seconds[way] = min(took, seconds.get(way, math.inf))
    return {"seconds": seconds, "status": chosen.status, "made": chosen.preconditioner}


def time_update(comm: Any, folder: str) -> dict[str, float]:
    """Each entry changes by up to 1%, as it might in a late step of Gauss-Newton."""
    A, b, _, damp = measured(Path(folder))
    (A, b), rng = _own_rows(comm, A, b), np.random.default_rng(comm.rank)
    solver = dkz_mpi.Solver(A, comm=comm)
    solver.solve(b, damp=damp)
    fresh, updated, distance = [], [], 0.0

    def update() -> dkz_mpi.Result:
        solver.update(A)
        return solver.solve(b, damp=damp)

    for _ in range(7):
        A = A.copy()
        A.data *= rng.uniform(0.99, 1.01, A.shape[0]).repeat(np.diff(A.indptr))
        one, first = _timed(comm, lambda A=A: dkz_mpi.solve(A, b, comm=comm, damp=damp))
        other, second = _timed(comm, update)
        assert first.success and second.success
        distance = max(distance, np.linalg.norm(first.x - second.x) / np.linalg.norm(first.x))
        fresh.append(one)
        updated.append(other)
    return {"fresh": median(fresh), "updated": median(updated), "distance": distance}


def preconditioners(seed: int = 0) -> None:
    """The default against the best explicit ``precondition``, on two ranks."""
    ratios = []

    def rows() -> Iterator[list[str]]:
        for name in FAMILY:
            found = call([*python(2), "-m", "speed.choice", "choices", name, seed])
            ours, best = (
                found["seconds"].pop("auto"),
                min(found["seconds"], key=found["seconds"].get),
            )
            ratios.append(ratio := ours / found["seconds"][best])
            against = [best, f"{ratio:.2f}"] if ratio else ["none is quicker", ""]
            yield [name, found["status"], found["made"], f"{ours:.2f} s", *against]

    header = ["system", "status", "auto made", "auto", "best explicit", "auto over that"]
    table("The choice of a preconditioner", header, rows())
    within = sum(ratio <= 1.5 for ratio in ratios)
    print(f"\n{within} of {len(ratios)} are within 1.5 times. The worst is {max(ratios):.2f}.")


def updates(field: Path) -> None:
    """`Solver.update` and a solve, against a fresh solve."""

    def rows() -> Iterator[list[object]]:
        for name in ("slam_garage", "grid_baja"):
            for ranks in (1, 2, 7):
                found = call([*python(ranks), "-m", "speed.choice", "update", field / name])
                ratio = found["updated"] / found["fresh"]
                yield [
                    name,
                    ranks,
                    f"{found['fresh']:.2f} s",
                    f"{ratio:.2f}",
                    f"{found['distance']:.0e}",
                ]

    table("New values", ["problem", "ranks", "fresh", "updated over that", "x differs by"], rows())


if __name__ == "__main__":
    from mpi4py import MPI

    task = {"choices": time_choices, "update": time_update}[sys.argv[1]]
    answer = task(MPI.COMM_WORLD, *sys.argv[2:])
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(answer))
