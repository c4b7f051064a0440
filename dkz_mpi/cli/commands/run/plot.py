"""Draw a solve: its residuals, the choice of a weight and, for tomography, its image."""

from __future__ import annotations

from typing import Any

import numpy as np

from dkz_mpi.cli.figures import drawing
from dkz_mpi.result import Result
from dkz_mpi.system import Array


def draw(path: str, result: Result, truth: Array | None) -> None:
    """Write the plot to ``path``. ``truth`` is the image that x should show, if it is one."""
    count = 1 + (1 if result.trials else 0) + (0 if truth is None else 2)
    with drawing(path, 3.3 * count + 2, 3.6) as figure:
        axes = figure.subplots(1, count, squeeze=False)[0]
        _draw_residuals(axes[0], result)
        if result.trials:
            _draw_choice(axes[1], result)
        if truth is not None:
            images = {"phantom": truth, "reconstruction": result.x.real.reshape(truth.shape)}
            for panel, (title, image) in zip(axes[-2:], images.items(), strict=True):
                panel.imshow(image, cmap="gray", vmin=0, vmax=1, origin="lower")
                panel.set(title=title, xticks=[], yticks=[])


def _draw_residuals(axes: Any, result: Result) -> None:
    iterations, residuals = np.array(result.history).T
    shown = np.isfinite(residuals) & (residuals > 0)
    axes.plot(iterations[shown], residuals[shown] / (result.rhs_norm or 1), marker=".")
    axes.set(xlabel="iteration", title=f"{result.method}: {result.status}", yscale="log")
    axes.set_ylabel("|b - Ax| / |b|" if result.rhs_norm else "|b - Ax|")
    axes.grid(alpha=0.3)


def _draw_choice(axes: Any, result: Result) -> None:
    weights, residuals, scores = zip(*result.trials, strict=True)
    name = "l1" if result.l1 in weights else "damp"
    by_noise, chosen = scores[0] is None, getattr(result, name)
    axes.loglog(weights, residuals if by_noise else scores, marker=".")
    axes.axvline(chosen, color="C1", label=f"{name} {chosen:.3g}")
    axes.set(xlabel=name, title="residual" if by_noise else "cross-validation score")
    axes.grid(alpha=0.3)
    axes.legend()
