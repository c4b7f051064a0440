"""The costs that make up a solve: a sweep, an iteration, a message, and starting up."""

from __future__ import annotations

import json
import subprocess
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from statistics import median
from time import perf_counter

import numpy as np

from dkz_mpi.rows.block import RowOrigin
from dkz_mpi.rows.stored import StoredBlock
from dkz_mpi.rows.sweeper import RowSweeper
from speed.harness import HERE, call, generate, python, table


def median_seconds(actions: list[Callable[[], object]], runs: int) -> list[float]:
    """The median time of each action. They take turns."""
    times: list[list[float]] = [[] for _ in actions]
    for _ in range(runs):
        for action, samples in zip(actions, times, strict=True):
            began = perf_counter()
            action()
            samples.append(perf_counter() - began)
    return [median(samples) for samples in times]


def time_sweep(name: str) -> None:
    """Print the seconds of a product, our sweep and PyAMG's. For a process with one BLAS thread."""
    _, A, b = generate(name)
    sweeper, x = RowSweeper(StoredBlock(A, range(len(b)), RowOrigin(0))), np.ones(A.shape[1])
    sweeper.block.restrict(range(len(x)))
    sweeper.relax(np.ones(1))
    actions = [lambda: A @ x, lambda: sweeper.sweep(x, b)]
    if find_spec("pyamg") and not isinstance(A, np.ndarray):
        from pyamg.amg_core import gauss_seidel_ne

        inverse = 1 / np.maximum(A.power(2).sum(axis=1), 1e-18)
        arguments = A.indptr, A.indices, A.data, x, b, 0, len(b), 1, inverse, 1.0
        actions.append(lambda: gauss_seidel_ne(*arguments))
    print(json.dumps(median_seconds(actions, 31)))


def sweeps() -> None:
    """One forward sweep on one core."""

    def rows() -> Iterator[list[str]]:
        for name in ("tomography", "convection", "sparse", "dense"):
            code = f"from speed.parts import time_sweep; time_sweep({name!r})"
            product, *others = call([*python(), "-c", code])
            ratios = [f"{seconds / product:.2f}" for seconds in others]
            yield [name, f"{product * 1e3:.2f} ms", *ratios, ""][:4]

    if not find_spec("pyamg"):
        print("PyAMG is skipped: it is not installed.")
    table("A sweep, in products", ["workload", "SciPy product", "dkz_mpi", "PyAMG"], rows())


def iterations() -> None:
    """One iteration of cg, also with more ranks than cores."""

    def rows() -> Iterator[list[str]]:
        for name in ("tomography", "convection"):
            two, seven = (call([*python(k), HERE / "ranks.py", "speedup", name]) for k in (2, 7))
            yield [name, f"{two[0] * 1e3:.1f} ms", *(f"{x:.2f}x" for x in (*two[1:], seven[1]))]

    header = ["workload", "1 rank", "2 ranks", "2 ranks, no messages", "7 ranks"]
    table("An iteration of cg", header, rows())


def messages() -> None:
    """One equation a rank, against sending the same vectors over the same tree."""

    def rows() -> Iterator[list[object]]:
        for ranks in (2, 3, 7):
            found = call([*python(ranks), HERE / "ranks.py", "exchange"])
            cells = [f"{s * 1e6:,.1f} us (ours: {found[0] / s:.2g}x)" for s in found[1:]]
            yield [ranks, f"{found[0] * 1e6:.1f} us", *cells]

    header = ["ranks", "dkz_mpi", "bare Send and Recv", "bare, yielding the core"]
    table("An iteration with one equation a rank", header, rows())


def start_up() -> None:
    """The demo, against starting ranks that do nothing."""

    def job(*args: str) -> Callable[[], object]:
        return lambda: subprocess.run([*python(7), *args], check=True, capture_output=True)

    bare = "import os; os.environ['OPENBLAS_NUM_THREADS'] = '1'; import numpy, mpi4py.MPI"
    jobs = [job("-m", "dkz_mpi.run"), job("-c", "import numpy, mpi4py.MPI"), job("-c", bare)]
    demo, *others = median_seconds(jobs, 9)
    cells = [f"{seconds:.2f} s (ours: {demo / seconds:.2f}x)" for seconds in others]
    header = ["the demo", "import NumPy and mpi4py", "the same with one BLAS thread"]
    table("Seven ranks from start to end", header, [[f"{demo:.2f} s", *cells]])
