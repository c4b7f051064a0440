"""The paper's two tables. The best parameters and all residuals come from the solver itself."""

from __future__ import annotations

from functools import partial

import numpy as np

from dkz_mpi.analysis.api import analyze_relaxation
from dkz_mpi.api import solve
from dkz_mpi.experiments import paper
from dkz_mpi.phrases import aligned

Tables = dict[tuple[str, str], list[tuple[paper.Figures, bool]]]
"""For each system and network, each draw's figures and whether its best omegas are admissible."""

_FORMATS = ".2f", ".2f", ".4f", ".1e", ".4f", ".1e"  # of the `paper.Figures`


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


def compute(seed: int, draws: int) -> Tables:
    """Compute the figures of both tables."""
    return {key: [_figures(*key, seed, draw) for draw in range(draws)] for key in paper.PUBLISHED}


def text(seed: int, tables: Tables) -> str:
    """The paper's tables, turned on their side to make room for the spread."""
    parts = [
        f"Seed {seed}. A figure is the median of the draws, with the quartiles in brackets.\n"
        f"Nodes outside the subnetworks have omega {paper.OMEGA}."
    ]
    for system in paper.SYSTEMS:
        residual = f"  |Ax - b| after {paper.ITERATIONS[system]}"
        labels = "best omega_1", "best omega_2", "  radius", residual, "uniform: radius", residual
        columns = [["", *labels, "best is admissible in"]]
        for network in paper.NETWORKS:
            figures, admissible = zip(*tables[system, network], strict=True)
            quartiles = np.percentile(figures, [25, 50, 75], axis=0).T
            ours = [
                f"{middle:{form}} [{low:{form}}, {high:{form}}]"
                for (low, middle, high), form in zip(quartiles, _FORMATS, strict=True)
            ]
            columns.append([f"Network {network}", *ours, f"{sum(admissible)} of {len(figures)}"])
            columns.append(["paper", *map(format, paper.PUBLISHED[system, network], _FORMATS), ""])
        table = aligned([*zip(*columns, strict=True)])
        parts.append(f"Best parameters on leaf subnetworks, A = {system}\n{table}")
    return "\n\n".join(parts)
