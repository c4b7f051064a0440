"""What ``auto`` does next, as a pure function of what is known of the problem and what has run.

    SWEEPS, CG        the paper's iteration and its acceleration, where they can reach the answer
    NULL_SPACE        a probe for it, since scaled steps would otherwise miss the shortest x
    LSQR              unscaled, with scaled columns, or with a preconditioner that has been made
    SET_UP            make the cheapest preconditioner that a budget allows
    REFINEMENT        iterative refinement with a factor
    SEMICONVERGENCE   a few regularising iterations before a jump that is mostly noise
    CHECK             bound the error of an x that has passed on its residual

Each stage starts from the x that the last one left. Any that iterates hands over as soon as the
`CostModel` has found a preconditioner cheaper than going on. ``maxiter`` is not among the facts, so
it changes no iterate.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from enum import Enum, auto
from typing import Literal, NamedTuple

from dkz_mpi.accuracy.probe import MOST_NULL_VECTORS
from dkz_mpi.auto.constants import CONSTANTS
from dkz_mpi.result import Status


class Kind(Enum):
    SWEEPS = auto()
    CG = auto()
    NULL_SPACE = auto()
    LSQR = auto()
    SET_UP = auto()
    REFINEMENT = auto()
    SEMICONVERGENCE = auto()
    CHECK = auto()


class AutoStage(NamedTuple):
    kind: Kind
    variant: str = ""
    budget: float = 0.0
    """Of work for a set-up, and of vectors for the null space."""


class Run(NamedTuple):
    """How a stage has ended. The first estimate counts as a run with no stage."""

    stage: AutoStage | None
    status: Status | None = None
    """None if it has neither iterated nor judged x."""
    is_certified: bool = False
    """Whether an answer comes with a bound on its error."""
    hands_over: bool = False
    """Whether a preconditioner was ready at its end."""


class Facts(NamedTuple):
    """What stays the same all through the solve of one right-hand side."""

    one_pass: float = 1e6
    """The work of a pass over A."""
    is_small: bool = False
    """Whether a factor is nearly free."""
    may_sweep: bool = True
    """Whether the paper's iteration suits the system, as it does a tall one."""
    may_use_cg: bool = True
    is_tall: bool = True
    precondition: str = "auto"
    """The caller's choice. ``given`` is the caller's own."""
    column_spread: float = 1.0
    has_even_columns: bool = True
    has_bounds: bool = False
    is_damped: bool = False
    needs_null_space: bool = True
    """Whether a step along a null vector would change the answer."""
    is_tight: bool = True
    """Whether the tolerance asks for the minimum itself, and not for an early stop."""
    may_regularise: bool = True
    """Whether a caller could stop early, and is to get a useful x then."""
    check: bool = True
    is_strict: bool = True
    """Whether a success must bound the error of x."""
    precedent: float = 0.0
    """The work that a preconditioner was worth to an earlier solve with the same pattern."""


class SolveProgress(NamedTuple):
    """What has happened so far."""

    runs: Sequence[Run]
    passes: float = 0.0
    stop: Status | None = None
    """A limit that has been reached, or another reason of the caller's to stop."""
    ready: Literal["factor", "other"] | None = None
    """The kind of preconditioner that has been made, and not yet used."""
    nullity: int | None = None
    """The dimension of the null space, once a probe has found all of it."""
    knows_sigma_min: bool = False
    is_limited_by_rounding: bool = False
    """Whether the check has found that rounding hides the error of x."""
    meets_atol: bool = False


_Course = Callable[[Facts, SolveProgress, Sequence[Run]], Iterator[AutoStage]]


def next_stage(facts: Facts, progress: SolveProgress) -> AutoStage | Status:
    """The stage to run next, or the status with which the solve ends."""
    runs = progress.runs
    passed = [k for k, run in enumerate(runs) if run.status and run.status.answered]
    if not passed:
        return (
            progress.stop or _opening(facts, progress) or _first_of(_solving, facts, progress, runs)
        )

    answer, since = runs[passed[-1]], runs[passed[-1] + 1 :]
    assert answer.status is not None
    if (
        answer.is_certified
        or len(passed) > 1
        or not facts.check
        or answer.status is Status.NOISE_LEVEL
    ):
        return answer.status
    # With a loose tolerance, or an absolute one, the caller has asked only for a residual. A cheap
    # factor is then made for the sake of the condition and the rank.
    wants_only_residual = answer.status is Status.CONVERGED and not facts.is_tight
    if since and (wants_only_residual or progress.meets_atol):
        return answer.status
    if not since:
        needs_probe = facts.is_strict and not (progress.knows_sigma_min or progress.meets_atol)
        probe = progress.passes if needs_probe else 0.0  # it would take as long as the solve did
        return _set_up("as the check", facts, progress, probe, spare_work(facts))
    if progress.stop and any(run.status for run in since):
        return progress.stop
    return _first_of(_certifying, facts, progress, since)


def _opening(facts: Facts, progress: SolveProgress) -> AutoStage | None:
    """Sweeps solve a consistent system, and soon show up one that is not."""
    kinds = [run.stage.kind for run in progress.runs if run.stage]
    if facts.precedent:
        return None
    if not kinds and facts.may_sweep:
        return AutoStage(Kind.SWEEPS)
    if not kinds and facts.may_use_cg:
        return AutoStage(Kind.CG)
    if kinds == [Kind.SWEEPS, Kind.SET_UP] and facts.may_use_cg and not progress.ready:
        is_noisy = facts.is_tall and progress.runs[1].status is Status.FIXED_POINT
        return None if is_noisy or facts.precondition == "given" else AutoStage(Kind.CG)
    return None


