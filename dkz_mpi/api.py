"""`solve` and `Solver`: check what the caller gave, see that the ranks agree, and hand it on."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Concatenate, ParamSpec, TypeVar

from dkz_mpi.auto import candidates
from dkz_mpi.comm import launch
from dkz_mpi.comm.call import collective_call
from dkz_mpi.comm.interrupts import SignalGuard
from dkz_mpi.comm.world import World
from dkz_mpi.errors import InputError
from dkz_mpi.inputs import callers
from dkz_mpi.inputs.declare import check_names, pick, spelled_out
from dkz_mpi.inputs.values import one_of
from dkz_mpi.monitor import callbacks
from dkz_mpi.options import Goal, Options, Setup, TreeLike
from dkz_mpi.posing.caller import CallerSystem
from dkz_mpi.posing.starting import read_start
from dkz_mpi.result import Result, with_vectors
from dkz_mpi.rows.columns import as_array
from dkz_mpi.solver.engine import Engine
from dkz_mpi.system import Array
from dkz_mpi.tree import shapes
from dkz_mpi.tree.tree import Tree

P = ParamSpec("P")
R = TypeVar("R")


def _taking(
    kind: Callable[P, object],
) -> Callable[[Callable[..., R]], Callable[Concatenate[Any, Any, P], R]]:
    """For a function of two arguments and then the options of ``kind``."""
    return lambda function: spelled_out(function, kind)  # type: ignore[arg-type]


def as_tree(given: TreeLike) -> str | Tree:
    """A shape's name as it is, or the tree of a file, a mapping or a list of parents."""
    if isinstance(given, Tree) or (isinstance(given, str) and shapes.is_shape(given)):
        return given
    if isinstance(given, str | os.PathLike):
        from dkz_mpi.io.readers.tree_file import read_tree

        if not os.path.exists(given):
            raise InputError(
                f"unknown tree {os.fspath(given)!r}: no such file; the shapes are {shapes.NAMES}"
            )
        return read_tree(os.fspath(given))
    return Tree.from_mapping(given if isinstance(given, Mapping) else {"parents": given})


def read_setup(options: Mapping[str, Any]) -> Setup:
    """The checked options, with the tree read."""
    if isinstance(name := options.get("precondition"), str):
        one_of(("auto", "none", "columns", *candidates.names()), name, "precondition")
    return Setup(**{**options, "tree": as_tree(options.get("tree", "auto"))})


def _world_of(options: Mapping[str, Any], guard: SignalGuard) -> World:
    """Collective."""
    comm, timeout = options.get("comm"), options.get("timeout")
    if comm is not None:
        launch.check_communicator(comm)
    try:
        timeout = Setup(timeout=timeout).timeout
    except InputError:  # the ranks can be told only once they have met
        timeout = None
    return World(comm, timeout=timeout, guard=guard)


