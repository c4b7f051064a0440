"""Let an early stop regularise, although a factor could jump to the minimiser at once.

On an ill-posed problem the minimiser is mostly noise. The iterates of cg and LSQR first approach
the x that made the data, and only then the minimiser, which is called semiconvergence. So where a
factor shows much noise, some such iterations come first. All is collective over the team.
"""

from __future__ import annotations

import math
from functools import partial

from dkz_mpi.accuracy.objective import Objective
from dkz_mpi.auto.constants import CONSTANTS
from dkz_mpi.iterations.least_squares import least_squares
from dkz_mpi.iterations.symmetric_sweeps import symmetric_cg
from dkz_mpi.monitor.monitor import Monitor
from dkz_mpi.monitor.state import Step
from dkz_mpi.precondition.base import Factor, Spectrum
from dkz_mpi.precondition.diagonal import unscaled
from dkz_mpi.relaxation.row_order import SMALL
from dkz_mpi.result import Status
from dkz_mpi.system import Array

_FEW = 8  # unknowns of a tiny system, and spare rows that show the noise
_DECAYING = 0.3  # the singular values' geometric mean; a random square matrix has 0.6


def last_iteration(spectrum: Spectrum, column_spread: float) -> int:
    """Of those that come before the jump.

    As many as the rank would reach the minimiser anyway, except at a high condition that the
    columns' units do not explain.
    """
    sigma_min, sigma_max, rank, geometric_mean = spectrum
    if sigma_max > CONSTANTS.ill_posed * sigma_min and column_spread <= CONSTANTS.uneven_columns:
        return min(max(rank, CONSTANTS.early), CONSTANTS.early_ill_posed)
    is_regression = rank <= (SMALL if geometric_mean >= _DECAYING else _FEW)
    return CONSTANTS.early_small if is_regression else min(rank, CONSTANTS.early)


class Semiconvergence:
    """For one ``factor``. Once `postpones` has said yes, call `iterate`."""

    def __init__(self, monitor: Monitor, factor: Factor) -> None:
        self._monitor, self._factor = monitor, factor
        self._end = last_iteration(factor.spectrum, monitor.cache.column_spread)
        self.least_residual: float | None = None
        """If the step is postponed: that of the minimiser, or infinity if it shows no noise."""

    def postpones(self, objective: Objective, descent: Array, minimiser: Array) -> bool:
        """Whether the noise in the data makes up much of the step to the minimiser."""
        monitor, point = self._monitor, self._monitor.point
        sigma_min, sigma_max, rank, geometric_mean = self._factor.spectrum
        condition = sigma_max / sigma_min
        if monitor.log.iteration >= self._end or condition < 10:
            return False
        step, residual = minimiser - point.x, objective.residual
        if point.bounds is not None:
            step = self._factor.correct(descent, None) / objective.factor
        length = objective.scaled_norm(step)
        # How much longer the step is than an x that explains the data.
        leap = length / (objective.scaled_norm(point.x) + residual / sigma_max)
        freedom = monitor.cache.traits.shape[0] - rank
        if objective.damp and freedom >= 0:  # the damping's rows
            freedom += rank
        # |r_min|^2 = |r|^2 - <A^H r, step>
        gain = monitor.space.dot(descent, step) / (objective.factor * residual) / residual
        least = residual * math.sqrt(max(1 - gain, 0)) if freedom >= _FEW else math.inf
        if freedom < _FEW or condition > CONSTANTS.ill_posed**2:
            is_decaying = geometric_mean < _DECAYING and rank > _FEW and leap > 3
            is_noise = is_decaying or (leap > 100 and condition > CONSTANTS.ill_posed)
        else:
            # Noise of deviation s moves the minimiser by about s / sigma_min. That must be a fair
            # part of the step, and enough to spoil the x that has been reached.
            noise = least / math.sqrt(freedom) / sigma_min
            is_noise = noise > max(length / 10, objective.scaled_norm(point.x - point.x0) / 3)
        # Rows of uneven length can explain the condition. Measuring them takes a pass.
        if is_noise and monitor.cache.norms.scaled_row_spread <= condition / 10:
            self.least_residual = least
        return self.least_residual is not None

    def iterate(self, may_use_cg: bool) -> Status:
        """cg while the residual is far above the noise, and then unscaled LSQR."""
        assert self.least_residual is not None
        monitor, log, point = self._monitor, self._monitor.log, self._monitor.point
        near_noise, status = 3 * self.least_residual, Status.MAX_ITERATIONS

        def is_over(_step: Step) -> bool:
            return log.iteration >= self._end

        if may_use_cg and point.residual > near_noise:
            status = monitor.run(
                "cg",
                partial(symmetric_cg, monitor),
                lambda step: is_over(step) or monitor.predicted < near_noise,
            )
        elif point.bounds is None and log.methods:  # LSQR would keep the noise that sweeps let in
            point.move_to(point.x0)
        if status.answered or monitor.stop or log.iteration >= self._end:
            return status
        return least_squares(monitor, unscaled(monitor.cache), hands_over=is_over, is_steady=True)
