"""Sweeps over operators, each of which moves as a star of leaves with one equation each.

With the best over-relaxation (see `dkz_mpi.iterations.adaptive`), the star's step is

    r = b - A x,    d = A^H W r,    x += omega t d,    t = r^H W r / |d|^2,

which needs only the two products. That t leads to the point of the line that is nearest to every
solution. But noise in r that A^H hardly sees makes it huge. So t is at most 2 / sigma_max^2, the
limit of Landweber's iteration, where each step's 1 / t is a lower bound on sigma_max^2.
"""

from __future__ import annotations

import math

import numpy as np

from dkz_mpi.rows.block import RowUpdate
from dkz_mpi.rows.matrix_free import OperatorBlock
from dkz_mpi.rows.select import combine, norm
from dkz_mpi.rows.sweeper import Sweeper, mixed_order
from dkz_mpi.system import Array


class BlockSweeper(Sweeper):
    """Neighbours in a list are likely to say nearly the same, so the operators come mixed.

    Each operator's figures are in units of its mean row, which keeps them in range.
    """

    block: OperatorBlock

    def __init__(self, block: OperatorBlock) -> None:
        super().__init__(block, len(block.pieces))
        self.order = mixed_order(self.count, 1)

    def relax(self, omega: Array, damp: float = 0.0) -> None:
        super().relax(omega, damp)
        self._sigma_max = np.ones(self.count)
        self.sweep = self._sweep_all

    def _sweep_all(self, x: Array, b: Array | None) -> None:
        self.select(0, 1, 1.0)
        self.sweep_selected(x, b, None, False)

    def sweep_selected(self, x: Array, b: Array | None, r: Array | None, backward: bool) -> float:
        """Returns the decrease of ``|x - z|^2``. Any r gets ``omega t W r``."""
        assert b is not None
        assert self.order is not None
        r = np.empty_like(b) if r is None else r
        order = self.order if self._part is None else self.order[self._part]
        self._unit_norm = 0.0
        return sum(self._step(k, x, b, r) for k in order)

    def _step(self, k: int, x: Array, b: Array, r: Array) -> float:
        block, piece, d = self.block, self.block.pieces[k], np.zeros_like(x)
        rows = slice(piece.start, piece.stop)
        is_counted = block.norms[rows] < np.inf
        if not is_counted.any():
            r[rows] = 0
            return 0.0
        roots = is_counted * (1.0 if block.scales is None else block.scales[rows])
        lengths = block.norms[rows][is_counted] * roots[is_counted]
        unit = math.hypot(norm(lengths) / math.sqrt(len(lengths)), self._damp)
        # r = b - A x, and d = A^H W r
        block.multiply(RowUpdate(r, -1.0, b, 1.0, 1 / unit), x, d, piece)
        size = norm(r[rows] * roots)
        # sigma = |d| / |r|. Damping gives each row an unknown, whose part of d is damp W^(1/2) r.
        sigma = math.hypot(norm(d) / (size or 1), self._damp / unit)
        self._sigma_max[k] = max(self._sigma_max[k], sigma)
        omega = float(self.omega) if self._taper == 1 else self._taper
        t = omega / max(sigma * sigma, self._sigma_max[k] ** 2 / 2)
        combine(x, 1.0, x, t / unit, d)
        r[rows] *= t * (roots / unit) ** 2
        self._unit_norm = math.hypot(self._unit_norm, size := size / unit)
        return float(t * (2 - t * sigma * sigma) * size * size)

    def progress(self, total: float, residuals: Array | None) -> tuple[float, float]:
        return self._unit_norm, total

    def move_extra(self, unknowns: Array, residuals: Array, share_of_step: float) -> None:
        unknowns += residuals * (self.extra * share_of_step)
