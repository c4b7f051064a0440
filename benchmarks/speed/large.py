"""A large problem of each kind, on which SciPy's best route takes seconds."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import geometric_mean
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dkz_mpi import solve
from speed import family
from speed.harness import store, table
from speed.race import NAMES, race


class Large(NamedTuple):
    make: Callable[[np.random.Generator], Any]
    routes: dict[str, list[str]]
    """SciPy's solvers that have a chance, each with its tunings."""
    others: dict[str, list[str]]
    damp: float = 0.0
    is_singular: bool = False
    """Then any minimiser counts for a peer."""


def _with_a_fixed_sensor(A: Any) -> Any:
    return sp.vstack([A, sp.eye_array(1, A.shape[1])], "csr")


_LSQR, _PETSC = {"scipy": ["columns"]}, {"petsc": ["columns"]}
PROBLEMS = {
    "a scan": Large(
        lambda _: family.generated("tomography:size=256,angles=256"), _LSQR, _PETSC, damp=10.0
    ),
    "a flat network": Large(
        lambda _: _with_a_fixed_sensor(family.generated("network:size=1000,dimensions=2")),
        {"splu": ["plain"]},
        {"cholmod": ["plain"]},
    ),
    "a network in space": Large(
        lambda _: family.generated("network:size=80"),
        _LSQR,
        {"boomer": ["0.25"]},
        is_singular=True,
    ),
    "two-way effects": Large(
        lambda rng: family.two_way(rng, 400_000, 20_000, 400), _LSQR, _PETSC, is_singular=True
    ),
    "a dense regression": Large(
        lambda rng: family.correlated(rng, 100_000, 2_000, 1e3), {"cholesky": ["plain"]}, {}
    ),
}


def system(name: str) -> tuple[Any, Any]:
    """A, and a b with 1% of noise."""
    rng = np.random.default_rng(list(PROBLEMS).index(name))
    A = PROBLEMS[name].make(rng)
    b = A @ rng.normal(size=A.shape[1])
    return A, b + 0.01 * b.std() * rng.normal(size=len(b))


def against_peers(scratch: Path) -> None:
    """To within 1e-5 of our x at a tight tolerance, which the peers thereby confirm."""
    ratios = []

    def rows() -> Iterator[list[object]]:
        for name, (_, routes, others, damp, is_singular) in PROBLEMS.items():
            A, b = system(name)
            x = solve(A, b, damp=damp, rtol=1e-10).x
            store(path := scratch / "large.npz", A, b, x=x, damp=damp, is_singular=is_singular)
            shape = "{:,} x {:,}".format(*A.shape)
            del A
            found = race({"dkz_mpi": ["plain"], **routes, **others}, path, 1e-8, 1e-5, 1, 1)
            ours, best = found.pop("dkz_mpi"), min(routes, key=lambda name: found[name].seconds)
            ratios.append(found[best].seconds / ours.seconds)
            cells = {peer: f"{NAMES[peer]} {timing.cell(ours)}" for peer, timing in found.items()}
            rest = ", ".join(cells[peer] for peer in others if peer in cells)
            yield [name, shape, ours.cell(ours), cells[best], rest]
        yield ["geometric mean", "", "", f"**{geometric_mean(ratios):.2g}x**", ""]

    table("Large problems", ["problem", "shape", "dkz_mpi", "best SciPy route", "other"], rows())
