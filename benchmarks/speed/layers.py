"""Total variation against PyProximal, and what choosing a damping and the Huber loss cost."""

from __future__ import annotations

import itertools
import json
import sys
import time
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

import dkz_mpi
from speed.contestants import my_rows
from speed.harness import call, measured, python, table
from speed.images import RAYS, SIZE, VIEWS
from speed.parts import median_seconds

SCORE, L1 = 0.028, 0.6


def _solving(A: Any, b: Any, row_weights: Any = None) -> Callable[..., dkz_mpi.Result]:
    from mpi4py import MPI

    mine = my_rows(A, MPI.COMM_WORLD)
    weights = None if row_weights is None else row_weights[mine]
    return partial(dkz_mpi.solve, A[mine], b[mine], comm=MPI.COMM_WORLD, row_weights=weights)


def _primal_dual(A: Any, b: Any, step: float, weight: float) -> Callable[[int], Any]:
    """The ``weight`` balances the two operators. The norm of A is off the clock."""
    import pylops
    import pyproximal
    from scipy.sparse.linalg import svds

    square = max(1.02 * svds(A, 1, return_singular_vectors=False)[0] ** 2, 9 * weight**2)

    def run(count: int) -> Any:
        gradient = pylops.Gradient((SIZE, SIZE), kind="forward", edge=False)
        K = pylops.VStack([pylops.MatrixMult(A), weight * gradient])
        terms = [pyproximal.L2(b=b, sigma=2.0), pyproximal.L1(sigma=L1 / weight)]
        g, start = pyproximal.VStack(terms, nn=[len(b), 2 * SIZE**2]), np.zeros(SIZE**2)
        solver = pyproximal.optimization.primaldual.PrimalDual
        return solver(pyproximal.Box(0, np.inf), g, K, start, step, 1 / step / square, niter=count)

    return run


def _meet(comm: Any) -> None:
    """Without keeping a core busy."""
    request = comm.Ibarrier()
    while not request.Test():
        time.sleep(1e-3)
    comm.Barrier()


def few_views(folder: str) -> dict[str, Any]:
    """From 16 views of ct_tooth. The score is the relative residual on the others."""
    from mpi4py import MPI

    A, b, _, _ = measured(Path(folder) / "ct_tooth")
    kept = np.isin(np.arange(VIEWS), VIEWS * np.arange(16) // 16).repeat(RAYS)
    others, seen, comm = A[~kept], b[~kept], MPI.COMM_WORLD
    options = {"l1": L1, "penalty": dkz_mpi.differences((SIZE, SIZE)), "bounds": (0, None)}
    solve = _solving(A[kept], b[kept])

    def score(x: Any) -> float:
        return float(np.linalg.norm(others @ x - seen) / np.linalg.norm(seen))

    def first(ways: list[Callable[[int], Any]]) -> tuple[Callable[[], Any], dict[str, float]]:
        counts = itertools.product(range(1, 300), ways)
        count, run = next((count, run) for count, run in counts if score(run(count)) <= SCORE)
        return partial(run, count), {"count": count, "last": score(run(300))}

    found = {"dkz_mpi": first([lambda count: solve(maxiter=count, **options).x])}
    if comm.rank == 0 and find_spec("pyproximal"):
        grid = itertools.product((7e-5, 1e-4, 1.4e-4, 2e-4), (30, 45, 60))
        found["PyProximal"] = first([_primal_dual(A[kept], b[kept], *tuning) for tuning in grid])
    _, *times = median_seconds([partial(_meet, comm), *(run for run, _ in found.values())], 101)
    rows = {name: {**found[name][1], "seconds": t} for name, t in zip(found, times, strict=True)}
    return dict(comm.bcast(rows))


def choosing(folder: str, name: str) -> list[float]:
    """As multiples of one solve with the damping that was chosen."""
    solve, found = _solving(*measured(Path(folder) / name)[:2]), []
    noise = 1.1 * solve(damp="auto").residual_norm
    for options in ({}, {"noise": noise}):
        choose = partial(solve, damp="auto", **options)
        chosen = choose()
        whole, one = median_seconds([choose, partial(solve, damp=chosen.damp)], 3)
        found.append(whole / one)
    return [*found, abs(chosen.residual_norm / noise - 1)]


def robust(dimensions: str, kind: str) -> list[float]:
    """30,000 sensors, with uneven weights. 5% of their differences are off by 1 to 10."""
    from scipy.spatial import KDTree

    rng, d = np.random.default_rng(0), int(dimensions)
    if kind == "grid":
        A = dkz_mpi.differences([round(30_000 ** (1 / d))] * d).tocsr()
    else:
        places, sensors = rng.random((30_000, d)), scipy.sparse.eye_array(30_000, format="csr")
        near = KDTree(places).query(places, range(2, 10))[1]
        A = sensors[np.arange(30_000).repeat(8)] - sensors[near.ravel()]
    (m, n), weights = A.shape, 10 ** rng.uniform(-1, 1, A.shape[0])
    x, is_bad = rng.normal(size=n), rng.random(m) < 0.05
    b = A @ x + 0.01 * rng.normal(size=m) / np.sqrt(weights)
    wrong = b + is_bad * rng.choice([-1, 1], m) * rng.uniform(1, 10, m)
    clean, huber = _solving(A, b, weights), partial(_solving(A, wrong, weights), loss="huber")
    found, plain = huber(), clean()
    is_named = np.sqrt(weights) * np.abs(wrong - A @ found.x) > 3 * found.loss_scale
    times = median_seconds([huber, clean], 3)
    ratio = np.std(found.x - x) / np.std(plain.x - x)
    return [ratio, is_named[is_bad].mean(), is_named[~is_bad].mean(), times[0] / times[1]]


def all_of_them(folder: Path) -> None:
    def run(ranks: int, *args: object) -> Any:
        return call([*python(ranks), "-m", "speed.layers", *args])

    rows = [
        [ranks, name, r["count"], f"{r['seconds'] * 1e3:.0f}", f"{r['last']:.4f}"]
        for ranks in (1, 2)
        for name, r in run(ranks, "few_views", folder).items()
    ]
    header = ["our ranks", "solver", "iterations", "ms", "score after 300"]
    table(f"Total variation, to {SCORE}", header, rows)
    rows = [
        [name, f"{validated:.1f}", f"{by_noise:.1f}", f"{off:.2%}"]
        for name in ("ct_tooth", "seis_usa")
        for validated, by_noise, off in [run(2, "choosing", folder, name)]
    ]
    table("Choosing, in solves", ["problem", "cross-validation", "noise", "off the noise"], rows)
    rows = [
        [f"{d}-D, {kind}", f"{ratio:.2f}", f"{named:.1%}", f"{blamed:.2%}", f"{cost:.1f}"]
        for d, kind in ((2, "scattered"), (3, "scattered"), (2, "grid"), (3, "grid"))
        for ratio, named, blamed, cost in [run(2, "robust", d, kind)]
    ]
    header = ["network", "error, over the clean", "wrong rows named", "right rows named", "solves"]
    table("The Huber loss", header, rows)


if __name__ == "__main__":
    figures = {f.__name__: f for f in (few_views, choosing, robust)}[sys.argv[1]](*sys.argv[2:])
    sys.stdout.write(json.dumps(figures) + "\n")  # at once, since every rank does it
