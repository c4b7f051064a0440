"""A system laid out on its ranks, ready for one solve after another.

The library and the command both come through here. Work is kept in three tiers:

- what depends on the pattern of A: owners, halos, the ordering for a factor, and aggregates;
- what depends on its values and weights: norms, the relaxation, and preconditioners;
- what depends on b, which lasts for one solve.

An engine for new values takes the first tier over from the one before it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from time import perf_counter
from typing import Any, TypeVar

import numpy as np

from dkz_mpi.accuracy.inverse import Report
from dkz_mpi.auto.candidates import Candidates, names
from dkz_mpi.comm.world import World
from dkz_mpi.errors import InputError
from dkz_mpi.matrix.cache import MatrixCache, Traits
from dkz_mpi.matrix.norms import Norms
from dkz_mpi.monitor.monitor import Watcher
from dkz_mpi.options import Goal, Setup
from dkz_mpi.parallel.along_tree import TreeNetwork, TreeRoute
from dkz_mpi.parallel.forest import Forest
from dkz_mpi.parallel.neighbours import NeighbourNetwork
from dkz_mpi.parallel.ranks import Ranks
from dkz_mpi.parallel.route import Network
from dkz_mpi.parallel.trace import Trace
from dkz_mpi.posing.combinations import check_combination
from dkz_mpi.posing.equations import Equations, Placement, with_identity
from dkz_mpi.posing.right_sides import RightSides
from dkz_mpi.posing.starting import Start
from dkz_mpi.regularise.choosing import ChosenWeight, WeightChooser
from dkz_mpi.relaxation import row_order
from dkz_mpi.relaxation.controller import Controller
from dkz_mpi.relaxation.parameters import Parameters
from dkz_mpi.result import Result, Seconds, Traffic
from dkz_mpi.rows import select
from dkz_mpi.solver.solving import Context, Solving
from dkz_mpi.system import Array
from dkz_mpi.tree import subnetworks
from dkz_mpi.tree.layout import Layout

T = TypeVar("T")


class Engine:
    """Making one is collective. The rows of an ``earlier`` one must have had the same pattern.

    A ``trace`` records the messages of its one solve.
    """

    def __init__(
        self,
        world: World,
        layout: Layout,
        equations: Equations,
        setup: Setup,
        earlier: Engine | None = None,
        trace: Trace | None = None,
    ) -> None:
        began = perf_counter()
        self.world, self._setup, self._trace = world, setup, trace
        self.shape = sum(layout.counts), equations.unknowns
        self._placement = placement = Placement(world, layout, equations, setup, bool(trace))
        self._check_fits()
        with world.together():
            assert setup.omega is None or isinstance(setup.omega, float | tuple)
            strong = self._parameters(setup.omega or 1.0).strong_nodes()
            found = subnetworks.find(
                placement.layout.tree, placement.layout.counts, cover=set(strong)
            )
            forest = placement.forest({top for subnetwork in found for top in subnetwork.tops})

        self._forest: Forest = forest
        self.network: Network
        self._patterns: dict[bool, dict[type, Any]]
        self._patterns = earlier._patterns if earlier else {False: {}, True: {}}
        """What `Ranks` keeps for the pattern: without the identity as a penalty, and with it."""
        if earlier:
            with world.together():
                self.network = earlier.network.with_values(forest, earlier._forest.columns)
        elif placement.is_along_tree:
            self.network = TreeNetwork(
                placement.layout, forest, self.shape[1], placement.is_observed
            )
        else:
            self.network = NeighbourNetwork(placement.layout, forest, self.shape[1])
        self.coordinator, self.ownership = self.network.coordinator, self.network.ownership
        self._ranks = Ranks(self.network, self._patterns[False])
        self._has_identity = False
        self._traits, self._kernel = self._survey()
        self._cache: MatrixCache | None = None
        self._damp: float | None = None
        self.choice: ChosenWeight | None = None
        """That of the present solve, or of the last, as soon as it is made."""
        self._relaxation = self._relax(found)
        self._setup_seconds = perf_counter() - began

    def _check_fits(self) -> None:
        setup, is_stored = self._setup, self._placement.is_stored
        if not is_stored and setup.method == "cg":
            raise InputError("method cg needs the rows of A, and an operator has none; use auto")
        if not is_stored and setup.leaf_omega == "tune":
            raise InputError("leaf_omega tune needs the rows of A; for an operator, use adaptive")
        if not is_stored and setup.precondition in names():
            raise InputError(
                f"precondition {setup.precondition} needs the rows of A, and an operator has none"
            )

    def _parameters(self, omega: float | tuple[float, ...]) -> Parameters:
        leaf_omega = self._setup.leaf_omega
        given = None if isinstance(leaf_omega, str) else leaf_omega
        return Parameters(self._placement.layout, omega, given, self._setup.scale)

    def _relax(self, found: list[subnetworks.Subnetwork]) -> Controller:
        """Choose the relaxation and the order of the rows. Collective."""
        setup, placement = self._setup, self._placement
        sweeps = setup.method != "lsq" and not placement.has_penalty
        if placement.is_stored:
            choice = row_order.choose(self.network, self._traits.entries, setup, sweeps)
        else:
            choice = row_order.choose_for_operators(self.network, setup, sweeps)
        with self.world.together():
            mode = setup.leaf_omega if isinstance(setup.leaf_omega, str) else None
            parameters = self._parameters(choice.omega)
            relaxation = Controller(parameters, found, mode, choice, setup.node_update is None)
            if setup.method == "cg" and (strong := relaxation.parameters.strong_nodes()):
                raise InputError(
                    f"cg needs omega below 2, but with the scale it is "
                    f"{relaxation.parameters.scaled_rows()[strong[0]]:.4g} on node {strong[0]}, "
                    "so its operator is not positive definite; only leaf_omega and leaves with one "
                    "equation may go higher"
                )
        return relaxation

    def _survey(self) -> tuple[Traits, str]:
        """Count what the ranks hold. Returns the names of their kernels too. Collective."""
        blocks, placement = self.network.forest.blocks.values(), self._placement
        mine = (
            sum(block.entries for block in blocks),
            max((block.precision for block in blocks), default=0.0),
            any(block.is_complex for block in blocks),
            next(filter(None, (block.mismatch for block in blocks)), ""),
            select.NAME,
        )
        entries, precisions, complexes, mismatches, kernels = zip(
            *self.world.allgather(mine), strict=True
        )
        penalty_rows = self.shape[1] if self._has_identity else placement.penalty_rows
        traits = Traits(
            shape=(placement.equations + penalty_rows, self.shape[1]),
            entries=sum(entries),
            ranks=self.world.size,
            hosts=len(set(self.world.hosts)),
            precision=max(precisions),
            is_complex=any(complexes),
            is_stored=placement.is_stored,
            has_penalty=placement.has_penalty or self._has_identity,
            mismatch=next(filter(None, mismatches), ""),
        )
        return traits, "+".join(sorted(set(kernels)))

    def _pose(self, has_identity: bool) -> None:
        """Add the identity as the penalty, which l1 needs, or take it away. Collective."""
        if has_identity == self._has_identity:
            return
        network, first = self.network, self._placement.equations
        with self.world.together():
            network.forest = self._forest
            if has_identity:
                owned = self.ownership.owned
                network.forest = with_identity(self._forest, owned, first, self.shape[1])
        network.caches.clear()
        self._ranks = Ranks(network, self._patterns[has_identity])
        self._has_identity, self._cache = has_identity, None
        self._traits = self._survey()[0]

    def cache_for(self, damp: float) -> MatrixCache:
        """That for this damping, which is also the weight of any penalty. Collective."""
        has_penalty, old = self._traits.has_penalty, self._cache
        if old and damp == self._damp:
            return old
        for block in self.network.forest.blocks.values():
            if block.is_penalty:
                self.network.reweigh(block, np.full(block.rows, damp))
        # auto scales the columns, and the other methods only judge x by their lengths.
        is_plain = self._setup.method != "auto" and self._setup.precondition in ("auto", "none")
        is_thrifty = is_plain and not self._traits.is_stored
        norms = old.norms if old and not has_penalty else Norms(self._ranks, is_thrifty)
        self._cache = MatrixCache(self._ranks, self._traits, norms, 0.0 if has_penalty else damp)
        self._damp = damp
        self._cache.kept(Candidates)  # all ranks must make them, and the team may be only one
        return self._cache

    def close(self) -> None:
        """Free the preconditioners now. The collector of cycles would come to them much later."""
        if self._cache:
            self._cache.close()

    def solve(
        self,
        rhs: Sequence[Array],
        goal: Goal,
        start: Start,
        watchers: Sequence[Watcher] = (),
        report: Report | None = None,
        chosen_before: ChosenWeight | None = None,
    ) -> Result:
        """Solve for the checked arrays ``rhs``, one for each of this rank's ranges. Collective.

        The result's x, standard errors and outliers are this rank's parts. A weight that was
        ``chosen_before``, for the same rows, is not chosen again.
        """
        began, world, setup = perf_counter(), self.world, self._setup
        world.messages, world.bytes, world.waited = 0, 0, 0.0
        self._pose(bool(goal.l1) and not self._placement.has_penalty)
        sides = RightSides(self._ranks, self._placement, rhs, start, setup.real)
        is_complex = self._traits.is_complex or sides.is_complex
        check_combination(
            replace(goal, bounds=start.bounds),
            setup.method,
            self._placement.has_penalty,
            is_complex,
            (self.shape[1], sides.count),
        )
        if self._traits.mismatch and goal.check:
            raise InputError(f"{self._traits.mismatch}; to accept that, pass check=False")
        if setup.node_update and goal.damp:
            raise InputError("damp does not go with node_update: its rows would need projections")
        if not np.isfinite(sides.norms).all():
            raise InputError("the norm of b is beyond the range of double precision")
        dtype, self.choice = np.dtype(np.complex128 if is_complex else np.float64), None
        if goal.chosen:
            if chosen_before and chosen_before.asked == goal.choice_inputs:
                self.choice = chosen_before
            else:
                self.choice = self._choose(goal, start, sides, dtype)
            left = goal.time_limit and max(goal.time_limit - (perf_counter() - began), 1e-9)
            goal = replace(goal.with_weight(self.choice.weight), time_limit=left)
        context = Context(setup, goal, self.cache_for(goal.weight_of("damp")), self._relaxation)
        with world.together():
            self._ranks.attach(route := self.network.open(dtype))
            if isinstance(route, TreeRoute) and self._placement.is_observed:
                route.observe(setup.node_update, self._trace)
            solving = Solving(context, sides, start, watchers, report)
        with closing(solving.minimiser.terms):
            result = self._conduct(solving.run)
        if result is not None:
            seconds = Seconds(0.0, self._setup_seconds, perf_counter() - began)
            result = replace(result, kernel=self._kernel, seconds=seconds)
            result = self.choice.recorded_in(result) if self.choice else result
        return self._share(result, solving)

    def _choose(
        self, goal: Goal, start: Start, sides: RightSides, dtype: np.dtype[Any]
    ) -> ChosenWeight:
        self._ranks.attach(self.network.open(dtype))
        chooser = WeightChooser(self._setup, goal, start, self._relaxation, sides, self.cache_for)
        with closing(chooser.minimiser.terms):
            return self.world.broadcast(self._conduct(chooser.run), self.coordinator)

    def _conduct(self, job: Callable[[], T]) -> T | None:
        """Run a job on the team, while any other ranks serve it. Collective."""
        with np.errstate(all="ignore"):
            answer = self._ranks.route.conduct(job)
        for cache in self.network.caches.values():
            cache.subset = None
        if self._setup.node_update or not self._traits.is_stored:
            self._raise_failure()
        return answer

    def _raise_failure(self) -> None:
        """If the caller's own code failed on any rank, raise that on all. Collective."""
        blocks = self.network.forest.blocks.values()
        failure = next((block.failure for block in blocks if block.failure), None)
        if self.world.any(failure is not None):
            self._cache = None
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
        if shared.loss_scale is not None:
            outliers = self._placement.own_numbers(solving.minimiser.terms.outliers)
        if shared.undetermined is not None:
            shared = replace(shared, undetermined=solving.undetermined)
        return replace(
            shared, x=solving.x, standard_errors=errors, outliers=outliers, traffic=traffic
        )
