"""The paper's two tables. The best parameters and all residuals come from the solver itself."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from dkz_mpi.analysis.api import analyze_relaxation
from dkz_mpi.api import solve
from dkz_mpi.experiments import paper
from dkz_mpi.system import Array


class TableLine(NamedTuple):
    """The figures of one kind of system on one network."""

    system: str
    network: str
    figures: Array
    """For each draw, a row with the fields of `paper.Figures`."""
    admissible: int
    """The number of draws whose best parameters are admissible."""


def _figures(system: str, network: str, seed: int, draw: int) -> tuple[paper.Figures, bool]:
    """One draw's figures, and whether its best parameters are admissible."""
    parents, first, second = paper.NETWORKS[network]
    A, b = paper.draw_system(system, len(parents), seed, draw)
    run = partial(solve, A, b, tree=parents, method="kaczmarz", omega=paper.OMEGA, rtol=0)
    tuned = run(leaf_omega="tune", maxiter=paper.ITERATIONS[system])
    uniform = run(maxiter=paper.ITERATIONS[system])
    omega = np.full(len(parents), paper.OMEGA)
    for part in tuned.subnetworks:
        omega[list(part.leaves)] = part.leaf_omega
    best = analyze_relaxation(A, tree=parents, omega=omega)
    figures = paper.Figures(
        omega_1=omega[first[0]],
        omega_2=omega[second[0]],
        radius=best.spectral_radius,
        residual=tuned.residual_norm,
        uniform_radius=analyze_relaxation(A, tree=parents, omega=paper.OMEGA).spectral_radius,
        uniform_residual=uniform.residual_norm,
    )
    return figures, best.admissible


def lines(seed: int, draws: int) -> list[TableLine]:
    """Compute the lines of both tables."""
    found = []
    for system, network in paper.PUBLISHED:
        rows = [_figures(system, network, seed, draw) for draw in range(draws)]
        figures, admissible = zip(*rows, strict=True)
        found.append(TableLine(system, network, np.array(figures), sum(admissible)))
    return found
