"""Newton's step for complex terms with a kink, by conjugate gradients.

The modulus curves less along its radius than around it. So the Hessian H is linear only over the
real numbers, and no row weights W give it. The weighted problem has the curvature around the
radius in all directions. Its solution is the start, and it also gives the preconditioner.
"""

from __future__ import annotations

import numpy as np

from dkz_mpi.krylov.cg import ConjugateGradients
from dkz_mpi.monitor.monitor import Monitor
from dkz_mpi.monitor.state import Step
from dkz_mpi.precondition.diagonal import Preconditioning
from dkz_mpi.regularise.all_terms import AllTerms
from dkz_mpi.regularise.terms import Nonsmooth
from dkz_mpi.rows.select import EPSILON
from dkz_mpi.system import Array


def correct(monitor: Monitor, terms: AllTerms, M: Preconditioning, forcing: float) -> bool:
    """Move the monitor's x, which is the step. Collective over the team.

    Returns whether the gradient has fallen by ``forcing``, before a bound or a limit was met.
    """
    A, space, d, damp = monitor.A, monitor.space, monitor.point.x, monitor.cache.damp
    bounds, project = monitor.point.bounds, M.null_space.project
    face = True if bounds is None else (bounds[0] < d) & (d < bounds[1])

    def multiply(p: Array) -> tuple[Array, float]:
        A.keep_image(p)
        terms.each(Nonsmooth.shorten_radially)
        q = A.adjoint_of_u(p) + damp**2 * p
        return q, space.dot(p, q)

    # r = A^H W b + damp^2 x0 - H d
    r = A.residual(space.zeros(), 1.0, is_zero=True).vector + damp**2 * monitor.point.x0
    r -= multiply(d)[0]
    cg = ConjugateGradients(space, multiply, r, lambda r: face * project(M.apply(face * r)))
    target, monitor.stop = max(forcing**2 * cg.rz, (EPSILON * monitor.side.norm) ** 2), None
    while cg.rz > target and cg.step_length():
        if bounds is not None:
            gaps = np.where(cg.p < 0, *bounds) - d
            room = space.least((gaps[cg.p != 0] / cg.p[cg.p != 0]).min(initial=np.inf))
            if room < cg.alpha:
                np.clip(d + room * cg.p, *bounds, out=d)
                return False
        cg.advance(d)
        if monitor.count(Step(1.0, gradient=cg.rz)):
            return False
    return True
