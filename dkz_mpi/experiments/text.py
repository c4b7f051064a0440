"""The experiments as plain tables."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dkz_mpi.experiments import paper
from dkz_mpi.experiments.descents import Descents
from dkz_mpi.experiments.radii import OMEGAS, Curves, Map
from dkz_mpi.experiments.tables import TableLine
from dkz_mpi.phrases import aligned
from dkz_mpi.system import Array

_CURVE_POINTS, _MAP_POINTS = slice(4, None, 5), slice(9, None, 10)
_DESCENT_POINTS = 5, 10, 20
_FORMATS = ".2f", ".2f", ".4f", ".1e", ".4f", ".1e"


def heading(seed: int, draws: int) -> str:
    """Return the lines that say how to read the tables."""
    return (
        f"Seed {seed}, draws of each kind of system: {draws}. A figure is the median, with the "
        f"quartiles in brackets.\nNodes outside the subnetworks have omega {paper.OMEGA}."
    )


def _quartiles(values: Array, form: str) -> str:
    low, middle, high = np.percentile(values, [25, 50, 75])
    return f"{middle:{form}} [{low:{form}}, {high:{form}}]"


def curves(found: Sequence[Curves]) -> str:
    """Every fifth point of the curves."""
    parts = []
    for system, by_kind, uniform in found:
        table = [["omega", *(f"{kind} subnetworks" for kind in by_kind)]]
        for k in range(len(OMEGAS))[_CURVE_POINTS]:
            table.append(
                [f"{OMEGAS[k]:g}", *(_quartiles(r[:, k], ".4f") for r in by_kind.values())]
            )
        parts.append(
            f"Spectral radius on the 7-node binary tree, A = {system}\n"
            f"uniform {paper.OMEGA}: {_quartiles(uniform, '.4f')}\n{aligned(table)}"
        )
    return "\n\n".join(parts)


def maps(found: Sequence[Map]) -> str:
    """Every tenth row and column of the maps."""
    parts = []
    for network, draw, radii, tuned in found:
        table = [["omega_2 \\ omega_1", *(f"{omega:g}" for omega in OMEGAS[_MAP_POINTS])]]
        for omega, row in zip(OMEGAS[_MAP_POINTS], radii[_MAP_POINTS], strict=True):
            table.append([f"{omega:g}", *(f"{radius:.3f}" for radius in row[_MAP_POINTS])])
        parts.append(
            f"Spectral radius on Network {network}, A = {paper.NEARLY_ORTHOGONAL}, draw {draw}\n"
            f"least: {tuned.radius:.3f} at ({tuned.omega_1:.2f}, {tuned.omega_2:.2f})\n"
            + aligned(table)
        )
    return "\n\n".join(parts)


def tables(lines: Sequence[TableLine]) -> str:
    """The paper's tables, turned on their side to make room for the spread."""
    parts = []
    for system in paper.SYSTEMS:
        own = [line for line in lines if line.system == system]
        residual = f"|Ax - b| after {paper.ITERATIONS[system]}"
        labels = ["best omega_1", "best omega_2", "  radius", f"  {residual}"]
        labels += ["uniform: radius", f"  {residual}"]
        table = [["", *(cell for line in own for cell in (f"Network {line.network}", "paper"))]]
        for k, (label, form) in enumerate(zip(labels, _FORMATS, strict=True)):
            table.append([label])
            for line in own:
                published = paper.PUBLISHED[system, line.network][k]
                table[-1] += [_quartiles(line.figures[:, k], form), f"{published:{form}}"]
        counts = [f"{line.admissible} of {len(line.figures)}" for line in own]
        table.append(["best is admissible in", *(cell for text in counts for cell in (text, ""))])
        parts.append(f"Best parameters on leaf subnetworks, A = {system}\n{aligned(table)}")
    return "\n\n".join(parts)


def descents(found: Sequence[Descents]) -> str:
    """A few points of each descent."""
    parts = []
    for title, by_strategy in found:
        table = [["iteration", *by_strategy]]
        for k in _DESCENT_POINTS:
            table.append(
                [str(k), *(_quartiles(errors[:, k], ".1e") for errors in by_strategy.values())]
            )
        parts.append(f"Relative error of x: {title}\n{aligned(table)}")
    return "\n\n".join(parts)
