"""Draw a solve: its residuals, the choice of a weight and, for tomography, its image."""

from __future__ import annotations

import os
from importlib.util import find_spec
from typing import Any

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.io.output.atomic import check_writable, replacing
from dkz_mpi.result import Result
from dkz_mpi.system import Array

_FORMATS = ("png", "svg", "pdf")


def _format(path: str) -> str:
    return os.path.splitext(path)[1][1:].lower()


def check_plot_path(path: str) -> None:
    """Raise `InputError` now if `draw` would fail after the solve."""
    if _format(path) not in _FORMATS:
        raise InputError(f"{path}: a plot's name must end in .png, .svg or .pdf")
    if find_spec("matplotlib") is None:
        raise InputError("--plot needs Matplotlib; install dkz_mpi[plot]")
    check_writable(path)


def draw(path: str, result: Result, truth: Array | None) -> None:
    """Write the plot to ``path``. ``truth`` is the image that x should show, if it is one."""
    from matplotlib.figure import Figure

    count = 1 + (1 if result.trials else 0) + (0 if truth is None else 2)
    figure = Figure(figsize=(3.3 * count + 2, 3.6), layout="constrained")
    axes = figure.subplots(1, count, squeeze=False)[0]
    iterations, residuals = np.array(result.history).T
    shown = np.isfinite(residuals) & (residuals > 0)
    axes[0].plot(iterations[shown], residuals[shown] / (result.rhs_norm or 1), marker=".")
    axes[0].set(xlabel="iteration", title=f"{result.method}: {result.status}", yscale="log")
    axes[0].set_ylabel("|b - Ax| / |b|" if result.rhs_norm else "|b - Ax|")
    axes[0].grid(alpha=0.3)
    if result.trials:
        _draw_choice(axes[1], result)
    if truth is not None:
        images = {"phantom": truth, "reconstruction": result.x.real.reshape(truth.shape)}
        for panel, (title, image) in zip(axes[-2:], images.items(), strict=True):
            panel.imshow(image, cmap="gray", vmin=0, vmax=1, origin="lower")
            panel.set(title=title, xticks=[], yticks=[])
    with replacing(path) as file:
        figure.savefig(file, format=_format(path), dpi=110)


def _draw_choice(axes: Any, result: Result) -> None:
    weights, residuals, scores = zip(*result.trials, strict=True)
    name = "l1" if result.l1 in weights else "damp"
    by_noise, chosen = scores[0] is None, getattr(result, name)
    axes.loglog(weights, residuals if by_noise else scores, marker=".")
    axes.axvline(chosen, color="C1", label=f"{name} {chosen:.3g}")
    axes.set(xlabel=name, title="residual" if by_noise else "cross-validation score")
    axes.grid(alpha=0.3)
    axes.legend()
