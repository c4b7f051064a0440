"""The state of one solve, and its stopping rules.

The true residual costs a pass of its own. So a method reports a cheap signal after each
iteration, and the monitor scales it by the last measurement to predict the residual. It measures
when success looks near, and now and then to keep the prediction honest. Only a measurement ends a
solve with an answer.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dkz_mpi.comm import alerts
from dkz_mpi.network import orders
from dkz_mpi.network.orders import Asking
from dkz_mpi.network.route import Route
from dkz_mpi.options import Goal
from dkz_mpi.result import Measurement, Status
from dkz_mpi.solver.preconditioners.findings import Findings
from dkz_mpi.solver.preconditioners.scales import spread
from dkz_mpi.system import Array

_DRIFT, _NEAR = 0.02, 1.3  # how far a prediction may stray in each iteration, and in all
_UNIT_SLACK = 10  # so that rows of about one length meet both tolerances together
_EVEN_ROWS = 100  # the spread of their lengths up to which scaling the columns shows nothing new
_LEAST_LIMIT = _MOST_FACTORS = 10_000
# Without maxiter, a run goes on while its pace would gain eight digits in 10^7 iterations.
_LEAST_PACE = math.log(1e8) / 1e7
_RARER = 8  # how much later a routine measurement comes after cheap steps
_SMALL = 100_000  # entries of A below which a measurement costs next to nothing


class Start(NamedTuple):
    """Where a solve starts. Each vector is this rank's part, and a bound may be one number."""

    x0: Array | None = None
    bounds: tuple[Array, Array] | None = None
    x: Array | None = None
    """An iterate of an earlier solve from ``x0``, with the ``history`` that led to it."""
    history: Sequence[Measurement] = ()
    """With several right-hand sides: the last measurement of each."""

    def of_column(self, column: int) -> Start:
        """Where one of several right-hand sides starts."""
        x0, x = (v if v is None or v.ndim == 1 else v[:, column] for v in (self.x0, self.x))
        return Start(x0, self.bounds, x, self.history[column : column + 1])


class Facts(NamedTuple):
    """What the stopping rules know of the system. A penalty's rows count among A's."""

    shape: tuple[int, int]
    entries: int
    precision: float
    """Of the products."""
    is_stored: bool
    """Whether all ranks have their rows, and no operator."""
    has_penalty: bool
    rhs_norm: float = 0.0


class Step(NamedTuple):
    """What a method reports of an iteration."""

    signal: float
    """It should fall in proportion to the residual. With 0, it asks for a measurement."""
    gradient: float = math.inf
    """From a least-squares method, whose residual levels off."""
    is_cheap: bool = False
    """Whether it cost far less than a measurement does."""


