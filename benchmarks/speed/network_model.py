"""A model of 10^9 unknowns on 1,024 ranks, from what real ranks send for a 3-D network.

The rows come in three orders: box after box, sensor after sensor (which gives each rank a slab),
and shuffled, which the solver partitions.
"""

from __future__ import annotations

import json
import math
import sys
from collections import Counter
from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np
import scipy.sparse

from speed.harness import call, python, table

ORDERS = "boxes", "slabs", "shuffled"
COUNTED, EACH = (8, 16, 27), 12_000  # ranks, and the unknowns on each
UNKNOWNS, RANKS = 10**9, 1024
# Assumed seconds: of a message, of an all-gather or all-to-all for each rank, of copying a byte.
MESSAGE, GATHER, COPY = 1.2e-5, 2e-6, 1e-9
LINK = 12.5e9 / 64  # bytes a second, where 64 ranks share a link of 100 Gbit/s
LEAVING_HOST = {"boxes": 1 / 2, "slabs": 1 / 64, "shuffled": 1}  # of the bytes
ROUNDS = math.ceil(math.log(RANKS, 16))  # of partitioning, each of which cuts a group into 16


def _my_rows(comm: Any, side: int, order: str) -> Any:
    """Links to the next sensor along each axis, with weights from 0.1 to 10."""
    from mpi4py import MPI

    n, shape = side**3, (side,) * 3
    rows = np.arange(3 * n * comm.rank // comm.size, 3 * n * (comm.rank + 1) // comm.size)
    if order == "shuffled":
        rows = np.random.default_rng(0).permutation(3 * n)[rows]
    if order == "boxes":
        counts = MPI.Compute_dims(comm.size, 3)
        places = zip(counts, np.unravel_index(comm.rank, counts), strict=True)
        box = [np.array_split(np.arange(side), count)[place] for count, place in places]
        rows = (3 * np.ravel_multi_index(np.ix_(*box), shape).reshape(-1, 1) + range(3)).ravel()
    sensors, strides = rows // 3, side ** (rows % 3)
    ends = np.stack([sensors, sensors + strides], 1)[sensors // strides % side < side - 1]
    if order == "shuffled":
        ends = np.sort(np.random.default_rng(1).permutation(n)[ends])
    weights = 10 ** np.random.default_rng(comm.rank).uniform(-1, 1, (len(ends), 1)) * [-1, 1]
    arrays = weights.ravel(), ends.ravel().astype(np.int32), 2 * np.arange(len(ends) + 1)
    return scipy.sparse.csr_array(arrays, (len(ends), n))


def count(side: int) -> dict[str, dict[str, float]]:
    """On each rank. Returns the largest figures of any rank, for a whole solve in each order."""
    from mpi4py import MPI

    import dkz_mpi
    from dkz_mpi.precondition.gram import partition
    from dkz_mpi.precondition.multilevel import layout

    seen: Any = Counter()

    def noted(name: str, task: Callable[..., Any], clock: Callable[[], float] | None = None) -> Any:
        def run(*args: Any) -> Any:
            began = clock() if clock else 0
            answer = task(*args)
            seen[name] += clock() - began if clock else 1
            return answer

        return run

    kinds = dict.fromkeys(("Iallreduce", "Ibcast"), "reductions")
    kinds |= dict.fromkeys(("Iallgather", "Iallgatherv", "Ialltoall"), "gathers")
    methods = {name: noted(kind, getattr(MPI.Intracomm, name)) for name, kind in kinds.items()}
    comm, found = type("Counting", (MPI.Intracomm,), methods)(MPI.COMM_WORLD), {}
    layout.parts_of = noted("partitioning", layout.parts_of, perf_counter)
    partition.metis.partition = noted("cutting", partition.metis.partition, perf_counter)
    for order in ORDERS:
        A = _my_rows(comm, side, order)
        b = np.random.default_rng(comm.rank).standard_normal(A.shape[0])
        seen.clear()
        solver = dkz_mpi.Solver(A, comm=comm, precondition="multilevel")
        result, world = solver.solve(b, gather=False), solver._world
        assert result.success
        seen.update(messages=world.messages, bytes=world.bytes, iterations=result.iterations)
        seen["seconds"] = result.seconds.setup + result.seconds.solve
        for theirs in MPI.COMM_WORLD.allgather(seen.copy()):
            seen |= theirs
        found[order] = dict.fromkeys(("partitioning", "cutting"), 0.0) | seen
    return found


def _modelled(order: str, runs: list[Any], sides: Any, large: Any) -> list[str]:
    """``large`` has the figures of 100^3 unknowns on two ranks."""
    owned, last = UNKNOWNS / RANKS, sides[-1] ** 3 / COUNTED[-1]

    def carried(name: str) -> float:
        """As a power of the ranks. A box's neighbours are bounded, so there as their logarithm."""
        figures = [run[order][name] for run in runs]
        if order == "boxes":
            return float(np.polyval(np.polyfit(np.log(COUNTED), figures, 1), math.log(RANKS)))
        line = np.polyfit(np.log(COUNTED), np.log(figures), 1)
        return math.exp(np.polyval(line, math.log(RANKS)))

    counts = [run[order]["iterations"] for run in (*runs, large)]
    line = np.polyfit(np.log([*sides, 100]), counts, 1)
    iterations = max(np.polyval(line, math.log(UNKNOWNS) / 3), *counts)
    ideal = (large[order]["seconds"] - large[order]["partitioning"]) * owned / (100**3 / 2)
    work = ideal * iterations / large[order]["iterations"]
    # A box's halo goes with its surface, a slab's with a plane, and else it goes with the rows.
    growth = {"boxes": (owned / last) ** (2 / 3), "slabs": UNKNOWNS ** (2 / 3) / sides[-1] ** 2}
    sent = runs[-1][order]["bytes"] * growth.get(order, owned / last)
    sent *= iterations / runs[-1][order]["iterations"]
    messages = carried("messages") + carried("reductions") * 2 * math.log2(RANKS)
    exchange = messages * MESSAGE + carried("gathers") * GATHER * RANKS
    exchange += sent * (COPY + LEAVING_HOST[order] / LINK)
    # Every order is charged what shuffled rows take, although the solver cuts only those.
    each_round = large["shuffled"]["partitioning"] * owned / (100**3 / 2)
    partitioning = ROUNDS * (each_round + runs[-1]["shuffled"]["cutting"])
    as_it_is = f"{ideal / (work + exchange):.0%}" if order != "shuffled" else ""
    seconds = (f"{figure:.1f}" for figure in (work, exchange, partitioning))
    return [
        order,
        f"{iterations:.0f}",
        *seconds,
        as_it_is,
        f"{ideal / (work + exchange + partitioning):.0%}",
    ]


def model() -> None:
    """Count on a network that grows with the ranks, and carry that to a large cluster."""
    sides = np.round((EACH * np.array(COUNTED)) ** (1 / 3)).astype(int)
    *runs, large = (
        call([*python(ranks), "-m", "speed.network_model", side])
        for ranks, side in (*zip(COUNTED, sides, strict=True), (2, 100))
    )
    names = "iterations", "messages", "reductions", "gathers", "bytes"
    counted = (
        [order, ranks, *(f"{run[order][name]:,.0f}" for name in names)]
        for order in ORDERS
        for ranks, run in zip(COUNTED, runs, strict=True)
    )
    table("A whole solve of a 3-D network, on the busiest rank", ["rows", "ranks", *names], counted)
    header = ["rows", "iterations", "work, s", "exchange, s", "partitioning, s"]
    table(
        f"A model of {RANKS:,} ranks and a network of 10^9 unknowns",
        [*header, "efficiency", "with partitioning"],
        (_modelled(order, runs, sides, large) for order in ORDERS),
    )


if __name__ == "__main__":
    from mpi4py import MPI

    figures = count(int(sys.argv[1]))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(figures))
