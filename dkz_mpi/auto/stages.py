"""Run ``auto`` for one right-hand side: ask `next_stage`, do what it says, and ask again."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property, partial

from dkz_mpi.accuracy.criteria import LOOSE
from dkz_mpi.accuracy.error_bound import SigmaMin
from dkz_mpi.accuracy.probe import Limits, Probe
from dkz_mpi.auto import opening
from dkz_mpi.auto.candidates import Candidates, asked_preconditioner
from dkz_mpi.auto.check import Checked, check, sigma_min_from
from dkz_mpi.auto.constants import CONSTANTS
from dkz_mpi.auto.cost_model import CostModel
from dkz_mpi.auto.measuring import measure_beside_lsqr
from dkz_mpi.auto.policy import AutoStage, Facts, Kind, Run, SolveProgress, next_stage, spare_work
from dkz_mpi.auto.semiconvergence import Semiconvergence
from dkz_mpi.errors import InputError
from dkz_mpi.iterations.least_squares import least_squares
from dkz_mpi.iterations.refinement import refine
from dkz_mpi.iterations.symmetric_sweeps import symmetric_cg
from dkz_mpi.matrix.norms import EVEN_COLUMNS
from dkz_mpi.monitor.monitor import Monitor
from dkz_mpi.monitor.stalls import Stall
from dkz_mpi.monitor.state import Step
from dkz_mpi.options import Setup
from dkz_mpi.precondition.base import Preconditioner
from dkz_mpi.precondition.diagonal import Preconditioning, preconditioned, unscaled
from dkz_mpi.precondition.given import Given
from dkz_mpi.relaxation.controller import Controller
from dkz_mpi.relaxation.row_order import SMALL, TALL
from dkz_mpi.result import Status


def facts_of(
    monitor: Monitor, setup: Setup, relaxation: Controller, has_swept: bool = False
) -> Facts:
    """Collective over the team.

    The lengths of an operator's columns cost many products. So where sweeps open, and may be all
    that the caller waits for, the columns count as even until it ``has_swept``.
    """
    cache, goal, has_bounds = monitor.cache, monitor.goal, monitor.point.bounds is not None
    (equations, unknowns), is_stored = cache.traits.shape, cache.traits.is_stored
    is_tall, is_tight = equations >= TALL * unknowns, goal.rtol <= LOOSE
    is_plain = setup.method == "auto" and not goal.damp
    is_plain = is_plain and (is_stored or relaxation.choice.operators > 1)
    converges = relaxation.is_guaranteed or opening.is_adaptive(relaxation, unknowns)
    if has_bounds:
        may_sweep, may_use_cg = is_plain and relaxation.choice.tapers, False
    else:
        is_diluted = relaxation.parameters.is_leaf_with_rows.sum() >= CONSTANTS.many_leaves
        is_slow = is_diluted and is_tall and unknowns > SMALL and not opening.is_chosen(relaxation)
        is_plain = is_plain and goal.noise is None and not is_slow
        may_sweep = is_plain and (opening.is_chosen(relaxation) or (is_tall and converges))
        may_use_cg = is_plain and is_stored and relaxation.suits_cg
    even = EVEN_COLUMNS if is_stored else EVEN_COLUMNS * CONSTANTS.operator_spread
    is_measured = is_stored or has_swept or not may_sweep
    spread = cache.column_spread if is_measured and not cache.traits.mismatch else 1.0
    return Facts(
        one_pass=cache.traits.one_pass,
        is_small=unknowns <= SMALL,
        may_sweep=may_sweep,
        may_use_cg=may_use_cg,
        is_tall=is_tall,
        precondition=asked_preconditioner(setup, goal),
        column_spread=spread,
        has_even_columns=spread <= even,
        has_bounds=has_bounds,
        is_damped=cache.damp > 0,
        needs_null_space=(goal.min_norm or cache.damp > 0) and not cache.is_well_damped,
        is_tight=is_tight and goal.atol <= LOOSE * monitor.side.norm,
        may_regularise=asked_preconditioner(setup, goal) == "auto",
        check=goal.check,
        is_strict=setup.method == "auto" and goal.check and is_tight,
    )


class Precedent:
    """Kept for a pattern: the ``work`` that a preconditioner was last found to be worth."""

    def __init__(self) -> None:
        self.work = 0.0

    def prepare(self, prepare: Callable[[float], bool], runs: list[Run], budget: float) -> bool:
        """Call ``prepare``, and note the budget if it succeeds before the ``runs`` find an x."""
        is_ready = prepare(budget)
        if is_ready and not any(run.status and run.status.answered for run in runs):
            self.work = max(self.work, budget)
        return is_ready


class Stages:
    """The monitor has measured the first estimate. All is collective over the team."""

    def __init__(
        self,
        monitor: Monitor,
        setup: Setup,
        relaxation: Controller,
        precedent: Precedent | None = None,
    ) -> None:
        self.monitor, self._setup, self._relaxation = monitor, setup, relaxation
        self.facts = facts_of(monitor, setup, relaxation)
        self.candidates, self._probe = monitor.cache.kept(Candidates), monitor.cache.kept(Probe)
        self.used: list[Preconditioner] = []
        self._postponed: list[Preconditioner] = []
        self.prepare: Callable[[float], bool] = partial(
            self.candidates.prepare, used=self.used, postponed=self._postponed
        )
        self._runs: list[Run] = []
        facts = self.facts
        may_choose = facts.precondition == "auto" and facts.is_tight and not facts.has_bounds
        if precedent and may_choose and not facts.is_small:
            self.facts = facts._replace(precedent=precedent.work)
            self.prepare = partial(precedent.prepare, self.prepare, self._runs)
        price = partial(self.candidates.price, self.used)
        self.cost_model = CostModel(monitor, self.facts, self.prepare, price)
        self.last: Preconditioning | None = None
        """What the last stage of LSQR or of refinement ran with."""
        self._first_iteration = monitor.log.iteration
        self._semiconvergence: Semiconvergence | None = None
        self._checked: Checked | None = None

    def run(self, first: Status | None = None) -> Status:
        """``first`` is the status of the first estimate, if that is an answer."""
        monitor, self._runs[:] = self.monitor, [Run(None, first)]
        actions: dict[Kind, Callable[[AutoStage], Run]] = {
            Kind.SWEEPS: self._sweeps,
            Kind.CG: self._cg,
            Kind.NULL_SPACE: self._null_space,
            Kind.LSQR: self._lsqr,
            Kind.SET_UP: self._set_up,
            Kind.REFINEMENT: self._refinement,
            Kind.SEMICONVERGENCE: self._regularise,
            Kind.CHECK: self._check,
        }
        while isinstance(stage := next_stage(self.facts, self._progress()), AutoStage):
            self.cost_model.restart()
            # Scaled columns cost nothing, so they are tried before what only speeds up LSQR.
            may_scale = self.facts.precondition == "auto" and not self.facts.has_even_columns
            is_opening = stage.kind in (Kind.SWEEPS, Kind.CG)
            self._postponed[:] = self.candidates.others if is_opening and may_scale else ()
            run = actions[stage.kind](stage)
            self._runs.append(run._replace(hands_over=self.candidates.price(self.used) == 0))
            monitor.stop = monitor.stop or monitor.limit()
        is_unchecked = self._checked is not None and self._checked.sigma_min is None
        if is_unchecked and not (stage.answered or monitor.stop or self.used):
            monitor.stalled(Stall.UNCHECKED)
        return stage

    def hands_over(self, step: Step) -> bool:
        """After a step of LSQR."""
        return self.cost_model.hands_over(step, self._times)

    @property
    def _times(self) -> int:
        """2 if the check will need a probe, which takes about as long as the solve."""
        is_known = self.monitor.cache.is_well_damped or self._probe.has_ended or self.used
        return 2 if self.facts.is_strict and not is_known else 1

    def _progress(self) -> SolveProgress:
        monitor, candidates = self.monitor, self.candidates
        probe, checked = self._probe, self._checked
        progress = SolveProgress(
            tuple(self._runs),
            monitor.passes,
            monitor.stop,
            nullity=probe.dimension if probe.is_complete else None,
            knows_sigma_min=monitor.cache.is_well_damped or probe.has_ended,
            meets_atol=0 < monitor.point.residual <= monitor.goal.atol,
        )
        if checked:
            progress = progress._replace(
                knows_sigma_min=checked.sigma_min is not None,
                is_limited_by_rounding=checked.is_limited_by_rounding,
            )
        if candidates.made(candidates.factors, self.used):
            return progress._replace(ready="factor")
        if candidates.made(candidates.others, self.used):
            return progress._replace(ready="other")
        return progress

    def _sweeps(self, stage: AutoStage) -> Run:
        sweeps = partial(opening.sweeps, self.monitor, self._relaxation)
        status = self._no_worse("kaczmarz", sweeps, self._ends_sweeps)
        if not self.monitor.stop and (self.facts.is_tight or not status.answered):
            self.facts = facts_of(self.monitor, self._setup, self._relaxation, has_swept=True)
        return Run(stage, status)

    def _cg(self, stage: AutoStage) -> Run:
        monitor = self.monitor
        if stage.variant == "last resort":
            status = self._no_worse("cg", partial(symmetric_cg, monitor), None)
            return Run(stage, status if status.answered else None)
        gives_up = opening.Plateau(monitor, may_scale=self.facts.precondition != "none")
        return Run(
            stage,
            self._no_worse("cg", partial(symmetric_cg, monitor, gives_up), self._ends_opening),
        )

    def _no_worse(
        self, name: str, iterate: Callable[[], Status], hands_over: Callable[[Step], bool] | None
    ) -> Status:
        """Run sweeps, and undo them if they have raised the residual, as they can on noise."""
        monitor, point = self.monitor, self.monitor.point
        before, residual = point.x.copy() if point.norm else 0.0, point.residual
        status = monitor.run(name, iterate, hands_over)
        if not (point.residual <= residual or status.answered or monitor.stop):
            point.move_to(before)
            monitor.measure()
        return status

    def _ends_sweeps(self, step: Step) -> bool:
        """Sweeps soon give up by themselves, and a level residual says nothing of LSQR's rate."""
        if not opening.is_chosen(self._relaxation):
            step = step._replace(distance=0.0)
        return self._ends_opening(step)

    def _ends_opening(self, step: Step) -> bool:
        facts, count = self.facts, self.monitor.log.iteration - self._first_iteration
        if facts.has_bounds:
            return count >= CONSTANTS.projected_sweeps
        is_wanted = opening.is_chosen(self._relaxation) or not facts.is_tight
        is_early = is_wanted and self.monitor.passes * facts.one_pass < CONSTANTS.wanted_sweeps
        if count < CONSTANTS.opening or is_early:
            self.cost_model.note(step)
            return False
        return facts.precondition == "given" or self.cost_model.hands_over(
            step, self._times, spare_work(facts)
        )

    @cached_property
    def _given(self) -> Given | None:
        if isinstance(self._setup.precondition, str):
            return None
        given = Given(self.monitor.cache, self._setup.precondition)
        given.update()
        return given

    def _make_grams(self) -> None:
        facts, cache = self.facts, self.monitor.cache
        is_ours = facts.precondition in ("auto", "columns") and cache.traits.is_stored
        if is_ours and facts.is_tight and not facts.has_bounds:
            cache.grams.make(cache.lengths)

    def _null_space(self, stage: AutoStage) -> Run:
        goal, (equations, unknowns) = self.monitor.goal, self.monitor.cache.traits.shape
        if unknowns - equations <= stage.budget:
            self._make_grams()
            is_hopeless = self.facts.column_spread > CONSTANTS.uneven_columns
            limits = Limits(
                goal.rtol,
                most_steps=math.inf if goal.maxiter is None else 3 * goal.maxiter,
                patience=CONSTANTS.hopeless_steps if is_hopeless else 0,
                pace=self.cost_model,
            )
            self._probe.find_null_space(limits, self._given, stage.budget)
        return Run(stage)

    @property
    def _bounds_error(self) -> bool:
        """Whether the check will ask for a bound, so that LSQR had better heed one at once."""
        goal = self.monitor.goal
        return self.facts.is_strict and goal.noise is None and not goal.atol and goal.rtol > 0

    def _lsqr(self, stage: AutoStage) -> Run:
        if stage.variant == "preconditioned":
            return self._preconditioned(stage)
        cache, probe, sigma_min = self.monitor.cache, self._probe, None
        self._make_grams()
        M = unscaled(cache) if stage.variant == "unscaled" else preconditioned(cache, self._given)
        is_kept_clear = self.facts.needs_null_space and not self.facts.has_bounds
        if stage.variant == "scaled" and is_kept_clear and probe.is_complete:
            M = M._replace(null_space=probe.null_space)
        if self._checked:
            sigma_min = self._checked.sigma_min
        elif self._bounds_error and (cache.is_well_damped or probe.has_ended):
            sigma_min = sigma_min_from(cache, probe, self._given)
        return Run(stage, self.iterate(M, sigma_min), sigma_min is not None)

    def _preconditioned(self, stage: AutoStage) -> Run:
        """LSQR with a preconditioner that has been made, which a probe must measure."""
        monitor, candidates = self.monitor, self.candidates
        made = candidates.made(candidates.others, self.used)
        assert made is not None
        self.used.append(made)
        if made.name not in candidates.measured:
            measure_beside_lsqr(monitor, candidates, made, self.hands_over)
        if (measured := candidates.measured.get(made.name)) is None:
            self.used.remove(made)
            candidates.excluded[made] = ""
            return Run(stage)
        M = preconditioned(monitor.cache, made)._replace(null_space=measured.null_space)
        sigma_min = SigmaMin(measured.sigma_min, made) if self._bounds_error else None
        return Run(stage, self.iterate(M, sigma_min), sigma_min is not None)

    def iterate(self, M: Preconditioning, sigma_min: SigmaMin | None = None) -> Status:
        """LSQR with M, until it ends or hands over."""
        self.last = M
        self.cost_model.restart()
        # With a preconditioner, a run cannot see the condition that the Gram matrices square.
        may_use_grams = self.facts.precondition != "none" and not M.has_preconditioner
        grams = self.monitor.cache.grams if may_use_grams else None
        return least_squares(self.monitor, M, sigma_min, hands_over=self.hands_over, grams=grams)

    def _set_up(self, stage: AutoStage) -> Run:
        if stage.variant == "as the check":
            self.cost_model.note_solved()
        if not (self.prepare(stage.budget) or self.used) and (reason := self.candidates.refusal):
            name = self.facts.precondition
            refusal = InputError(f"precondition {name} does not apply: {reason}; use auto")
            self.monitor.space.team.agree(refusal)
        return Run(stage)

    def _refinement(self, stage: AutoStage) -> Run:
        monitor, factor = self.monitor, self.candidates.made(self.candidates.factors, self.used)
        assert factor is not None
        self.last, monitor.log.preconditioner = preconditioned(monitor.cache, factor), factor.name
        waiting = Semiconvergence(monitor, factor) if stage.variant == "may wait" else None
        iterate = partial(refine, monitor, factor, waiting.postpones if waiting else None)
        before = monitor.point.x.copy()
        status = monitor.run("lsq", iterate, self.ends_refinement, certifies=True)
        has_failed = status is Status.STALLED and monitor.log.stall is not Stall.TOLERANCE
        if has_failed and (monitor.cache.damp or factor.null_space.dimension):
            # Its steps may have strayed into the null space, where no later stage would see them.
            monitor.point.move_to(before)
            monitor.measure()
        if waiting and waiting.least_residual is not None:
            self._semiconvergence = waiting
            return Run(stage)
        self.used.append(factor)
        return Run(stage, status, is_certified=True)

    def ends_refinement(self, step: Step) -> bool:
        """After a correction. Nothing is cheaper than the next one."""
        return False

    def _regularise(self, stage: AutoStage) -> Run:
        assert self._semiconvergence is not None
        has_scaled = any(run.stage and run.stage.kind is Kind.LSQR for run in self._runs)
        return Run(stage, self._semiconvergence.iterate(self.facts.may_use_cg and not has_scaled))

    def _check(self, stage: AutoStage) -> Run:
        passed = next(run.status for run in self._runs if run.status and run.status.answered)
        if self.used and not self.facts.is_strict:  # whose probe has seen what light rows say
            return Run(stage, passed, is_certified=True)
        self._make_grams()
        checked = check(self.monitor, passed, self.facts.is_strict, self._given, self.cost_model)
        if not checked.status.answered and self.candidates.price(self.used) == 0:
            return Run(stage)  # its probe has handed over
        self._checked = checked
        return Run(stage, checked.status, is_certified=True)
