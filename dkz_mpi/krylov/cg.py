"""Preconditioned conjugate gradients (Hestenes and Stiefel, 1952) for ``H y = r``.

H is Hermitian and positive semidefinite. An iteration is `step_length` and then `advance`, so that
the caller can look at the step before it is taken, and decide when to stop. All is collective over
the team.
"""

from __future__ import annotations

from collections.abc import Callable

from dkz_mpi.parallel.space import Space
from dkz_mpi.rows.select import combine
from dkz_mpi.system import Array


class ConjugateGradients:
    """It starts from y = 0, and overwrites ``r`` with the residual of each iterate.

    ``multiply(p)`` returns ``H p`` and ``<p, H p>``. ``precondition(r)`` returns ``M r``.
    """

    def __init__(
        self,
        space: Space,
        multiply: Callable[[Array], tuple[Array, float]],
        r: Array,
        precondition: Callable[[Array], Array] | None = None,
    ) -> None:
        self._space, self._multiply, self._precondition = space, multiply, precondition
        self.r = self._q = r
        self.p = (precondition(r) if precondition else r).copy()
        """The search direction."""
        self.rz = self.pp = space.dot(r, self.p)
        """``<r, M r>``, and the squared norm of p in the metric of the inverse of M."""
        self.alpha = self.curvature = 0.0

    def step_length(self, least_curvature: float = 0.0) -> float:
        """``alpha = <r, M r> / <p, H p>``. It is 0 if ``<p, H p> <= least_curvature |p|^2``."""
        self._q, self.curvature = self._multiply(self.p)
        is_positive = self.curvature > least_curvature * self.pp
        self.alpha = self.rz / self.curvature if is_positive else 0.0
        return self.alpha

    def advance(self, y: Array | None = None, scale: float = 1.0) -> None:
        """Finish the iteration. Any ``y`` moves by ``scale`` times the step."""
        # r -= alpha H p
        square = combine(self.r, 1.0, self.r, -self.alpha, self._q)
        # z = M r
        if self._precondition:
            z = self._precondition(self.r)
            rz = self._space.dot(self.r, z)
        else:
            z, (rz,) = self.r, self._space.sums(square)
        # y += alpha p, and p = z + beta p
        beta = rz / self.rz if self.rz else 0.0
        if y is not None:
            combine(y, 1.0, y, self.alpha * scale, self.p)
        combine(self.p, beta, self.p, 1.0, z)
        self.rz, self.pp = rz, rz + beta * beta * self.pp
