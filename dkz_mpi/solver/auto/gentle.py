"""A jump to a minimiser that is mostly noise waits, so that an early stop regularises.

This is for how long, and what runs meanwhile. All is collective over the team.
"""

from __future__ import annotations

from collections.abc import Iterator

from dkz_mpi.relaxation.rows import SMALL
from dkz_mpi.solver.auto.outlook import LONG
from dkz_mpi.solver.auto.scalings import UNEVEN, plain
from dkz_mpi.solver.methods.cg import ConjugateGradients
from dkz_mpi.solver.methods.driver import Driver, Turn
from dkz_mpi.solver.methods.least_squares import LeastSquares
from dkz_mpi.solver.preconditioners.face import Knowledge
from dkz_mpi.solver.state.monitor import Monitor
from dkz_mpi.solver.verdict.by_correction import FALLING, ILL_POSED

FEWEST_ALLOWED = 5
"""A maxiter from which a small system is owed its answer."""
CORRECTIONS = 2
"""The iterations that a factor needs for it."""
_EARLY = 12  # iterations within which a stop is taken for a wish to regularise
_FEW = 8  # unknowns
_ABOVE_NOISE = 3  # times the least residual, down to which sweeps fit the data and not its noise


def last_iteration(monitor: Monitor, knowledge: Knowledge | None) -> int:
    """Of the wait.

    So many iterations as the rank would reach the minimiser anyway, except at a high condition that
    the columns' units do not explain. A small regression, which has few weak directions, gets its
    answer within maxiter.
    """
    maxiter = monitor.goal.maxiter
    end = maxiter if maxiter is not None and maxiter < LONG else _EARLY
    if knowledge is None or end < FEWEST_ALLOWED:
        return end
    is_ill_posed = knowledge.greatest > ILL_POSED * knowledge.least
    if is_ill_posed and monitor.findings.column_spread <= UNEVEN:
        return end
    is_regression = knowledge.rank <= (SMALL if knowledge.usual >= FALLING else _FEW)
    return min(max(knowledge.rank, FEWEST_ALLOWED - 1), end - CORRECTIONS * is_regression)


def turns(driver: Driver, end: int, least_residual: float, may_sweep: bool) -> Iterator[Turn]:
    """``cg`` while the residual is far above the noise, and then plain LSQR."""
    monitor, log, point = driver.monitor, driver.monitor.log, driver.monitor.point
    near = _ABOVE_NOISE * least_residual
    if may_sweep and point.residual > near:
        yield Turn(
            ConjugateGradients(monitor),
            lambda _step: log.iteration >= end or monitor.forecast.residual < near,
        )
    elif point.bounds is None:  # LSQR would keep the noise that sweeps have let in
        point.x[...] = point.centre
        point.note_move()
    if driver.is_open and log.iteration < end:
        lsqr = LeastSquares(monitor, plain(monitor.findings), False)
        yield Turn(lsqr, lambda _step: log.iteration >= end)
