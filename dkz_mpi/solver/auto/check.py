"""No success that a weak direction of A could belie.

An answer that passes on its residual can still be far off along such a direction. So a factor
corrects it, if that is cheap. Otherwise the damping or a probe gives the least singular value, and
the solve goes on until that bounds the error.
"""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator

import numpy as np

from dkz_mpi.relaxation.controller import Controller
from dkz_mpi.result import Status
from dkz_mpi.solver.auto import opening
from dkz_mpi.solver.auto.steps import AFFORDABLE, Steps
from dkz_mpi.solver.auto.sweep_probe import SweepProbe
from dkz_mpi.solver.findings.spectrum import Search, Spectrum
from dkz_mpi.solver.methods.driver import Turn
from dkz_mpi.solver.verdict import rule
from dkz_mpi.solver.verdict.by_bound import Bound, Weakest
from dkz_mpi.solver.verdict.objective import Objective
from dkz_mpi.system import Array

_EVEN_ROWS = 100  # the spread of their lengths up to which rows hide nothing
_REACHABLE = 20  # times the rounding in a residual: how far sweeps bring it down
_BARELY = 10  # times the tolerance: a push against a bound that a weak direction could undo


class Check:
    """Of an answer that no factor has seen. All is collective."""

    def __init__(self, steps: Steps, relaxation: Controller) -> None:
        self._steps, self._relaxation, self._driver = steps, relaxation, steps.driver
        self._monitor = monitor = steps.driver.monitor
        self._status, goal = steps.driver.status, monitor.goal
        # With a loose tolerance, or an absolute one, the caller has asked for a residual only.
        is_tight, by_atol = goal.rtol <= rule.LOOSE, 0 < monitor.point.residual <= goal.atol
        self._is_asked = not by_atol and (is_tight or self._status is Status.LEAST_SQUARES)
        self._is_strict = steps.is_strict and self._is_asked

    def __iter__(self) -> Iterator[Turn]:
        steps, monitor = self._steps, self._monitor
        probe = monitor.passes * (self._is_strict and not self._is_known())
        if steps.outlook.rung(probe, steps.spare):
            if self._is_asked:
                self._driver.take_back(Status.STALLED)
                yield from steps.rungs(0, steps.spare)
        elif self._is_strict and monitor.point.whole_residual + monitor.findings.damp:
            if not (yield from self._by_sweeps()):
                yield from self._by_bound()
        elif self._is_asked and self._may_rest_on_light_rows():
            yield from self._by_bound()

    def _is_known(self) -> bool:
        """Whether no probe is needed."""
        findings = self._monitor.findings
        return (
            findings.is_well_damped or findings.has_probed or findings.least_by_sweeps is not None
        )

    def _may_rest_on_light_rows(self) -> bool:
        is_fit = self._status is Status.LEAST_SQUARES
        is_probed = any(rung.least for rung in self._steps.outlook.spent)
        return is_fit and not is_probed and self._monitor.findings.scales.row_spread > _EVEN_ROWS

    def _by_sweeps(self) -> Generator[Turn, None, bool]:
        """Where they have solved the system, they probe it too. Returns whether that sufficed."""
        monitor, findings, steps = self._monitor, self._monitor.findings, self._steps
        if steps.scaling or not monitor.log.methods or monitor.point.bounds is not None:
            return False
        if findings.least_by_sweeps is None:
            findings.note_sweeps(SweepProbe(monitor, steps.outlook).run(self._relaxation))
        if not (least := findings.least_by_sweeps):
            return False
        size, column = monitor.point.norm, findings.scales.sizes.norm / monitor.space.unknowns**0.5
        rounding = findings.facts.precision * (monitor.tolerance.rhs_norm + column * size)
        allowed = rule.accuracy(monitor.goal.rtol) * size * least
        target = rule.despite_offset(allowed, monitor.contrast(), rounding)
        target = max(target, _REACHABLE * rounding)
        unit_target = allowed / column  # for what only short rows see
        if monitor.point.residual <= target and monitor.point.unit_residual <= unit_target:
            return True
        with monitor.tolerance.tightened(target, unit_target):
            monitor.route.serve(monitor.measure())
            self._driver.take_back(None)
            for method in opening.sweeps(self._driver, self._relaxation, True, lambda: False):
                if self._driver.is_open:
                    steps.outlook.restart()
                    yield Turn(method, steps.outlook.after)
        is_at_rest = monitor.point.residual <= _REACHABLE**2 * rounding
        if is_at_rest and monitor.point.unit_residual <= unit_target and self._driver.is_open:
            self._driver.take_back(monitor.verdict())
        return not self._withheld() and not self._driver.is_open

    def _withheld(self) -> bool:
        """If a limit has been reached, an answer that has not passed is none."""
        monitor, driver = self._monitor, self._driver
        driver.halt(monitor.limit())
        if driver.stop and not (driver.status and driver.status.answered):
            driver.take_back(driver.stop)
            return True
        return False

    def _by_bound(self) -> Iterator[Turn]:
        steps, monitor, driver = self._steps, self._monitor, self._driver
        objective = Objective(monitor)
        descent = monitor.route.serve(objective.descent())
        objective.test(monitor.point.projected(descent), False)
        weakest = self._weakest(objective, descent)
        if weakest is None and not self._is_strict:
            return
        bound = weakest and weakest.least and Bound(monitor, objective, weakest)
        if bound:
            bound.look()
            if not bound.is_blurred and bound.holds(monitor.point.projected(descent)):
                driver.take_back(monitor.verdict() or self._status)
                return
        del descent
        driver.take_back(Status.STALLED)
        extra = AFFORDABLE * bound.is_blurred if bound else steps.last_resort
        yield from steps.rungs(monitor.passes / 2, extra)
        if bound and not (driver.status and driver.status.answered):
            yield from steps.scaled(steps.scaling or steps.scaling_to_go_on(), bound.weakest)
            yield from steps.rungs(0, steps.last_resort)
        if not (self._withheld() or bound or steps.outlook.spent):
            monitor.log.note_unchecked()
            driver.take_back(Status.MAX_ITERATIONS if self._is_out_of_passes() else Status.STALLED)

    def _is_out_of_passes(self) -> bool:
        return self._monitor.goal.maxiter is not None and not self._monitor.findings.is_unprobeable

    def _weakest(self, objective: Objective, descent: Array) -> Weakest | None:
        """None if nothing shows it. Under a named method, also if no short row is what sees it."""
        monitor, findings = self._monitor, self._monitor.findings
        if findings.is_well_damped:
            return self._steps.weakest(None, None) if self._is_strict else None
        spectrum, given = findings.spectrum, self._steps.given
        if monitor.point.bounds is not None and not findings.has_probed:
            spectrum, given = self._on_the_face(objective, descent), None
        patience = (5 * monitor.passes + 1000) * self._is_strict
        if not (spectrum.has_ended or spectrum.has_given_up(patience)):
            passes = monitor.log.iteration if self._driver.stop else monitor.goal.maxiter
            most = math.inf if passes is None else 10 * passes + 200
            search = Search(monitor.goal.rtol, most, given, self._steps.outlook, patience)
            findings.probe(search, spectrum)
        is_needed = self._is_strict or spectrum.rests_on_light_rows
        return self._steps.weakest(spectrum, given) if is_needed else None

    def _on_the_face(self, objective: Objective, descent: Array) -> Spectrum:
        """For the unknowns that are not firmly pressed against a bound."""
        point, findings = self._monitor.point, self._monitor.findings
        pushes = (
            np.abs(descent - point.projected(descent)) * findings.unit_scales / objective.factor
        )
        noise = max(_BARELY * objective.rtol * objective.residual, objective.rounding())
        is_free = (pushes <= noise) | (self._status is Status.CONVERGED)
        return findings.spectrum_of(is_free)
