"""The paper's pictures of the spectral radius, and one of the error in each iteration."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from dkz_mpi.analysis.sor import SorForm, paths, unit_rows
from dkz_mpi.api import solve
from dkz_mpi.experiments import paper
from dkz_mpi.experiments.tables import Tables
from dkz_mpi.system import Array
from dkz_mpi.tree.layout import plan
from dkz_mpi.tree.tree import Tree

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_OMEGAS = np.arange(1, 61) / 10
_UNIFORM = f"uniform {paper.OMEGA}"
_ITERATIONS = 30
_LEAVES, _UNKNOWNS = 64, 256  # of a star that is too large to end at once


def radius_function(A: Array, parents: Sequence[int]) -> Callable[..., float]:
    """The spectral radius as a function of pairs ``(nodes, omega)``. Others have `paper.OMEGA`."""
    layout = plan(Tree.from_mapping({"parents": parents}), None, len(parents), [""])
    order, before = paths(layout)
    rows, weights = unit_rows(A)[0][order], np.array(layout.tree.path_weights)[order]

    def radius(*settings: tuple[Sequence[int], float]) -> float:
        omega = np.full(len(A), paper.OMEGA)
        for nodes, value in settings:
            omega[list(nodes)] = value
        return SorForm(rows, before, omega[order], weights).radius()

    return radius


def errors(A: Array, b: Array, parents: Sequence[int], leaf_omega: str | None) -> Array:
    """The relative error of x from iteration 0 on. What is only rounding counts as 1e-15."""
    solution = np.linalg.lstsq(A, b, rcond=None)[0]
    norms = np.full(_ITERATIONS + 1, np.linalg.norm(solution))
    solve(
        A,
        b,
        tree=parents,
        method="kaczmarz",
        omega=paper.OMEGA,
        leaf_omega=leaf_omega,
        rtol=0,
        maxiter=_ITERATIONS,
        callback=lambda now: norms[now.iteration :].fill(np.linalg.norm(now.x - solution)),
    )
    return np.asarray(np.maximum(norms / np.linalg.norm(solution), 1e-15))


def radius_curves(figure: Figure, seed: int, draws: int) -> None:
    """For each kind of system, the radius on the binary tree with one omega in its subnetworks."""
    for axes, system in zip(figure.subplots(1, 2), paper.SYSTEMS, strict=True):
        matrices = (paper.draw_system(system, len(paper.BINARY), seed, k)[0] for k in range(draws))
        functions = [radius_function(A, paper.BINARY) for A in matrices]
        for kind, nodes in paper.BINARY_SUBNETWORKS.items():
            radii = [[radius((nodes, omega)) for omega in _OMEGAS] for radius in functions]
            _plot_quartiles(axes, _OMEGAS, radii, f"{kind} subnetworks")
        lowest, uniform = axes.dataLim.y0, float(np.median([radius() for radius in functions]))
        axes.axhline(uniform, color="black", linestyle="--", label=_UNIFORM)
        axes.axhline(1, color="grey", linewidth=0.8)
        margin = 0.1 * (1 - lowest)
        axes.set(title=f"A = {system}", xlabel="ω in the subnetworks", ylabel="spectral radius")
        axes.set(xlim=(0, _OMEGAS[-1]), ylim=(lowest - margin, 1 + 2 * margin))
        axes.ticklabel_format(useOffset=False)
    _add_legend(figure)


def radius_maps(figure: Figure, seed: int, tables: Tables) -> None:
    """The radius over omega_1 and omega_2, for the draw with the median best one on Network I."""
    system, panels, grids = paper.NEARLY_ORTHOGONAL, figure.subplots(1, 2), {}
    best = [figures.radius for figures, _ in tables[system, "I"]]
    draw = int(np.argsort(best)[len(best) // 2])
    for network, (parents, first, second) in paper.NETWORKS.items():
        radius = radius_function(paper.draw_system(system, len(parents), seed, draw)[0], parents)
        grids[network] = [[radius((first, x), (second, y)) for x in _OMEGAS] for y in _OMEGAS]
    levels = np.arange(int(20 * np.min([*grids.values()])), 21) / 20
    for axes, (network, radii) in zip(panels, grids.items(), strict=True):
        filled = axes.contourf(_OMEGAS, _OMEGAS, radii, levels=levels, cmap="viridis")
        tuned, published = tables[system, network][draw][0], paper.PUBLISHED[system, network]
        for label, marker, size, x, y in (
            ("tuned", "*", 13, tuned.omega_1, tuned.omega_2),
            ("the paper's best, for its own matrix", "D", 6, published.omega_1, published.omega_2),
            (_UNIFORM, "o", 6, paper.OMEGA, paper.OMEGA),
        ):
            axes.plot(x, y, marker, color="white", mec="black", ms=size, label=label)
        axes.set(title=f"Network {network}", xlabel="ω₁", ylabel="ω₂", facecolor="0.92")
    figure.colorbar(filled, ax=panels, label="spectral radius (grey: above 1)", format="%.2f")
    _add_legend(figure)


def error_curves(figure: Figure, seed: int, draws: int) -> None:
    """Adaptive over-relaxation beside fixed parameters, on Network I and on a star."""
    network, cases = paper.NETWORKS["I"].parents, {}
    for system in paper.SYSTEMS:
        systems = [paper.draw_system(system, len(network), seed, k) for k in range(draws)]
        cases[f"Network I, A = {system}"] = network, systems
    streams = (np.random.default_rng([seed, len(cases), _UNKNOWNS, k]) for k in range(draws))
    shape = _LEAVES + 1, _UNKNOWNS
    systems = [(rng.standard_normal(shape), rng.standard_normal(shape[0])) for rng in streams]
    cases[f"Star of {_LEAVES}, {_UNKNOWNS} unknowns, A = N(0,1)"] = (-1, *[0] * _LEAVES), systems
    panels = figure.subplots(1, len(cases), sharey=True)
    for axes, (title, (parents, systems)) in zip(panels, cases.items(), strict=True):
        for label, leaf_omega in (_UNIFORM, None), ("best fixed", "tune"), ("adaptive", "adaptive"):
            curves = [errors(A, b, parents, leaf_omega) for A, b in systems]
            _plot_quartiles(axes, np.arange(_ITERATIONS + 1), curves, label)
        axes.set(xlabel="iteration", xlim=(0, _ITERATIONS), yscale="log")
        axes.set_title(title, fontsize="medium")
    panels[0].set_ylabel("relative error of x")
    _add_legend(figure)


def _plot_quartiles(axes: Axes, x: Array, curves: Sequence[ArrayLike], label: str) -> None:
    """Draw the median of some curves, in a band between their quartiles."""
    low, middle, high = np.percentile(np.array(curves), [25, 50, 75], axis=0)
    axes.plot(x, middle, label=label)
    axes.fill_between(x, low, high, alpha=0.2, linewidth=0)


def _add_legend(figure: Figure) -> None:
    """One legend below the panels, which all have the same curves."""
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False)
