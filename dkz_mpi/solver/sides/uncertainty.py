"""The standard errors and the covariance, once the right-hand sides are solved.

They are optional, so a lack of memory or a stop costs only them, and never x.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from dkz_mpi.comm import alerts
from dkz_mpi.errors import OutOfMemoryError
from dkz_mpi.network.effort import Interruption, Shortage
from dkz_mpi.options import Goal
from dkz_mpi.result import Status
from dkz_mpi.solver.auto.rungs import Rungs
from dkz_mpi.solver.auto.steps import spare_work
from dkz_mpi.solver.findings.findings import Findings
from dkz_mpi.solver.posing.right_sides import RightSides
from dkz_mpi.solver.preconditioners.face import Preconditioner
from dkz_mpi.solver.preconditioners.scaling import UnitColumns
from dkz_mpi.solver.verdict import covariance, standard_errors
from dkz_mpi.system import Array

_A_SOLVE = 100  # passes for one unknown, where there is no factor
_ANYHOW = 1e11  # work that a factor for all standard errors may take in any case


class Uncertainty:
    """Every rank makes one, for an x of this ``shape``. `find` is collective over the team."""

    def __init__(
        self,
        findings: Findings,
        goal: Goal,
        sides: RightSides,
        shape: tuple[int, ...],
        report: standard_errors.Report | None,
    ) -> None:
        self._findings, self._goal, self._sides, self._report = findings, goal, sides, report
        self._rungs, self._space = findings.kept(Rungs), findings.ranks.space
        self.errors = np.full(shape, np.nan) if goal.standard_errors else None
        self.covariance: Array | None = None
        if goal.covariance is not None:
            size = len(goal.covariance)
            self.covariance = np.full((size, size, *shape[1:]), np.nan, self._space.dtype)
        self.stop: Status | None = None
        """What ended the search for them."""
        self._name = "standard errors" if goal.standard_errors else "covariances"

    def find(self, minima: Array, precondition: str) -> list[str]:
        """``minima`` has each side's residual with all rows, or NaN. Returns notes."""
        notes = [f"{self._name} are NaN where the solve has no answer"] * bool(
            np.isnan(minima).any()
        )
        try:
            if not np.isnan(minima).all():
                notes.extend(self._find(minima, precondition))
        except (Shortage, OutOfMemoryError, MemoryError) as error:
            if isinstance(error, MemoryError) and self._findings.ranks.world.size > 1:
                raise  # the other ranks know nothing of it
            notes.append(f"{self._name} are NaN, for want of memory: {error}")
        except Interruption:
            self._space.sums(0.0)  # so that the team hears of it
            is_signal = self._space.alerts(alerts.STOP)
            self.stop = Status.INTERRUPTED if is_signal else Status.TIME_LIMIT
            notes.append(
                f"x is an answer, but the solve was stopped before it had all {self._name}"
            )
        return notes

    def _find(self, minima: Array, precondition: str) -> Iterator[str]:
        findings, facts, wanted = self._findings, self._findings.facts, self._goal.covariance
        solves = facts.shape[1] if self.errors is not None else len(wanted or ())
        work = max(_A_SOLVE * solves * facts.one_pass, spare_work(facts.shape[1], precondition))
        rank: float = facts.shape[1]
        if self.errors is not None:
            factor = self._rungs.factor(max(work, _ANYHOW), is_accurate=True)
            roots, rank, notes, is_cut_short = standard_errors.find(
                findings, factor, self._sides.lanes, self._report
            )
            yield from notes
            deviations = minima / math.sqrt(self._freedom(rank))
            self.errors[...] = np.outer(roots, deviations).reshape(self.errors.shape)
            if is_cut_short:
                raise Interruption
        if self.covariance is not None and wanted is not None:
            found, rank = self._inverse(work, list(wanted))
            variances = minima**2 / self._freedom(rank)
            self.covariance[...] = np.multiply.outer(found, variances).reshape(
                self.covariance.shape
            )
            yield from _notes_on_the_covariance(found, rank < facts.shape[1])
        if math.isnan(self._freedom(rank)):
            yield f"{self._name} are NaN: no more rows than the rank, so nothing shows the noise"

    def _freedom(self, rank: float) -> float:
        damping = self._space.unknowns if self._findings.damp else 0
        freedom = self._sides.observations + damping - rank
        return freedom if freedom > 0 else math.nan

    def _inverse(self, work: float, wanted: Sequence[int]) -> tuple[Array, float]:
        """And the rank."""
        findings = self._findings
        # The multilevel cycle leaves out a free part even if damping holds it.
        found: Preconditioner | None = (self._rungs.factor if findings.damp else self._rungs.reach)(
            work
        )
        if found is None:
            found = UnitColumns(findings.unit_scales)
            if not findings.damp:
                if not findings.find_whole_null_space():
                    if self._space.alerts(alerts.ENDING):
                        raise Interruption
                    return np.full((len(wanted),) * 2, np.nan), findings.columns
                found = found.clear_of(findings.spectrum.null_space(findings.ranks.route))
        rank = found.knowledge.rank if found.knowledge else findings.columns - found.nullity
        return covariance.inverse_among(findings, found, wanted), rank


def _notes_on_the_covariance(inverse: Array, is_singular: bool) -> Iterator[str]:
    if np.isnan(inverse).all():
        yield "covariances are NaN: the data do not determine them, or too barely for a solve"
    elif is_singular:
        yield (
            "the data do not determine all of x, so the covariance is that of the shortest x. It "
            "holds for what they do determine, such as the differences in a free network"
        )
