"""The spectral radius as a function of the parameters: the paper's curves and maps."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dkz_mpi.analysis.sor import SorForm, paths, unit_rows
from dkz_mpi.experiments import paper
from dkz_mpi.experiments.tables import TableLine
from dkz_mpi.system import Array
from dkz_mpi.tree import subnetworks
from dkz_mpi.tree.layout import Layout, plan
from dkz_mpi.tree.tree import Tree

OMEGAS = np.arange(1, 61) / 10


class Curves(NamedTuple):
    """The radii of one kind of system on the binary tree. Each array has a row for each draw."""

    system: str
    by_kind: dict[str, Array]
    """For leaf and for extended subnetworks, the radius at each of `OMEGAS`."""
    uniform: Array


class Map(NamedTuple):
    """The radii of one nearly orthogonal system on one network, over omega_1 and omega_2."""

    network: str
    draw: int
    radii: Array
    """Indexed by omega_2 and then omega_1, each running over `OMEGAS`."""
    tuned: paper.Figures


def _layout(parents: Sequence[int]) -> Layout:
    return plan(Tree.from_mapping({"parents": parents}), None, len(parents), [""])


def _radius_function(A: Array, layout: Layout) -> Callable[..., float]:
    """Return the radius as a function of pairs ``(nodes, omega)``. Others have `paper.OMEGA`."""
    order, before = paths(layout)
    form = SorForm(unit_rows(A)[0][order], before)
    weights = np.array(layout.tree.path_weights)[order]

    def radius(*settings: tuple[Sequence[int], float]) -> float:
        omega = np.full(len(A), paper.OMEGA)
        for nodes, value in settings:
            omega[list(nodes)] = value
        return form.radius(form.core(omega[order], weights))

    return radius


def curves(seed: int, draws: int) -> list[Curves]:
    """Return, for each kind of system, the radii with one omega on all subnetworks' nodes."""
    layout = _layout(paper.BINARY)
    found = []
    for system in paper.SYSTEMS:
        matrices = (paper.draw_system(system, len(paper.BINARY), seed, k)[0] for k in range(draws))
        functions = [_radius_function(A, layout) for A in matrices]
        by_kind = {}
        for kind in ("leaf", "extended"):
            nodes = [
                v for sub in subnetworks.find(layout.tree, layout.counts, kind) for v in sub.nodes
            ]
            by_kind[kind] = np.array([[f((nodes, w)) for w in OMEGAS] for f in functions])
        found.append(Curves(system, by_kind, np.array([radius() for radius in functions])))
    return found


def maps(seed: int, lines: Sequence[TableLine]) -> list[Map]:
    """Return a map for each network, on the draw whose best radius on Network I is the median."""
    own = [line for line in lines if line.system == paper.NEARLY_ORTHOGONAL]
    best = [paper.Figures(*row).radius for row in own[0].figures]
    draw = int(np.argsort(best)[len(best) // 2])
    found = []
    for line in own:
        parents, first, second = paper.NETWORKS[line.network]
        A, _ = paper.draw_system(line.system, len(parents), seed, draw)
        radius = _radius_function(A, _layout(parents))
        grid = [[radius((first, x), (second, y)) for x in OMEGAS] for y in OMEGAS]
        found.append(Map(line.network, draw, np.array(grid), paper.Figures(*line.figures[draw])))
    return found
