"""The experiments as pictures. Matplotlib is imported only to draw."""

from __future__ import annotations

import os
from collections.abc import Sequence
from importlib.util import find_spec
from typing import TYPE_CHECKING

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.experiments import paper
from dkz_mpi.experiments.descents import Descents
from dkz_mpi.experiments.radii import OMEGAS, Curves, Map
from dkz_mpi.io.output.atomic import check_writable, replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NAMES = "radius-curves.png", "radius-maps.png", "adaptive.png"


def prepare(folder: str) -> None:
    """Make the folder. Raises `InputError` now if `draw` would fail after the experiments."""
    if find_spec("matplotlib") is None:
        raise InputError("--out needs Matplotlib; install dkz_mpi[plot]")
    try:
        os.makedirs(folder, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be made a folder: {error.strerror}") from error
    for name in _NAMES:
        check_writable(os.path.join(folder, name))


def draw(
    folder: str, curves: Sequence[Curves], maps: Sequence[Map], descents: Sequence[Descents]
) -> list[str]:
    """Write the pictures, and return their paths."""
    from matplotlib.figure import Figure

    figures = [Figure(figsize=(9, 4), layout="constrained") for _ in _NAMES]
    _curves(figures[0], curves)
    _maps(figures[1], maps)
    _descents(figures[2], descents)
    paths = [os.path.join(folder, name) for name in _NAMES]
    for figure, path in zip(figures, paths, strict=True):
        try:
            with replacing(path) as file:
                figure.savefig(file, format="png", dpi=90)
        except OSError as error:
            raise InputError(f"{path}: cannot be written: {error.strerror}") from error
    return paths


def _curves(figure: Figure, found: Sequence[Curves]) -> None:
    for axes, (system, by_kind, uniform) in zip(figure.subplots(1, 2), found, strict=True):
        lowest = 1.0
        for kind, radii in by_kind.items():
            low, middle, high = np.percentile(radii, [25, 50, 75], axis=0)
            axes.plot(OMEGAS, middle, label=f"{kind} subnetworks")
            axes.fill_between(OMEGAS, low, high, alpha=0.2, linewidth=0)
            lowest = min(lowest, low.min())
        label = f"uniform {paper.OMEGA}"
        axes.axhline(float(np.median(uniform)), color="black", linestyle="--", label=label)
        axes.axhline(1, color="grey", linewidth=0.8)
        margin = 0.1 * (1 - lowest)
        axes.set(title=f"A = {system}", xlabel="ω in the subnetworks", ylabel="spectral radius")
        axes.set(xlim=(0, OMEGAS[-1]), ylim=(lowest - margin, 1 + 2 * margin))
        axes.ticklabel_format(useOffset=False)
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False)


def _maps(figure: Figure, found: Sequence[Map]) -> None:
    panels = figure.subplots(1, 2)
    levels = np.arange(min(int(20 * each.radii.min()) for each in found), 21) / 20
    for axes, (network, _, radii, tuned) in zip(panels, found, strict=True):
        filled = axes.contourf(OMEGAS, OMEGAS, radii, levels=levels, cmap="viridis")
        published = paper.PUBLISHED[paper.NEARLY_ORTHOGONAL, network]
        for label, marker, x, y in (
            ("tuned", "*", tuned.omega_1, tuned.omega_2),
            ("the paper's best, for its own matrix", "D", published.omega_1, published.omega_2),
            (f"uniform {paper.OMEGA}", "o", paper.OMEGA, paper.OMEGA),
        ):
            size = 13 if marker == "*" else 6
            axes.plot(x, y, marker, color="white", mec="black", ms=size, label=label)
        axes.set(title=f"Network {network}", xlabel="ω₁", ylabel="ω₂", facecolor="0.92")
    figure.colorbar(filled, ax=panels, label="spectral radius (grey: above 1)", format="%.2f")
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False)


def _descents(figure: Figure, found: Sequence[Descents]) -> None:
    panels = figure.subplots(1, len(found), sharey=True)
    for axes, (title, by_strategy) in zip(panels, found, strict=True):
        for strategy, errors in by_strategy.items():
            low, middle, high = np.percentile(errors, [25, 50, 75], axis=0)
            axes.semilogy(middle, label=strategy)
            axes.fill_between(range(len(middle)), low, high, alpha=0.2, linewidth=0)
        axes.set(xlabel="iteration", xlim=(0, len(middle) - 1))
        axes.set_title(title, fontsize="medium")
    panels[0].set_ylabel("relative error of x")
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False)
