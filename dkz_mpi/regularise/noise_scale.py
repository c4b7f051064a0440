"""The scale of Huber's loss, found together with x (Huber's second proposal).

It is the deviation of normal noise whose residuals, clipped at the scale, would have the same sum
of squares. An outlier counts in that sum as one scale, however far out it is. The ranks exchange
only sums.
"""

from __future__ import annotations

import math

from dkz_mpi.accuracy import criteria
from dkz_mpi.regularise.nonsmooth import NonsmoothTerms
from dkz_mpi.rows.select import EPSILON

# The mean of min(|z|, 1)^2 for a standard normal z, real and complex.
_REAL, _COMPLEX = 1 - math.sqrt(2 / math.pi / math.e), 1 - 1 / math.e
_FURTHEST = 4.0  # steps of the plain iteration that one of the secant method may be


class NoiseScale:
    """For so many real or complex ``equations``, of which x takes up the share ``fitted``."""

    def __init__(
        self, terms: NonsmoothTerms, equations: float, fitted: float, is_complex: bool, rtol: float
    ) -> None:
        self._terms, self._equations = terms, equations
        self._expected = (_COMPLEX if is_complex else _REAL) * equations * (1 - fitted)
        self._accuracy = criteria.accuracy(rtol) / 10
        self._last: tuple[float, float] | None = None

    def follow(self, scale: float, size: float) -> tuple[float, float]:
        """The next scale, and the factor by which the present one is too far from that of x.

        x has this ``size`` with unit columns, and its image is with the rows. Collective.
        """
        floor = 1e3 * EPSILON * size / math.sqrt(self._equations) or 1e-300
        found = max(self._terms.estimate_scale(self._expected, scale), floor)
        if scale == math.inf:
            return found, 2.0
        now = math.log(scale), math.log(found / scale)
        drift = abs(found - scale) / max(self._accuracy * scale, floor / 100)
        if drift <= 1:
            return scale, drift
        # x follows the scale, so each estimate goes only a part of the way.
        steps, last, self._last = 1.0, self._last, now
        if last and last[1] != now[1]:
            steps = min(max((now[0] - last[0]) / (last[1] - now[1]), 1.0), _FURTHEST)
        return max(scale * math.exp(steps * now[1]), floor), drift