def _solving(facts: Facts, progress: SolveProgress, runs: Sequence[Run]) -> Iterator[AutoStage]:
    """The stages that lead to an x which passes on its residual, in order."""
    yield _set_up("at once", facts, progress, 0.0, spare_work(facts) + facts.precedent)
    yield from _scalings(facts, progress)
    yield _last_resort(facts, progress)
    if facts.may_use_cg and not any(map(_used_set_up, runs)):
        yield AutoStage(Kind.CG, "last resort")  # it suits rows of any lengths


def _certifying(facts: Facts, progress: SolveProgress, runs: Sequence[Run]) -> Iterator[AutoStage]:
    """The stages that lead from such an x to a bound on its error, in order."""
    if not any(run.status for run in runs):
        yield AutoStage(Kind.CHECK)
    if progress.knows_sigma_min and any(run.stage == AutoStage(Kind.CHECK) for run in runs):
        extra = CONSTANTS.affordable if progress.is_limited_by_rounding else 0.0
        yield _set_up("after the check", facts, progress, progress.passes / 2, extra)
        yield from _scalings(facts, progress)
    yield _last_resort(facts, progress)


def _scalings(facts: Facts, progress: SolveProgress) -> Iterator[AutoStage]:
    """LSQR with what costs nothing to make.

    Scaled steps leave the row space of A. So they serve only where damping holds x, where any
    minimiser will do, or where a probe has found the null space.
    """
    is_asked = facts.precondition in ("columns", "given")
    if facts.precondition == "none" or (facts.has_even_columns and not is_asked):
        yield AutoStage(Kind.LSQR, "unscaled")
        return
    if not facts.needs_null_space:
        yield AutoStage(Kind.LSQR, "scaled")
        return
    is_hopeless = facts.column_spread > CONSTANTS.uneven_columns
    if is_asked or facts.is_tight or is_hopeless:
        few = max(CONSTANTS.few_null_vectors, facts.column_spread / 10)
        most = MOST_NULL_VECTORS if facts.precondition == "given" else min(few, MOST_NULL_VECTORS)
        yield AutoStage(Kind.NULL_SPACE, "few", most)
    # Within bounds, steps cannot be kept clear of the null space.
    if progress.nullity is None or (facts.has_bounds and progress.nullity and not is_hopeless):
        yield AutoStage(Kind.LSQR, "unscaled")
        yield AutoStage(Kind.NULL_SPACE, "many", MOST_NULL_VECTORS)
    if progress.nullity is not None or facts.has_bounds or facts.is_damped:
        yield AutoStage(Kind.LSQR, "scaled")


def _first_of(
    course: _Course, facts: Facts, progress: SolveProgress, runs: Sequence[Run]
) -> AutoStage | Status:
    """A preconditioner that is ready, or else the first stage of the ``course`` not yet run."""
    last = runs[-1]
    if progress.ready == "factor":
        if last.stage and last.stage.kind is Kind.REFINEMENT and last.status is None:
            return AutoStage(Kind.SEMICONVERGENCE)  # the refinement has postponed its first step
        has_waited = any(run.stage == AutoStage(Kind.SEMICONVERGENCE) for run in runs)
        may_wait = facts.may_regularise and course is _solving and not has_waited
        return AutoStage(Kind.REFINEMENT, "may wait" if may_wait else "at once")
    if progress.ready:
        return AutoStage(Kind.LSQR, "preconditioned")
    if _used_set_up(last):  # and failed
        return _last_resort(facts, progress)._replace(variant="another")
    done = {run.stage[:2] for run in runs if run.stage and not run.hands_over}
    for stage in course(facts, progress, runs):
        if stage[:2] not in done:
            return stage
    return next((run.status for run in reversed(runs) if run.status), Status.STALLED)


def _used_set_up(run: Run) -> bool:
    """Whether it has iterated with a preconditioner that was made."""
    if run.stage is None or run.status is None:
        return False
    return run.stage.kind is Kind.REFINEMENT or run.stage.variant == "preconditioned"


def worth(facts: Facts, spent: float, saved: float) -> float:
    """The work that a preconditioner may take if, after so many passes ``spent``, it saves some."""
    work = (CONSTANTS.share_of_spent * spent + saved) * facts.one_pass
    return work / CONSTANTS.faces if facts.has_bounds else work


def spare_work(facts: Facts) -> float:
    """What it may take beyond that."""
    if facts.precondition not in ("auto", "none", "columns", "given"):
        return math.inf
    return CONSTANTS.affordable if facts.is_small else 0.0


def _set_up(
    variant: str, facts: Facts, progress: SolveProgress, saved: float, extra: float
) -> AutoStage:
    return AutoStage(Kind.SET_UP, variant, worth(facts, progress.passes, saved) + extra)


def _last_resort(facts: Facts, progress: SolveProgress) -> AutoStage:
    spent = progress.passes * facts.one_pass
    extra = max(CONSTANTS.last_resort, CONSTANTS.times_spent * spent, spare_work(facts))
    return _set_up("last resort", facts, progress, 0.0, extra)