class Monitor:
    """Holds ``x``, which the methods update in place, and says when a solve is to end.

    Each rank of the team has one, and they all hold the same numbers.
    """

    def __init__(
        self, route: Route, facts: Facts, findings: Findings, goal: Goal, start: Start
    ) -> None:
        self.findings = findings
        self.damp = findings.damp
        """On the rows of the identity, which no block holds."""
        self.column: int | None = None
        """Which of several right-hand sides this is."""
        self.snapshot = self._snapshot
        """Gives a copy of x and its history, as `Start` takes them; of all columns. Collective."""
        self.route, self.space, self.facts, self.goal = route, route.space, facts, goal
        self.centre = self.space.zeros() if start.x0 is None else start.x0.astype(route.dtype)
        """The caller's x0."""
        self.x, self.bounds = self.space.zeros(), start.bounds
        if start.x is not None or start.x0 is not None:
            self.x[...] = self.centre if start.x is None else start.x
        if self.bounds is not None:
            np.clip(self.x, *self.bounds, out=self.x)
        self.history = list(start.history)
        self.iteration = self.history[-1].iteration if self.history else 0
        self.methods: list[str] = []
        self.factors: list[float] = []
        self.residual = self.unit_residual = self.estimate = self.x_norm = math.inf
        self.whole_residual = math.inf
        """With the penalty's rows."""
        self.gradient: float | None = None
        self.slope = math.inf
        """The method's own idea of the gradient."""
        self.omega: float | None = None
        """The relaxation of the rows, if a method has chosen its own."""
        self.condition: float | None = None
        self.measured = False
        """Whether ``residual`` belongs to the present x."""
        self.has_residual = False
        """Whether the ranks still keep the residual last measured."""
        self.status: Status | None = None
        """How the last method ended."""
        self.stop: Status | None = None
        """Why the caller wants no further iteration."""
        self.may_precondition = False
        self.fixed_count = goal.maxiter is not None and goal.rtol == goal.atol == 0
        """Whether the caller wants exactly maxiter iterations, however little they gain."""
        self._next_measurement = self.iteration + (1 if facts.entries < _SMALL else 6)
        self._ratio, self._calibrated = math.inf, self.iteration
        self._best = self._best_before = (math.inf, math.inf)
        self._began = self._settled = self._review = 0
        self._looked, self._uncounted = -1, route.passes
        self._set_tolerance()
        self._rhs_norms: dict[bool, float] = {}
        self._is_homogeneous = False

    def _set_tolerance(self) -> None:
        goal = self.goal
        # A small residual says nothing about the damped problem.
        self.tolerance = -1.0 if goal.damp else max(goal.rtol * self.facts.rhs_norm, goal.atol)
        self._target = self.tolerance
        """The residual at which the tests on the rescaled rows should pass too."""

    def start(self) -> Asking[None]:
        """Make the first measurement.

        Where b is 0, the residual of x0 takes its place as the scale.
        """
        if not self.facts.rhs_norm and self.space.norm(self.centre):
            reply = yield orders.residual(keep=False), self.centre
            self.facts, self._is_homogeneous = self.facts._replace(rhs_norm=reply.other), True
            self._set_tolerance()
        yield from self.measure()

    def begin(self, method: str) -> None:
        """Start a method, with a fresh allowance of iterations."""
        self.methods += [method] * (self.methods[-1:] != [method])
        self._best = self._best_before = (math.inf, math.inf)
        self._began = self.iteration
        half = max(_LEAST_LIMIT, 20 * min(self.facts.shape)) // 2
        # The first signals can be far too hopeful, and would hide later progress.
        self._settled, self._review = self.iteration + half // 2, self.iteration + half

    def calibrate(self, signal: float) -> None:
        """Say which signal goes with the residual last measured. One of 0 tells nothing."""
        if signal:
            self._ratio = self.residual / signal if signal > 0 else math.inf
            self._calibrated = self.iteration

    def would_pass(self, signal: float) -> bool:
        """Whether this signal predicts a residual within the tolerance."""
        return signal * self._ratio <= self._target

    def note_factor(self, factor: float) -> None:
        """Keep the over-relaxation that an iteration chose, for the report."""
        self.factors += [factor] * (len(self.factors) < _MOST_FACTORS)

    def measure(self, factor: float = 0.0) -> Asking[Array]:
        """Measure the true residual, which the ranks keep. Returns ``factor * A^H r``."""
        self.x_norm = self.space.norm(self.x)
        reply = yield orders.residual(self.x_norm == 0, factor), self.x
        self.residual, self.unit_residual = reply.other, reply.unit_norm
        self.whole_residual = reply.norm
        self.estimate, self.measured, self.has_residual = self.residual, True, True
        self._record(self.residual)
        if self.x_norm == 0:
            self._rhs_norms[False] = self.unit_residual
        if not self.goal.atol < self.residual <= self.tolerance:
            return reply.vector
        vector = reply.vector.copy()
        excess = yield from self._excess(False, self.unit_residual)
        if excess <= 1 and self._columns_may_matter(excess):
            unit_norm = (yield orders.weigh(orders.RESIDUAL, True), self.x).unit_norm
            excess = yield from self._excess(True, unit_norm)
        self._target = (
            self.tolerance if excess <= 1 else max(self.residual / excess, self.goal.atol)
        )
        return vector

    def _columns_may_matter(self, excess: float) -> bool:
        """Whether the test could fail with unit columns. If so, the rows are measured for those."""
        scales = self.findings.scales
        if scales.sizes.row_spread <= _EVEN_ROWS:
            return False
        # Scaling the columns changes the rows' weights by at most their spread.
        return excess * spread(self.space, scales.columns) > 1 and bool(scales.row_spread)

    def _excess(self, unit_columns: bool, unit_residual: float) -> Asking[float]:
        """How far the residual is above what it may be when every row has length 1.

        Otherwise one long row could meet the tolerance for all.
        """
        if unit_columns not in self._rhs_norms:
            order = orders.weigh(orders.B, unit_columns)
            reply = yield order._replace(t=-float(self._is_homogeneous)), self.centre
            self._rhs_norms[unit_columns] = reply.unit_norm
        allowed = max(_UNIT_SLACK * self.goal.rtol, 1e-10) * self._rhs_norms[unit_columns]
        return unit_residual / allowed if allowed else math.inf if unit_residual else 0.0

    def projected(self, descent: Array) -> Array:
        """``descent`` without the entries that push against a bound."""
        if self.bounds is None:
            return descent
        blocked = np.where(descent < 0, self.x <= self.bounds[0], self.x >= self.bounds[1])
        return np.where(blocked, 0.0, descent)

    def look(self) -> float:
        """The true residual, for a watcher. Collective. The solve goes on as if nobody looked."""
        if not self.measured and self._looked != self.iteration:
            self._record(self.route.ask(orders.residual(keep=False), self.x).other)
            self._looked, self._uncounted = self.iteration, self._uncounted + 1
        return self.history[-1].residual_norm

    def _snapshot(self) -> tuple[Array, list[Measurement]]:
        self.look()
        return self.x.copy(), list(self.history)

    @property
    def passes(self) -> float:
        """Those that this solve has made, not counting any for watchers."""
        return self.route.passes - self._uncounted

    def _record(self, residual: float) -> None:
        if self.history and self.history[-1].iteration == self.iteration:
            self.history.pop()
        self.history.append(Measurement(self.iteration, residual))

    def verdict(self) -> Status | None:
        """The answer that x is, if it has been measured and is one."""
        if not (self.measured and math.isfinite(self.x_norm)):
            return None
        if self.residual <= self._target:
            return Status.CONVERGED
        if self.goal.noise is not None and self.residual <= self.goal.noise:
            return Status.NOISE_LEVEL
        return None

    def limit(self) -> Status | None:
        """The limit of the caller's that has been reached, if any."""
        if self.goal.maxiter is not None and self.iteration >= self.goal.maxiter:
            return Status.MAX_ITERATIONS
        if self.goal.time_limit is not None and self.space.alerts(alerts.TIME_UP):
            return Status.TIME_LIMIT
        return None

    def count(self, step: Step, predicts: bool) -> bool:
        """Count an iteration. Returns whether to `measure` now, and then `calibrate`."""
        self.iteration += 1
        self.measured, self.gradient, self.slope = False, None, step.gradient
        self.estimate, before = step.signal * self._ratio, self.estimate
        noise = self.goal.noise
        near = min(1 + _DRIFT * (self.iteration - self._calibrated), _NEAR)
        due = not self.estimate > max(near * self._target, _NEAR * (noise or -1.0))
        due = due or (noise is not None and not predicts)
        if self.iteration >= self._next_measurement * (_RARER if step.is_cheap else 1) and not due:
            # A routine measurement is wasted if the next iteration is likely to call for one.
            due = not (
                0 < before < math.inf and self.estimate / before * self.estimate < self._target
            )
        if due:
            self._next_measurement = self.iteration + max(5, self.iteration // 2)
        return due

    def failure(self, step: Step) -> Status | None:
        """Why the present method is getting nowhere, if it is."""
        if self.measured and self.has_overflowed:
            return Status.DIVERGED
        if self.goal.maxiter is not None or self.iteration < self._settled:
            return None
        self._best = min(self._best[0], step.signal), min(self._best[1], step.gradient)
        if self.iteration < self._review:
            return None
        # At each doubling of the count, end a run that has all but stopped improving.
        span = (self.iteration - self._began) // 2
        needed = math.exp(-_LEAST_PACE * span)
        pairs = zip(self._best, self._best_before, strict=True)
        if not any(now < needed * before for now, before in pairs):
            return Status.MAX_ITERATIONS
        self._best_before, self._review = self._best, self.iteration + 2 * span
        return None

    @property
    def has_overflowed(self) -> bool:
        """Whether the last measurement was not finite."""
        return not math.isfinite(self.whole_residual + self.x_norm)

    def is_resolved(self, resolution: float) -> bool:
        """Whether the residual exceeds what a relative error of ``resolution`` would leave."""
        typical = self.findings.scales.sizes.norm / math.sqrt(self.facts.shape[1]) * self.x_norm
        return self.residual > resolution * max(self.facts.rhs_norm, typical)
