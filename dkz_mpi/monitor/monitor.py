"""Count the iterations of a solve, measure its x, and tell each iteration when to end.

The true residual costs a pass of its own. So an iteration reports a cheap signal, and that times
the ratio at the last measurement predicts the residual. It is measured when success looks near, and
now and then to keep the prediction honest. Only a measurement ends a solve with an answer.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property

from dkz_mpi import kaczmarz
from dkz_mpi.comm import alerts
from dkz_mpi.matrix.cache import MatrixCache, centred_norm
from dkz_mpi.monitor.best import Best
from dkz_mpi.monitor.patience import Patience
from dkz_mpi.monitor.stalls import Stall
from dkz_mpi.monitor.state import Log, Point, Side, Snapshot, Step
from dkz_mpi.monitor.tolerance import Tolerance
from dkz_mpi.options import Goal
from dkz_mpi.parallel.requests import Reply, Sweep
from dkz_mpi.parallel.route import Route
from dkz_mpi.parallel.space import Space
from dkz_mpi.posing.starting import Start
from dkz_mpi.result import Measurement, Outcome, Status
from dkz_mpi.rows.select import dot
from dkz_mpi.system import Array

Watch = Callable[["Monitor"], Status | None]
"""The team calls it after each iteration. It may end the solve by returning a status."""
Watcher = Callable[[Route], Watch]
"""Every rank calls it as a solve starts."""

_DRIFT, _NEAR = 0.02, 1.3  # how far a prediction may stray in each iteration, and in all
_RARER = 8  # how much later a routine measurement comes where a recurrence has the residual
_FEW_ENTRIES = 100_000  # of A, below which a measurement costs next to nothing
_LAST = 30  # iterations before maxiter, each of which may leave the best x


def cause_of_interruption(space: Space) -> Status | None:
    """The signal or the time limit, if any rank has met one. Collective over the team."""
    space.sums(0.0)  # so that the team hears of it
    if space.alerts(alerts.STOP):
        return Status.INTERRUPTED
    return Status.TIME_LIMIT if space.alerts(alerts.TIME_UP) else None


class Monitor:
    """For one right-hand side. Each rank of the team has one, and all hold the same numbers.

    Its methods are collective over the team. With ``keeps_best``, a solve that is stopped ends at
    the best x that was measured.
    """

    def __init__(
        self, cache: MatrixCache, goal: Goal, start: Start, side: Side, *, keeps_best: bool = False
    ) -> None:
        self.cache, self.goal, self.side = cache, goal, side
        self.route, self.space = cache.ranks.route, cache.ranks.space
        self.A = self.route.A
        self.point = Point(self.space, start)
        self.log = Log(list(start.history), start.history[-1].iteration if start.history else 0)
        self.tolerance = Tolerance(self.A, self.space, cache.norms, goal, side.norm)
        self.best = Best(self.point, cache) if keeps_best else None
        self.watches: Sequence[Watch] = ()
        self.stop: Status | None = None
        """Why the caller wants no further iteration: a limit, a signal or a callback."""
        self.keeps_residual = False
        """Whether the rows are sure to hold the last residual until x is next measured."""
        self.fallback: Array | None = None
        """While the steps are provisional: the x before them. No later one is kept or saved."""
        self.predicted = math.inf
        """The residual of the present x, as measured or else as its signal suggests."""
        self._ratio, self._calibrated = math.inf, self.log.iteration
        self._routine = self.log.iteration + (1 if cache.traits.entries < _FEW_ENTRIES else 6)
        self._uncounted = self.route.cost

        # Of the method that `run` is running.
        self._name, self._certifies = "", False
        self._hands_over: Callable[[Step], bool] | None = None
        self._patience = Patience(self.log.iteration, cache.traits.shape)

    def begin(self) -> Status | None:
        """Measure the first estimate. Returns its status, if it is an answer already."""
        self.tolerance.find_scale(self.point)
        self.measure()
        self.stop = self.stop or self.limit()
        return self.verdict()

    def run(
        self,
        name: str,
        iterate: Callable[[], Status],
        hands_over: Callable[[Step], bool] | None = None,
        *,
        certifies: bool = False,
    ) -> Status:
        """Run a method to its end, and return the status of the x that it leaves.

        ``iterate`` calls `count` after each iteration. It ends as ``max_iterations`` once it
        ``hands_over``. If it ``certifies``, it knows the error of x, and a small residual alone
        does not end it.
        """
        self._name, self._hands_over, self._certifies = name, hands_over, certifies
        self._patience = Patience(self.log.iteration, self.cache.traits.shape)
        if not (self.stop or (certifies and self.log.methods)):  # a mere check is no method
            self._note_method()
        status = iterate()
        self._hands_over = None
        if not self.point.is_measured:
            self.measure()
        if not certifies and (verdict := self.verdict()):
            return verdict
        if self.point.has_overflowed:
            return Status.DIVERGED
        return status if status.answered else self.stop or status

    def finish(self, status: Status) -> Status:
        """After a stop with no answer, go to the best x. Returns the status of the solve."""
        if self.stop and not status.answered and self.best and self.best.improve():
            self.measure()
            return self.stop
        return status

    def sweep(self, request: Sweep) -> Reply:
        """Disperse and pool the present x, as all or part of the next iteration."""
        if self.route.is_observed:
            request = request._replace(iteration=self.log.iteration + 1)
        return self.A.ask(request, self.point.x)

    def count(self, step: Step) -> Status | None:
        """Count an iteration, and measure x if that is due. Returns why to end, if at all."""
        point, log = self.point, self.log
        self._note_method()
        log.iteration, log.gradient, log.distance = log.iteration + 1, step.gradient, step.distance
        point.is_measured, point.gradient = False, None
        if self._is_measurement_due(step):
            self.measure()
            self.calibrate(step.signal)
        elif self.best and step.gradient == math.inf and self._is_near_limit():
            self.look()  # since a sweep may raise the residual
        for watch in self.watches:
            self.stop = self.stop or watch(self)
        self.stop = self.stop or self.limit()

        if not self._certifies and (verdict := self.verdict(step.growth)):
            return verdict
        if point.is_measured and point.has_overflowed:
            return Status.DIVERGED
        if self.stop:
            return self.stop
        is_long = self.goal.maxiter is None and log.iteration >= self._patience.first_look
        if is_long and self._patience.is_over(log.iteration, step):
            return Status.MAX_ITERATIONS
        return Status.MAX_ITERATIONS if self._hands_over and self._hands_over(step) else None

    def _note_method(self) -> None:
        if self.log.methods[-1:] != [self._name]:
            self.log.methods.append(self._name)

    def verdict(self, growth: float = 1.0) -> Status | None:
        """The coordinator's check on the present x, and the test against the caller's noise."""
        point, noise = self.point, self.goal.noise
        residual = point.residual if point.is_measured and math.isfinite(point.norm) else math.nan
        if status := kaczmarz.check(residual, self.tolerance.target, growth):
            return status
        return Status.NOISE_LEVEL if noise is not None and residual <= noise else None

    def stalled(self, cause: Stall | None = None) -> Status:
        """Note the ``cause``, by default what the residual suggests, and return that status."""
        is_rounding = not self.is_resolved(100 * self.cache.traits.precision)
        is_short = is_rounding and self.point.residual > self.tolerance.target
        self.log.stall = cause or (Stall.TOLERANCE if is_short else Stall.NO_GAIN)
        return Status.STALLED

    def limit(self) -> Status | None:
        """The limit that has been reached, if any. A signal counts as one."""
        goal = self.goal
        if self.space.alerts(alerts.STOP):
            return Status.INTERRUPTED
        if goal.maxiter is not None and self.log.iteration >= goal.maxiter:
            return Status.MAX_ITERATIONS
        if goal.time_limit is not None and self.space.alerts(alerts.TIME_UP):
            return Status.TIME_LIMIT
        return None

    def measure(self, gradient: float = 0.0, known: Reply | None = None) -> Array:
        """Measure the true residual r, which the rows keep. Returns ``gradient * A^H r``.

        A method that has just made that very pass gives the ``known`` reply.
        """
        point = self.point
        if not (known or self.keeps_residual):
            self.space.announce(point.x)
        norm = self.space.norm(point.x)
        if self.keeps_residual and point.is_measured:
            known = self.A.kept_residual(point.x, gradient)
        reply = known or self.A.residual(point.x, gradient, is_zero=norm == 0)
        self.keeps_residual = False
        point.norm, point.unit_residual, point.stacked_residual = norm, reply.unit_norm, reply.norm
        self.predicted = point.residual = math.hypot(reply.data_norm, self.side.withheld)
        point.is_measured = True
        self.log.add_residual(point.residual)
        if self.best and self.fallback is None:
            self.best.see(reply.norm, norm == 0)
        if not self.tolerance.is_in_doubt(point):
            return reply.vector
        vector = reply.vector.copy()
        self.tolerance.review(point)
        return vector

    def calibrate(self, signal: float) -> None:
        """Say which signal goes with the residual last measured. One of 0 tells nothing."""
        if signal:
            self._ratio = self.point.residual / signal if signal > 0 else math.inf
            self._calibrated = self.log.iteration

    def would_pass(self, signal: float) -> bool:
        """Whether this signal predicts a residual within the tolerance."""
        return signal * self._ratio <= self.tolerance.target

    def _is_measurement_due(self, step: Step) -> bool:
        iteration, target, noise = self.log.iteration, self.tolerance.target, self.goal.noise
        self.predicted, before = step.signal * self._ratio, self.predicted
        if step.is_residual and not self.cache.traits.is_stored:  # whose products are dear
            return self.predicted <= max(target, noise or 0)
        margin = min(1 + _DRIFT * (iteration - self._calibrated), _NEAR)
        is_due = not self.predicted > margin * target
        if noise is not None:
            is_due = is_due or not (step.is_close and self.predicted > _NEAR * noise)
        if not is_due and iteration >= self._routine * (_RARER if step.is_residual else 1):
            # A routine measurement is wasted if the next iteration is likely to call for one.
            is_due = not (
                0 < before < math.inf and self.predicted / before * self.predicted < target
            )
        if is_due:
            self._routine = iteration + max(5, iteration // 2)
        return is_due

    def _is_near_limit(self) -> bool:
        """Whether the solve is about to be stopped, and a look at x is cheap."""
        left = math.inf if self.goal.maxiter is None else self.goal.maxiter - self.log.iteration
        return left < _LAST and self.cache.traits.is_stored

    def look(self) -> float:
        """The true residual, for a watcher. The solve goes on as if nobody had looked."""
        log = self.log
        if not (log.history and log.history[-1].iteration == log.iteration):
            reply = self.A.residual(self.point.x, keep=False)
            log.add_residual(math.hypot(reply.data_norm, self.side.withheld))
            is_wanted = self.goal.maxiter is None or self._is_near_limit()
            if self.best and is_wanted and self.fallback is None:
                self.best.see(reply.norm)
            self._uncounted += 1
        return log.history[-1].residual_norm

    def adopt(self, x: Array, outcome: Outcome) -> None:
        """Show a watcher how a batch has left this right-hand side."""
        measured = Measurement(outcome.iterations, outcome.residual_norm)
        self.log = Log([measured], outcome.iterations, [outcome.method])
        self.point.x[...], self.predicted = x, outcome.residual_norm

    def snapshot(self) -> Snapshot:
        """A copy of x and its history, for all right-hand sides."""
        self.look()
        x = self.point.x if self.fallback is None else self.fallback
        if self.side.snapshot:
            return self.side.snapshot(x, self.log.history[-1])
        return x.copy(), list(self.log.history)

    @property
    def digits_left(self) -> float | None:
        """The powers of ten by which x still misses the nearest test that would end the solve."""
        target = max(self.tolerance.target, self.goal.noise or 0)
        distance = min(self.log.distance, self.predicted / target if target else math.inf)
        return math.log10(max(distance, 1.0)) if distance < math.inf else None

    @property
    def passes(self) -> float:
        """What this solve has cost so far, not counting the passes for watchers."""
        return self.route.cost - self._uncounted

    def centred_share(self) -> float:
        """The lesser of ``|v - mean(v)| / |v|`` for x and for b. An offset makes it small."""
        of_x = 1.0
        if self.space.unknowns > 1 and 0 < self.point.norm < math.inf:
            x = self.point.x / self.point.norm  # of the last x measured, so only about right
            mine = complex(x.sum())
            real, imag, square = self.space.sums(mine.real, mine.imag, dot(x, x))
            total = math.hypot(real, imag) / math.sqrt(square or 1)
            of_x = centred_norm(total, self.space.unknowns)
        return min(of_x, self._centred_share_of_b)

    @cached_property
    def _centred_share_of_b(self) -> float:
        return self.cache.centred_share_of_b(self.side.norm)

    @cached_property
    def coupled_norm_of_b(self) -> float:
        """See `MatrixCache.coupled_norm_of_b`."""
        return self.cache.coupled_norm_of_b()

    def is_resolved(self, resolution: float) -> bool:
        """Whether the residual exceeds what a relative error of ``resolution`` would leave."""
        column = self.cache.norms.frobenius / math.sqrt(self.space.unknowns)
        scale = max(self.tolerance.rhs_norm, column * self.point.norm)
        return self.point.residual > resolution * scale
