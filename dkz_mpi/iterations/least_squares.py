"""The method ``lsq``: LSQR, or within bounds conjugate gradients on the faces of the box."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from dkz_mpi.accuracy.error_bound import SigmaMin
from dkz_mpi.iterations.lsqr import lsqr
from dkz_mpi.iterations.projected_cg import projected_cg
from dkz_mpi.matrix.local_grams import LocalGrams
from dkz_mpi.monitor.monitor import Monitor
from dkz_mpi.monitor.state import Step
from dkz_mpi.precondition.diagonal import Preconditioning
from dkz_mpi.result import Status


def least_squares(
    monitor: Monitor,
    M: Preconditioning,
    sigma_min: SigmaMin | None = None,
    *,
    hands_over: Callable[[Step], bool] | None = None,
    grams: LocalGrams | None = None,
    is_steady: bool = False,
) -> Status:
    """Run it on the monitor's x. With ``sigma_min``, an answer has a bound on its error.

    ``grams`` is as for `lsqr`, and ``is_steady`` as for `projected_cg`. Collective over the team.
    """
    monitor.log.preconditioner = M.name
    if monitor.point.bounds is None:
        iterate = partial(lsqr, monitor, M, sigma_min, grams)
    else:
        is_steady = is_steady or monitor.goal.noise is not None
        iterate = partial(projected_cg, monitor, M, sigma_min, is_steady)
    return monitor.run("lsq", iterate, hands_over, certifies=sigma_min is not None)
