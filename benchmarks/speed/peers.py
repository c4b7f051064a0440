"""Time to solution, side by side with other solvers."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from statistics import geometric_mean

import numpy as np
import scipy.io
import scipy.sparse

from speed.harness import WORKLOADS, measured, store, stored, table
from speed.race import NAMES, Timing, race

TUNINGS = ("plain", "rows", "columns")
ROUTES = {
    **dict.fromkeys(("insar_mexico", "lscm_nefertiti", "slam_garage", "grid_baja"), "splu"),
    "snap_ta": "lapack",
    "nnls_diffuser": "pivoting",
}
"""The quickest that SciPy offers, where that is not LSQR."""
ROUTE_TUNINGS = {"scipy": ["columns"], "splu": ["plain", "narrow"]}
SINGULAR = ("fe_flights",)
"""Where any minimiser counts for a peer."""


def _cells(found: Mapping[str, Timing], solvers: Sequence[str]) -> list[str]:
    return [found[name].cell(found["dkz_mpi"]) if name in found else "" for name in solvers]


def field(scratch: Path, folder: Path, plot: str | None) -> None:
    """Measured problems, to within 1e-5 of their references. Each run is a process's first."""
    others, results = ["petsc", "cholmod"], {}

    def rows() -> Iterator[list[object]]:
        for problem in sorted(path.parent for path in folder.glob("*/problem.json")):
            A, b, x, damp = measured(problem)
            is_bounded = "bounds" in json.loads((problem / "problem.json").read_text())
            more = {"is_bounded": is_bounded, "is_singular": problem.name in SINGULAR}
            store(path := scratch / "field.npz", A, b, x=x, damp=damp, **more)
            route = ROUTES.get(problem.name, "scipy")
            entrants = {"dkz_mpi": ["plain"], route: ROUTE_TUNINGS.get(route, ["plain"])}
            entrants |= {"cholmod": ["plain"]} if route == "splu" else {}
            entrants |= {"petsc": ["columns"]} if route == "scipy" and x.dtype.kind == "f" else {}
            found = race(entrants, path, 1e-8, 1e-5, rounds=3, runs=1)
            results[problem.name] = {"dkz_mpi": found["dkz_mpi"], "best": found[route]}
            ours, best, *cells = _cells(found, ["dkz_mpi", route, *others])
            yield [problem.name, "{:,} x {:,}".format(*A.shape), ours, NAMES[route], best, *cells]
        mean = geometric_mean(r["best"].seconds / r["dkz_mpi"].seconds for r in results.values())
        yield ["geometric mean", "", "", "", f"**{mean:.2g}x**", "", ""]

    header = [
        "problem",
        "shape",
        "dkz_mpi",
        "best SciPy route",
        "its time",
        *map(NAMES.get, others),
    ]
    table("Measured problems", header, rows())
    print("\nOur errors:", ", ".join(f"{n} {r['dkz_mpi'].off:.0e}" for n, r in results.items()))
    if plot:
        _draw(results, plot)


def workloads(scratch: Path) -> None:
    """The generated, consistent systems."""
    solvers = ["dkz_mpi", "scipy", "petsc", "pylops", "gmres"]

    def rows() -> Iterator[list[object]]:
        for name, workload in WORKLOADS.items():
            entrants = {"dkz_mpi": TUNINGS[:1], "scipy": TUNINGS, "pylops": TUNINGS[:2]}
            entrants |= {} if name == "dense" else {"petsc": TUNINGS}
            entrants |= {"gmres": TUNINGS[:1]} if name == "convection" else {}
            found = race(entrants, stored(name, scratch), workload.rtol, 1.05 * workload.rtol)
            yield [name, f"{workload.rtol:g}", *_cells(found, solvers)]

    table("Generated systems", ["workload", "residual", *map(NAMES.get, solvers)], rows())


def matrices(scratch: Path, folder: Path) -> None:
    """The Matrix Market files of a folder, with b = A x for a seeded x, against SciPy's lsqr."""

    def rows() -> Iterator[list[object]]:
        for file in sorted(folder.glob("*.mtx")):
            A, path = (
                scipy.sparse.csr_array(scipy.io.mmread(file)) * 1.0,
                scratch / f"{file.stem}.npz",
            )
            if A.shape[1] > 1:
                store(path, A, A @ np.random.default_rng(0).standard_normal(A.shape[1]))
                entrants = {"dkz_mpi": ["plain"], "alone": ["plain"], "scipy": TUNINGS}
                found = race(entrants, path, 1e-8, 1.05e-8, rounds=2)
                cells = [found[name].cell(found[name]) for name in ("alone", "dkz_mpi")]
                yield [
                    file.stem,
                    "{} x {}".format(*A.shape),
                    *cells,
                    found["scipy"].cell(found["alone"]),
                ]

    table("Public matrices", ["matrix", "shape", "no MPI", "2 ranks", "SciPy lsqr"], rows())


def _draw(results: Mapping[str, Mapping[str, Timing]], path: str) -> None:
    from matplotlib.figure import Figure

    ratios = {name: run["best"].seconds / run["dkz_mpi"].seconds for name, run in results.items()}
    names, figure = (
        sorted(ratios, key=ratios.__getitem__),
        Figure(figsize=(7, 3.8), layout="constrained"),
    )
    axes, colours = figure.subplots(), ["tab:blue" if ratios[n] >= 1 else "0.7" for n in names]
    bars = axes.barh(names, [ratios[n] for n in names], color=colours)
    axes.bar_label(bars, fmt="%.2g", padding=4, bbox={"color": "white", "pad": 1})
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set_xlabel("how many times as fast as the best SciPy route")
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=100)
