"""A system laid out on its ranks, ready for one solve after another.

The library and the command both come through here.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from time import perf_counter
from typing import Any, TypeVar

import numpy as np

from dkz_mpi.comm.world import World
from dkz_mpi.errors import InputError
from dkz_mpi.inputs.warn import warn
from dkz_mpi.kernels import select
from dkz_mpi.network import locality
from dkz_mpi.network.along_tree import TreeNetwork
from dkz_mpi.network.neighbours import NeighbourNetwork
from dkz_mpi.network.route import Network
from dkz_mpi.options import Goal, Setup
from dkz_mpi.relaxation import rows as row_choices
from dkz_mpi.relaxation.controller import Controller
from dkz_mpi.relaxation.parameters import Parameters
from dkz_mpi.relaxation.rows import SMALL
from dkz_mpi.result import Result, Seconds, Traffic
from dkz_mpi.solver.auto.rungs import Rungs
from dkz_mpi.solver.findings.findings import Facts, Findings
from dkz_mpi.solver.findings.ranks import Ranks
from dkz_mpi.solver.findings.scales import Scales
from dkz_mpi.solver.layers.choosing import Choice, Choosing, Posed
from dkz_mpi.solver.methods.driver import Watcher
from dkz_mpi.solver.posing.equations import Equations, Placement, with_identity
from dkz_mpi.solver.posing.right_sides import RightSides
from dkz_mpi.solver.posing.starting import Start
from dkz_mpi.solver.sides.solving import Context, Solving
from dkz_mpi.solver.verdict.standard_errors import Report
from dkz_mpi.system import Array
from dkz_mpi.tree import subnetworks
from dkz_mpi.tree.layout import Layout

T = TypeVar("T")

_SLOW_WITHOUT_KERNEL = 2000  # rows


class Engine:
    """Making one is collective."""

    def __init__(self, world: World, layout: Layout, equations: Equations, setup: Setup) -> None:
        began = perf_counter()
        self.world, self._setup = world, setup
        self.shape = sum(layout.counts), equations.unknowns
        self._placement = placement = Placement(world, layout, equations, setup)
        self._check_fits()
        layout = placement.layout
        with world.together():
            assert setup.omega is None or isinstance(setup.omega, float | tuple)
            strong = self._parameters(setup.omega or 1.0).strong_nodes()
            found = subnetworks.find(layout.tree, layout.counts, cover=set(strong))
            forest = placement.forest({top for subnetwork in found for top in subnetwork.tops})
        kind = TreeNetwork if placement.is_along_tree else NeighbourNetwork
        self.network: Network = kind(layout, forest, equations.unknowns)
        self.coordinator, self.ownership = self.network.coordinator, self.network.ownership
        self._ranks = Ranks(self.network)
        self._forest, self._has_identity = forest, False
        self._facts, self._kernel = self._survey()
        self._findings: Findings | None = None
        self._damp: float | None = None
        sweeps = setup.method != "lsq" and placement.is_stored and not placement.has_penalty
        choice = row_choices.choose(self.network, self._facts.entries, setup, sweeps)
        with world.together():
            mode = setup.leaf_omega if isinstance(setup.leaf_omega, str) else None
            self._relaxation = Controller(self._parameters(choice.omega), found, mode, choice)
            if setup.method == "cg" and (strong := self._relaxation.parameters.strong_nodes()):
                raise InputError(
                    f"cg needs omega below 2, but with the scale it is "
                    f"{self._relaxation.parameters.scaled_rows()[strong[0]]:.4g} on node "
                    f"{strong[0]}, "
                    "so its operator is not positive definite; only leaf_omega and leaves with one "
                    "equation may go higher"
                )
            if (
                "numpy" in self._kernel
                and self.shape[0] >= _SLOW_WITHOUT_KERNEL
                and world.rank == self.coordinator
            ):
                warn(
                    "the compiled kernel is not in use, so this will be far "
                    "slower; install the package again, with a C compiler at hand"
                )
        self._notes = (
            locality.advice(self.network, self._facts.entries) if placement.is_stored else []
        )
        self._setup_seconds = perf_counter() - began

    def _check_fits(self) -> None:
        setup, is_stored = self._setup, self._placement.is_stored
        if not is_stored and setup.method in ("kaczmarz", "cg"):
            raise InputError(
                f"method {setup.method} needs the rows of A, and an operator has none; use auto "
                "or lsq"
            )
        if not is_stored and setup.precondition in ("factor", "multilevel"):
            raise InputError(
                f"precondition {setup.precondition} needs the rows of A, and an operator has none"
            )

    def _parameters(self, omega: float | tuple[float, ...]) -> Parameters:
        leaf_omega = self._setup.leaf_omega
        given = None if isinstance(leaf_omega, str) else leaf_omega
        return Parameters(self._placement.layout, omega, given, self._setup.scale)

    def _survey(self) -> tuple[Facts, str]:
        """And the names of the ranks' kernels."""
        blocks, placement = self.network.forest.blocks.values(), self._placement
        mine = (
            sum(block.entries for block in blocks),
            sum(block.pairs() for block in self._ranks.blocks if self.shape[1] <= SMALL),
            max((block.precision for block in blocks), default=0.0),
            any(block.is_complex for block in blocks),
            select.NAME,
        )
        entries, pairs, precisions, complexes, kernels = zip(
            *self.world.allgather(mine), strict=True
        )
        penalty_rows = placement.penalty_rows + self._has_identity * self.shape[1]
        facts = Facts(
            (placement.equations + penalty_rows, self.shape[1]),
            sum(entries),
            sum(pairs),
            self.world.size,
            len(set(self.world.hosts)),
            max(precisions),
            any(complexes),
            placement.is_stored,
            placement.has_penalty or self._has_identity,
        )
        return facts, "+".join(sorted(set(kernels)))

    def _pose(self, has_identity: bool) -> None:
        """With the identity as a penalty, for l1, or without. Collective."""
        if has_identity == self._has_identity:
            return
        network, first = self.network, self._placement.equations
        with self.world.together():
            network.forest = self._forest
            if has_identity:
                owned = self.ownership.owned
                network.forest = with_identity(self._forest, owned, first, self.shape[1])
        self._ranks, self._has_identity, self._findings = Ranks(network), has_identity, None
        self._facts = self._survey()[0]

    def _prepare(self, damp: float) -> Findings:
        """The findings for this damping. Collective."""
        has_penalty, old = self._facts.has_penalty, self._findings
        if old and damp == self._damp:
            return old
        for block in self.network.forest.blocks.values():
            if block.is_penalty:
                block.weigh(np.full(block.rows, damp))
        scales = old.scales if old and not has_penalty else Scales(self._ranks)
        self._findings = Findings(self._ranks, self._facts, scales, 0.0 if has_penalty else damp)
        self._damp = damp
        return self._findings

    def solve(
        self,
        rhs: Sequence[Array],
        goal: Goal,
        start: Start,
        watchers: Sequence[Watcher] = (),
        report: Report | None = None,
    ) -> Result:
        """Solve for the checked arrays ``rhs``, one for each of this rank's ranges. Collective.

        The result's x, standard errors and outliers are this rank's parts.
        """
        began, world, setup = perf_counter(), self.world, self._setup
        world.messages, world.bytes, world.waited = 0, 0, 0.0
        self._pose(bool(goal.l1) and not self._placement.has_penalty)
        sides = RightSides(self._ranks, self._placement, rhs, start, setup.real)
        is_complex = self._facts.is_complex or sides.is_complex
        replace(goal, bounds=start.bounds).check_fits(
            setup.method, self._placement.has_penalty, is_complex, (self.shape[1], sides.count)
        )
        if not np.isfinite(sides.norms).all():
            raise InputError("the norm of b is beyond the range of double precision")
        dtype, choice = np.dtype(np.complex128 if is_complex else np.float64), None
        if goal.chosen:
            choice, x = self._choose(goal, start, sides, dtype)
            start = start if start.x is not None else start._replace(x=x)
            left = goal.time_limit and max(goal.time_limit - (perf_counter() - began), 1e-9)
            goal = replace(goal.with_weight(choice.weight), time_limit=left)
        context = Context(setup, goal, self._open(goal.weight_of("damp")), self._relaxation)
        with world.together():
            self._ranks.attach(self.network.open(dtype))
            solving = Solving(context, sides, start, watchers, report)
        with closing(solving.course):
            result = self._conduct(solving.run)
        if result is not None:
            seconds = Seconds(0.0, self._setup_seconds, perf_counter() - began)
            result = replace(
                result, kernel=self._kernel, seconds=seconds, notes=(*self._notes, *result.notes)
            )
            result = choice.recorded_in(result) if choice else result
        return self._share(result, solving)

    def _open(self, damp: float) -> Findings:
        """`_prepare`, with what needs all ranks, where the team may be only one."""
        findings = self._prepare(damp)
        _ = findings.scales.sizes, findings.kept(Rungs)
        return findings

    def _choose(
        self, goal: Goal, start: Start, sides: RightSides, dtype: np.dtype[Any]
    ) -> tuple[Choice, Array | None]:
        """The weight that is to be chosen, and this rank's part of an x near its solution."""
        posed = Posed(self._setup, goal, start, self._relaxation, sides)
        findings = self._open(0.0)
        self._ranks.attach(self.network.open(dtype))
        with closing(Choosing(posed, findings, self._open)) as choosing:
            choice = self.world.broadcast(self._conduct(choosing.run), self.coordinator)
        return choice, choosing.x

    def _conduct(self, job: Callable[[], T]) -> T | None:
        with np.errstate(all="ignore"):
            answer = self._ranks.route.conduct(job)
        for block in self._ranks.blocks:
            block.narrowed = None
        if not self._facts.is_stored:
            self._raise_failure()
        return answer

    def _raise_failure(self) -> None:
        """If an operator failed on any rank, raise that on all. Collective."""
        blocks = self.network.forest.blocks.values()
        failure = next((block.failure for block in blocks if block.failure), None)
        if self.world.any(failure is not None):
            self._findings = None
            for block in blocks:
                block.failure = None
            self.world.agree(failure)

    def _share(self, result: Result | None, solving: Solving) -> Result:
        """Give every rank the coordinator's result, with its own parts and the traffic of all."""
        world = self.world
        mine = world.messages, world.bytes, world.waited
        messages, sizes, waits = zip(*world.allgather(mine), strict=True)
        traffic = Traffic(sum(messages), sum(sizes), waits)
        shared = world.broadcast(result, self.coordinator)
        errors, outliers = solving.uncertainty.errors, None
        if shared.loss_scale is not None and solving.course.kinks:
            outliers = self._placement.own_numbers(solving.course.kinks.outliers)
        return replace(
            shared, x=solving.x, standard_errors=errors, outliers=outliers, traffic=traffic
        )
