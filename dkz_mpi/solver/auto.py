"""Choose and chain the methods, so as to end at the least-squares solution nearest x0.

Every method moves x within the row space of A, unless the caller has said that any minimiser will
do. So one can take over from another.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

from dkz_mpi.options import Goal, Setup
from dkz_mpi.relaxation.controller import Controller
from dkz_mpi.relaxation.rows import SMALL
from dkz_mpi.result import Status
from dkz_mpi.solver import opening
from dkz_mpi.solver.driver import Method, Watch
from dkz_mpi.solver.levelling import Levelling
from dkz_mpi.solver.methods.adaptive import Adaptive
from dkz_mpi.solver.methods.bounded import Bounded
from dkz_mpi.solver.methods.cg import ConjugateGradients
from dkz_mpi.solver.methods.damped import DampedKaczmarz
from dkz_mpi.solver.methods.kaczmarz import Kaczmarz
from dkz_mpi.solver.methods.lsq import Lsqr
from dkz_mpi.solver.methods.refinement import BandedRefinement, PooledRefinement
from dkz_mpi.solver.methods.tapering import Tapering
from dkz_mpi.solver.monitor import Monitor
from dkz_mpi.solver.preconditioners.scales import EVEN_COLUMNS, spread
from dkz_mpi.solver.trust import FEW_DIGITS

_AFFORDABLE = 3e8  # work that the check of a small system may take, about a second
_BRIEF = 4e6  # work that sweeps may take although a factor would be quicker, about 10 ms
_FEW_NULL_VECTORS, _MOST_NULL_VECTORS = 8, 64
_LOOSE = 1e-6  # the rtol above which a solve may end long before x has settled
_QUICK, _LONG = 20, 30  # iterations that suffice where the condition is low, and that are many
_ROUGHNESS = 10  # the spread that probing an operator can show among even columns
_ANY_WORK = 1e300  # which still leaves out a factor that does not fit in memory


def preconditioner(setup: Setup, goal: Goal) -> str:
    """Stopping early regularises only if the residual falls steadily, as under plain lsq."""
    is_plain = setup.precondition == "auto" and (setup.method != "auto" or goal.noise is not None)
    return "none" if is_plain else setup.precondition


def spare_work(unknowns: int, precondition: str) -> float:
    """What a factor may cost beyond what iterating has."""
    return math.inf if precondition == "factor" else _AFFORDABLE * (unknowns <= SMALL)


class Plan:
    """The methods to try. Each is asked for once the one before has ended. Collective."""

    def __init__(self, setup: Setup, monitor: Monitor, relaxation: Controller) -> None:
        self._method, self._monitor, self._relaxation = setup.method, monitor, relaxation
        self._findings, self._precondition = monitor.findings, preconditioner(setup, monitor.goal)
        self._has_refined = False
        monitor.may_precondition = self._precondition != "none"
        noise, self.watches = monitor.goal.noise, list[Watch]()
        if noise and setup.method == "auto" and relaxation.choice.is_image:
            self.watches.append(Levelling(noise))

    def __iter__(self) -> Iterator[Method]:
        monitor, methods = self._monitor, self._candidates()
        while self._is_open() and (method := next(methods, None)):
            yield method
        if monitor.status in (Status.CONVERGED, Status.LEAST_SQUARES) and not self._has_refined:
            # With a loose tolerance, or an absolute one, the caller has asked for a residual only.
            goal = monitor.goal
            is_asked = monitor.status is Status.LEAST_SQUARES or goal.rtol <= _LOOSE
            for method in self._refined(_AFFORDABLE * (is_asked and self._has_few_digits())):
                if is_asked and not 0 < monitor.residual <= goal.atol:
                    yield method

    def _has_few_digits(self) -> bool:
        """Whether a probe has shown that an x which meets the tolerance may be far off."""
        spectrum, rtol = self._findings.probed, self._monitor.goal.rtol
        return spectrum is not None and rtol * spectrum.greatest > FEW_DIGITS * spectrum.least

    def _is_open(self) -> bool:
        monitor = self._monitor
        return not (monitor.stop or (monitor.status and monitor.status.answered))

    def _candidates(self) -> Iterator[Method]:
        monitor, goal = self._monitor, self._monitor.goal
        if self._method == "kaczmarz":
            yield self._kaczmarz()
            return
        if self._method == "cg":
            yield ConjugateGradients(monitor)
            return
        may_sweep = self._method == "auto" and monitor.facts.is_stored and not goal.damp
        sweeps = may_sweep and monitor.bounds is None and goal.noise is None
        if may_sweep and monitor.bounds is not None and self._relaxation.choice.tapers:
            yield from opening.projected_sweeps(monitor, self._relaxation)
        banded, brief = self._findings.banded, max(_BRIEF / self._findings.costs.one_pass, 3)
        if self._has_band():
            if sweeps:  # where tall ones are slow, the factor beats cg
                patience = max(banded.cost, brief, _QUICK * (not banded.is_ready))
                yield from opening.sweeps(monitor, self._relaxation, patience, tall_cg=False)
            if banded.make(self._findings.lengths, monitor.damp):
                yield BandedRefinement(monitor)
        if sweeps and not banded.is_ready:
            patience = brief if self._precondition == "factor" else max(self._passes_left(), brief)
            yield from opening.sweeps(
                monitor, self._relaxation, patience, reprieve=self._try_factor
            )
        yield from self._least_squares()
        if sweeps and self._relaxation.suits_cg and not self._has_refined:
            yield from opening.last_resort(monitor)

    def _has_band(self) -> bool:
        """Whether a banded factor is allowed, and seems affordable."""
        is_allowed = self._monitor.bounds is None and self._is_long(math.inf)
        is_ours = self._relaxation.mode not in ("tune", "adaptive")
        is_needed = not self._findings.factor.is_ready
        return is_allowed and is_ours and is_needed and self._findings.banded.cost < math.inf

    def _kaczmarz(self) -> Method:
        monitor, relaxation = self._monitor, self._relaxation
        if monitor.damp and monitor.iteration:  # a checkpoint holds only x
            return Lsqr(monitor) if monitor.bounds is None else Bounded(monitor)
        if monitor.damp:
            return DampedKaczmarz(monitor)
        if relaxation.mode == "adaptive":
            return Adaptive(monitor, relaxation)
        if relaxation.choice.tapers:
            return Tapering(monitor, relaxation)
        relaxation.prepare()
        return Kaczmarz(monitor, relaxation)

    def _least_squares(self) -> Iterator[Method]:
        """Iterate for as long as a factor would take, and then make one."""
        while True:
            yield from self._refined()
            if self._has_refined and self._monitor.status is not Status.STALLED:
                return
            patience = self._passes_left()
            for method in self._iterations(patience):
                method.last_iteration = self._monitor.iteration + max(self._passes_left(), 1)
                yield method
                if self._monitor.iteration >= method.last_iteration:
                    break
            else:
                break
        if not self._has_refined:
            yield from self._refined(_ANY_WORK)

    def _iterations(self, patience: float) -> Iterator[Method]:
        """LSQR, first with the scaling that promises most."""
        monitor, findings = self._monitor, self._findings
        kind = Lsqr if monitor.bounds is None else Bounded
        if kind is Lsqr and self._is_long(patience) and monitor.facts.is_stored:
            findings.condensed.make(findings.lengths)
        uneven = spread(monitor.space, findings.lengths)
        is_even = uneven <= EVEN_COLUMNS * (1 if monitor.facts.is_stored else _ROUGHNESS)
        if self._precondition == "none" or (is_even and self._precondition == "auto"):
            yield kind(monitor)
            return
        if monitor.damp or not monitor.goal.min_norm or findings.banded.is_ready:
            yield kind(monitor, True)
            return
        # Scaled steps leave the row space, unless its complement is known.
        equations, unknowns = monitor.facts.shape
        asked = self._precondition == "columns"
        worth_probing = asked or monitor.goal.rtol <= _LOOSE or uneven > 1e3
        few = min(max(_FEW_NULL_VECTORS, uneven / 10), _MOST_NULL_VECTORS)
        is_known = (
            unknowns - equations <= few and worth_probing and self._find_null_space(few, patience)
        )
        if not is_known or (kind is Bounded and findings.spectrum.found and uneven <= 1e3):
            yield kind(monitor)
            is_known = unknowns - equations <= _MOST_NULL_VECTORS and self._find_null_space(
                _MOST_NULL_VECTORS, patience
            )
        if kind is Bounded:  # among minimisers within bounds, none is promised
            yield Bounded(monitor, True)
        elif is_known:
            yield Lsqr(monitor, True, findings.spectrum.null_space(monitor.route))

    def _is_long(self, patience: float) -> bool:
        """Whether LSQR is ours to speed up, and may run for long enough to repay that."""
        goal = self._monitor.goal
        patience = patience if goal.maxiter is None else min(patience, goal.maxiter)
        return self._precondition == "auto" and goal.rtol <= _LOOSE and patience >= _LONG

    def _find_null_space(self, most: float, patience: float) -> bool:
        goal = self._monitor.goal
        patience = patience if goal.maxiter is None else min(patience, 2 * goal.maxiter)
        return self._findings.find_null_space(most, goal.rtol, patience)

    def _work(self) -> float:
        """What this solve has cost so far."""
        return self._monitor.passes * self._findings.costs.one_pass

    def _passes_left(self) -> float:
        """Until iterating has cost as much as the next way to a factor."""
        costs, factor = self._findings.costs, self._findings.factor
        if (
            self._precondition != "auto"
            or self._has_refined
            or (factor.has_tried_qr and not factor.is_ready)
        ):
            return math.inf
        cost = 0 if factor.is_ready else costs.qr if factor.has_tried_gram else costs.gram
        return (cost - self._work()) / costs.one_pass

    def _refined(self, extra: float = 0.0) -> Iterator[Method]:
        """Refinement, if there is a factor or it is time to make one, given ``extra`` work."""
        if self._has_factor(extra):
            self._has_refined = True
            yield PooledRefinement(self._monitor)

    def _has_factor(self, extra: float = 0.0) -> bool:
        """Whether there is an unused factor, once any that is due has been tried."""
        if self._precondition not in ("auto", "factor") or self._has_refined:
            return False
        spare = spare_work(self._monitor.space.unknowns, self._precondition)
        return self._findings.make_factor(self._work() + max(spare, extra))

    def _try_factor(self) -> float:
        """The passes until QR is due, if the Gram matrix has just failed to give a factor."""
        left = 0.0 if self._has_factor() else self._passes_left()
        return left if left < math.inf else 0.0