class Solver:
    """A matrix set up once, to solve for right-hand sides that come one after another.

    With ``comm``, making one and each call are collective. ``A`` is read in place where its layout
    allows, so after a change to it call `update`.

    >>> solver = Solver([[2, 0], [0, 4]])
    >>> solver.solve([2, 4]).x, solver.solve([4, 2]).x
    (array([1., 1.]), array([2. , 0.5]))
    """

    @_taking(Setup)
    def __init__(self, A: Any, **options: Any) -> None:
        """Check and lay out the rows.

        Args:
            A: As for `dkz_mpi.solve`.
            OPTIONS
        """

        def call(guard: SignalGuard) -> None:
            check_names("Solver", Setup, options)
            world = _world_of(options, guard)
            collective_call(world, guard, partial(self._set_up, world, A, options))
            self._pattern = self._system.pattern()

        SignalGuard().run(call)

    def _set_up(self, world: World, A: Any, options: Mapping[str, Any]) -> None:
        self._world, self._system = world, CallerSystem(world, A, options, read_setup)
        self._engine, self._is_torn = self._engine_for(self._system), False

    def _engine_for(self, system: CallerSystem, earlier: Engine | None = None) -> Engine:
        return Engine(self._world, system.layout, system.equations, system.setup, earlier)

    def update(self, A: Any = None, row_weights: Any = None) -> None:
        """Take new values or weights, as in a step of Gauss-Newton or of reweighting. Collective.

        If all entries are where they were, the layout, the halos, the ordering of a factor and the
        aggregates of the multilevel cycle are kept. Other rows cost a new set-up, and may change
        the `indices`.

        >>> solver = Solver([[1], [1]])
        >>> solver.update(row_weights=[3, 1])
        >>> solver.solve([0, 4]).x.round(6)
        array([1.])

        Args:
            A: This rank's new rows, for the same unknowns. With None, its rows stay.
            row_weights: Their new weights. With None, any that it has stay.

        Raises:
            InputError: On every rank, if any rank's input cannot be used. The solver is then as it
                was.
        """

        def call(guard: SignalGuard) -> None:
            with self._world.exclusive():
                collective_call(self._world, guard, partial(self._update, A, row_weights))

        SignalGuard().run(call)

    def _update(self, A: Any, row_weights: Any) -> None:
        system = self._system.updated(A, row_weights)
        pattern = self._pattern if A is None else system.pattern()
        is_new = self._world.any(pattern != self._pattern or self._is_torn)
        engine = self._engine_for(system, None if is_new else self._engine)
        engine.cache_for(0.0)  # which refuses a norm that overflows
        earlier, self._engine = self._engine, engine
        self._system, self._pattern, self._is_torn = system, pattern, False
        earlier.close()

    @property
    def indices(self) -> Array:
        """The numbers of the unknowns that this rank owns, ascending.

        With ``gather=False``, these are the unknowns in this rank's x.
        """
        return as_array(self._engine.ownership.owned).copy()

    @_taking(Goal)
    def solve(self, b: Any, **options: Any) -> Result:
        """Solve for this rank's entries of ``b``. Collective.

        Args:
            b: As for `dkz_mpi.solve`.
            OPTIONS
        """

        def call(guard: SignalGuard) -> Result:
            check_names("solve", Goal, options)
            with self._world.exclusive():
                try:
                    return collective_call(self._world, guard, partial(self._solve, b, options))
                except BaseException:
                    self._is_torn |= guard.has_cancelled or self._system.has_operators
                    raise

        return SignalGuard().run(call)

    def _solve(self, b: Any, options: Mapping[str, Any]) -> Result:
        if self._is_torn:  # it may hold half a factor, or what came of an operator that failed
            self._world.in_flight.clear()
            self._engine, self._is_torn = self._engine_for(self._system), False
        engine, system = self._engine, self._system
        goal, rhs, summaries = system.read_goal(engine.ownership, b, options)
        start = read_start(engine.ownership, goal, summaries)
        if any("clusters" in summary.given for summary in summaries):
            goal = replace(goal, clusters=system.number_clusters(goal.clusters))
        calls = [summary.has_callback for summary in summaries]
        if goal.callback is not None:
            goal = replace(goal, callback=partial(callers.call, goal.callback))
        watchers = [callbacks.watcher(goal, calls)] if any(calls) else []
        result = engine.solve([rhs] if system.rows else [], goal, start, watchers)
        result = replace(result, names=system.names) if system.names else result
        if not goal.gather:
            return replace(result, indices=self.indices)
        return with_vectors(result, engine.ownership.whole)


@_taking(Options)
def solve(A: Any, b: Any, **options: Any) -> Result:
    """Solve ``A x = b``, in the least-squares sense if it has no solution.

    >>> result = solve([[1, 0], [1, 1]], [1, 3])
    >>> print(result.status, result.x.round(6))
    converged [1. 2.]

    Without ``comm`` this runs in one process and loads no MPI. With it, the call is collective:
    each rank passes its own rows (perhaps none) and the same options, and each gets the result.

    A solve that finds no answer does not raise, so look at the ``status`` of its `Result`.

    Args:
        A: This rank's rows, real or complex. A dense array, a data frame, a SciPy sparse
            matrix, or anything that SciPy's ``aslinearoperator`` takes; or a list of matrices and
            operators, which stand one below the other. It is never modified.
        b: One entry for each row of A, or a column of them for each right-hand side.
        OPTIONS

    Raises:
        InputError: On every rank, if any rank's input cannot be used.
        RankError: If another rank failed, was interrupted or timed out.
    """

    def on(world: World) -> Result:
        solver = Solver.__new__(Solver)  # both steps are one call, with no gap for a signal
        solver._set_up(world, A, pick(Setup, options))
        return solver._solve(b, pick(Goal, options))

    def call(guard: SignalGuard) -> Result:
        check_names("solve", Options, options)
        world = _world_of(options, guard)
        with world.exclusive():
            return collective_call(world, guard, partial(on, world))

    return SignalGuard().run(call)
