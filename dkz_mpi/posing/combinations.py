"""Which options of a solve go together, and why the others do not."""

from __future__ import annotations

import math

from dkz_mpi.errors import InputError
from dkz_mpi.options import Goal


def check_combination(
    goal: Goal,
    method: str,
    has_penalty: bool,
    is_complex: bool,
    shape: tuple[int, int] | None = None,
) -> None:
    """Refuse what is mathematically invalid. ``shape`` is that of x, once it is known."""
    sweeps, bounded = method in ("kaczmarz", "cg"), goal.bounds is not None
    errors, is_huber = goal.wants_errors, goal.loss == "huber"
    spread = "standard errors" if goal.wants_standard_errors else "covariances"
    kinks, (unknowns, sides) = "l1" if goal.l1 else "loss huber", shape or (math.inf, 1)
    last = max(goal.covariance) if goal.covariance is not None else 0
    refusals = {
        "a penalty needs damp or l1, which is its weight": has_penalty
        and not (goal.damp or goal.l1),
        f"a penalty needs method lsq or auto: with its rows the system is inconsistent, and "
        f"{method} would end at a point that depends on the tree": has_penalty and sweeps,
        "damp needs method auto, lsq or kaczmarz: a damped system is inconsistent, and cg "
        "would end at a point that depends on the tree, not at the damped solution": (
            goal.damp and method == "cg"
        ),
        "bounds need method auto, lsq or kaczmarz: projecting an iterate destroys the "
        "conjugacy that cg rests on": bounded and method == "cg",
        "bounds need real unknowns, since complex numbers have no order; "
        "set real to keep them so": bounded and is_complex,
        f"{spread} do not hold with bounds: x is then not linear in b": errors and bounded,
        f"{spread} do not hold with {kinks}: x is then not linear in b": errors
        and goal.is_nonsmooth,
        f"{spread} need method lsq or auto: {method} does not find the least-squares "
        "solution": errors and sweeps,
        f"{spread} do not go with noise, which stops short of the least-squares solution": errors
        and goal.noise is not None
        and not goal.chosen,
        "errors known does not go with clusters: it takes the rows to be independent": (
            goal.errors == "known" and goal.clusters is not None
        ),
        f"robust or clustered {spread} do not go with damp: the residuals do not show its "
        "bias. Use errors estimated or known, which take it for a prior": (
            goal.is_robust and goal.damp
        ),
        f"covariance names unknown {last}, but the last is {unknowns - 1} (counting from 0)": (
            last >= unknowns
        ),
        f"{kinks} needs method auto or lsq: {method} knows only squares": sweeps
        and goal.is_nonsmooth,
        "loss_scale needs loss huber": goal.loss_scale is not None and not is_huber,
        "damp and l1 cannot both be auto: the noise settles only one": (
            goal.damp == goal.l1 == "auto"
        ),
        f"{goal.chosen} auto needs method auto or lsq": bool(goal.chosen) and sweeps,
        f"{goal.chosen} auto takes one right-hand side at a time, since each needs its own": (
            bool(goal.chosen) and sides > 1
        ),
        "loss huber goes with neither noise nor a weight that is auto: the outliers would "
        "decide the residual": is_huber and bool(goal.chosen or goal.noise),
        f"{goal.chosen} auto needs noise with l1: cross-validation holds only where x is "
        "linear in b": bool(goal.chosen and goal.l1) and goal.noise is None,
        "damp auto needs noise with bounds: cross-validation holds only where x is linear in "
        "b. Or choose damp without the bounds, and pass that number": (
            goal.damp == "auto" and bounded and goal.noise is None
        ),
        "noise goes with l1 only to choose a weight; set l1 or damp to auto": (
            bool(goal.l1 and goal.noise) and not goal.chosen
        ),
    }
    for reason, holds in refusals.items():
        if holds:
            raise InputError(reason)
