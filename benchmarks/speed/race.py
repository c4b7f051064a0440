"""Race solvers on one stored system, each with its best tuning and start."""

from __future__ import annotations

import glob
import os
from collections.abc import Mapping, Sequence
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

from speed.harness import HERE, call, python

NAMES = {
    "dkz_mpi": "dkz_mpi",
    "alone": "dkz_mpi without MPI",
    "scipy": "SciPy lsqr",
    "petsc": "PETSc LSQR",
    "pylops": "pylops-mpi CGLS",
    "gmres": "PETSc GMRES + ILU",
    "lapack": "LAPACK",
    "cholesky": "dense Cholesky",
    "best": "the best SciPy route",
    "pivoting": "block pivoting",
    "pyamg": "PyAMG",
    "boomer": "BoomerAMG",
    "splu": "SciPy splu",
    "cholmod": "CHOLMOD",
}
_PACKAGES = {"pylops": "pylops_mpi", "cholmod": "cvxopt"}
_ONE_THREAD = "alone", "pyamg"  # the loops of PyAMG are serial
RUNS = 3
BUDGET = 15  # seconds, after which a solver that has had three runs sits out

Launch = tuple[list[str], int, dict[str, str]]  # command, BLAS threads, environment


class Timing(NamedTuple):
    seconds: float
    iterations: int
    tuning: str
    off: float

    def cell(self, ours: Timing) -> str:
        text = f"{self.seconds * 1e3:,.{int(self.seconds < 0.01)}f} ms"
        text += f", {self.iterations:,} it." * bool(self.iterations)
        text += f", unit {self.tuning}" * (self.tuning in ("rows", "columns"))
        return text if self is ours else f"**{self.seconds / ours.seconds:.2g}x** ({text})"


@cache
def _petsc() -> list[Launch]:
    """Debian's petsc4py, under the system's Python and Open MPI."""
    homes = [os.environ.get("PETSC_DIR"), *glob.glob("/usr/lib/petscdir/petsc*/*-real")]
    env = {"PETSC_DIR": next(filter(None, homes), ""), "PATH": "/usr/bin:/bin"}
    env |= {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
    try:
        call(["/usr/bin/python3", "-c", "import mpi4py, scipy, petsc4py; print(0)"], env=env)
    except (OSError, RuntimeError):
        print("PETSc is skipped: install Debian's python3-petsc4py, -mpi4py and -scipy.")
        return []
    return [(["/usr/bin/mpirun.openmpi", "-n", "2", "/usr/bin/python3"], 1, env)]


def _launches(solver: str) -> list[Launch]:
    """The ways to give a solver both cores."""
    if solver in ("petsc", "gmres", "boomer"):
        return _petsc()
    if solver in _PACKAGES and not find_spec(_PACKAGES[solver]):
        return []
    if solver in ("dkz_mpi", "pylops"):
        return [(python(2), 1, {})]
    return [(python(), threads, {}) for threads in ((1,) if solver in _ONE_THREAD else (1, 2))]


def _run(solver: str, launch: Launch, tuning: str, path: Path, rtol: float, runs: int) -> Any:
    command, threads, env = launch
    return call([*command, HERE / "contestants.py", solver, tuning, path, rtol, runs], threads, env)


def race(
    entrants: Mapping[str, Sequence[str]],
    path: Path,
    rtol: float,
    allowed: float,
    rounds: int = 5,
    runs: int = RUNS,
) -> dict[str, Timing]:
    """``entrants`` has each solver's tunings. A peer's rtol is tightened until it is ``allowed``
    off.

    A first run of each way finds the quickest. Those then take turns, so that a slow spell of the
    machine hits them all. Each turn is a fresh process, which makes so many ``runs``.
    """
    chosen = {}
    for solver, tunings in entrants.items():
        trials = []
        for tuning, launch in ((t, way) for t in tunings for way in _launches(solver)):
            tolerance = rtol
            for _ in range(1 if solver in ("dkz_mpi", "alone") else 5):
                if (found := _run(solver, launch, tuning, path, tolerance, min(runs, 2)))[
                    "off"
                ] <= allowed:
                    break
                tolerance *= max(0.9 * allowed / found["off"], 0.01)
            trials.append(
                (found["off"] > allowed, min(found["seconds"]), launch, tuning, tolerance)
            )
        if trials:
            chosen[solver] = min(trials, key=lambda trial: trial[:2])[2:]
    seconds: dict[str, list[float]] = {solver: [] for solver in chosen}
    timings = {}
    for solver, (launch, tuning, tolerance) in [*chosen.items()] * rounds:
        if len(seconds[solver]) < 3 or sum(seconds[solver]) < BUDGET:
            found = _run(solver, launch, tuning, path, tolerance, runs)
            seconds[solver] += found["seconds"]
            timings[solver] = Timing(
                median(seconds[solver]), found["iterations"], tuning, found["off"]
            )
    for solver in (solver for solver, timing in timings.items() if timing.off > allowed):
        print(f"{NAMES[solver]} ended {timings[solver].off:.1e} off on {path.stem}.")
    return timings
