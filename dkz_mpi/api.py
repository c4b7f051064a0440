"""`solve` and `Solver`: check what the caller gave, see that the ranks agree, and hand it on."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar

from dkz_mpi.comm import launch
from dkz_mpi.comm.call import in_step
from dkz_mpi.comm.interrupts import Hold
from dkz_mpi.comm.world import World
from dkz_mpi.errors import InputError
from dkz_mpi.inputs import callers, choices, labels
from dkz_mpi.inputs.agreement import check_same, common_width, digest, digests
from dkz_mpi.inputs.arrays import (
    as_columns,
    as_rows,
    as_weights,
    is_operator,
    is_pair,
)
from dkz_mpi.inputs.declare import check_names, pick, spelled_out
from dkz_mpi.inputs.labels import CommonColumns, Heading, NameMatcher, Names
from dkz_mpi.inputs.penalty import Penalty, check_distinct
from dkz_mpi.kernels.columns import as_array
from dkz_mpi.options import Goal, Options, Setup, TreeLike
from dkz_mpi.result import Result
from dkz_mpi.solver.engine import Engine
from dkz_mpi.solver.posing.equations import Equations
from dkz_mpi.solver.posing.starting import Wishes, read_start
from dkz_mpi.solver.state import callbacks
from dkz_mpi.system import Array
from dkz_mpi.tree import shapes
from dkz_mpi.tree.layout import consecutive, plan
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
    return Setup(**{**options, "tree": as_tree(options.get("tree", "auto"))})


def _world_of(options: Mapping[str, Any], hold: Hold) -> World:
    """Collective."""
    comm, timeout = options.get("comm"), options.get("timeout")
    if comm is not None:
        launch.check_communicator(comm)
    try:
        timeout = Setup(timeout=timeout).timeout
    except InputError:  # the ranks can be told only once they have met
        timeout = None
    return World(comm, timeout=timeout, hold=hold)


class _Given(NamedTuple):
    """What this rank has passed to `Solver`, checked on its own."""

    matrix: Any
    setup: Setup
    weights: Array | None
    penalty: Penalty
    names: Names | None
    """Of the columns of A."""
    indexes: dict[str, Any]
    """Of the rows of A and of the weights, for b to be compared with."""

    @classmethod
    def of(cls, A: Any, options: Mapping[str, Any]) -> _Given:
        given = options.get("row_weights")
        matrix, setup = as_rows(A, weights=given), read_setup(options)
        rows = matrix.shape[0]
        weights = None if given is None else as_weights(given, rows)
        indexes = {
            "A": labels.index_of(A),
            "row_weights": labels.index_of(given, labels.vector_axis(given, rows)),
        }
        labels.check_same_rows(indexes)
        return cls(
            matrix, setup, weights, Penalty.of(setup.penalty), labels.names_of(A, 1), indexes
        )

    @property
    def has_more(self) -> bool:
        """Whether something must still be checked against the number of unknowns."""
        return self.setup.penalty is not None or not isinstance(self.setup.precondition, str)


class Solver:
    """A matrix set up once, to solve for right-hand sides that come one after another.

    With ``comm``, making one and each solve are collective. ``A`` is read in place where its layout
    allows, so do not change it while the solver is in use.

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

        def call(hold: Hold) -> None:
            check_names("Solver", Setup, options)
            world = _world_of(options, hold)
            in_step(world, hold, partial(self._set_up, world, A, options))

        Hold().run(call)

    def _set_up(self, world: World, A: Any, options: Mapping[str, Any]) -> None:
        self._world = world
        read: list[_Given] = []

        def check() -> tuple[Any, ...]:
            read.append(mine := _Given.of(A, options))
            shape, heading = mine.matrix.shape, Heading.of(mine.names, mine.matrix.shape[0])
            flags = is_operator(mine.matrix), mine.weights is not None, mine.has_more
            return shape, digests(mine.setup), heading, *flags

        sizes, given, headings, operators, weighted, more = zip(*world.gathered(check), strict=True)
        matrix, setup, self._weights, _, names, self._indexes = read[0]
        self._rows = matrix.shape[0]
        check_same(given)
        counts, unknowns = [rows for rows, _ in sizes], common_width(sizes)
        if any(weighted) and (
            bare := [r for r, rows in enumerate(counts) if rows and not weighted[r]]
        ):
            raise InputError(
                f"rank {bare[0]} passed no row_weights, but rank {weighted.index(True)} did"
            )
        if any(operators) and (
            setup.tree not in ("auto", "parallel") or setup.nodes not in (None, world.size)
        ):
            raise InputError(
                "an operator cannot be cut into the nodes of a tree; leave out tree and nodes"
            )
        self._columns = columns = CommonColumns.agree("A", names, headings, world.broadcast)
        if columns.reordered:
            with world.together():
                if world.rank in columns.reordered:
                    matrix = columns.arrange("A", matrix, names)
        # A rank without rows may have named any number of columns.
        names = columns.names if len(columns.names or ()) == unknowns else None
        self._names = None if names is None or labels.is_numbering(names) else names
        self._matcher, penalty_rows = NameMatcher(names, "A"), None
        if any(more):
            penalty_rows = self._arrange_operands(read[0], options.get("precondition"), unknowns)
        held = [[rows] for rows in consecutive(counts)]
        layout = plan(
            "parallel" if any(operators) else setup.shape,
            setup.nodes,
            sum(counts),
            world.hosts,
            held,
        )
        own = slice(bool(self._rows))
        all_weights = None if self._weights is None else [self._weights]
        equations = Equations([matrix][own], unknowns, all_weights, penalty_rows)
        self._new_engine = partial(Engine, world, layout, equations, setup)
        self._engine, self._is_torn = self._new_engine(), False
        self._has_operators = any(operators)

    def _arrange_operands(self, mine: _Given, precondition: Any, unknowns: int) -> Any:
        """Check the penalty and a given preconditioner against the columns of A. Collective.

        Returns this rank's rows of the penalty.
        """
        world, setup, matcher, penalty = self._world, mine.setup, self._matcher, mine.penalty

        def check() -> tuple[dict[str, int], float, bool]:
            nonlocal penalty
            penalty = penalty.arranged(matcher, unknowns)
            if not isinstance(setup.precondition, str):
                M = matcher.arrange("precondition", precondition, 0)
                M = matcher.arrange("precondition", M, 1)
                if M is not precondition:
                    setup.precondition = choices.preconditioner(M, "precondition")
                setup.precondition.check(unknowns)
            shared = {} if penalty.whole is None else {"penalty": digest(penalty.whole)}
            if penalty.labels and self._names is None:
                shared["the labels of penalty"] = digest(penalty.labels)
            return shared, penalty.fingerprint() if world.size > 1 else 0.0, not penalty.labels

        shared, fingerprints, is_bare = zip(*world.gathered(check), strict=True)
        check_same(shared)
        check_distinct(fingerprints)
        givers = [rank for rank, passed in enumerate(shared) if "penalty" in passed]
        if all(is_bare[rank] for rank in givers):
            self._columns.check_unlabelled("penalty", givers)
        for rank, fingerprint in enumerate(fingerprints):
            if fingerprint and is_bare[rank]:
                self._columns.check_unlabelled("penalty", [rank])
        return penalty.share(givers, world.rank, unknowns)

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

        def call(hold: Hold) -> Result:
            check_names("solve", Goal, options)
            with self._world.turn():
                try:
                    return in_step(self._world, hold, partial(self._solve, b, options))
                except BaseException:
                    self._is_torn |= hold.has_cut or self._has_operators
                    raise

        return Hold().run(call)

    def _read_goal(
        self, b: Any, options: Mapping[str, Any]
    ) -> tuple[Goal, Array, Sequence[Wishes], Sequence[bool]]:
        """The goal and b, with whatever is labelled put in order. Collective.

        Also each rank's wishes, and whether it has a callback.
        """
        world, ownership = self._world, self._engine.ownership
        read: list[tuple[Goal, Array, Names | None]] = []

        def check() -> tuple[Any, ...]:
            goal = Goal(**options)
            rhs = as_columns(b, "b", self._rows, "rows", self._weights)
            index = labels.index_of(b, labels.vector_axis(b, self._rows))
            labels.check_same_rows({**self._indexes, "b": index})
            sides = labels.names_of(b, 1) if rhs.ndim > 1 else None
            is_bare = None if goal.x0 is None else labels.index_of(goal.x0) is None
            has_sides = len(labels.names_of(goal.x0, 1) or ()) > 1
            self._arrange_start(goal)
            read.append((goal, rhs, sides))
            wishes, heading = Wishes.of(ownership, goal), Heading.of(sides, self._rows)
            return wishes, goal.callback is not None, heading, is_bare, has_sides

        wishes, calls, headings, is_bare, has_sides = zip(*world.gathered(check), strict=True)
        goal, rhs, sides = read[0]
        if False not in is_bare and not any(each.splits_x0 for each in wishes):
            self._columns.check_unlabelled("x0", [k for k, bare in enumerate(is_bare) if bare])
        columns = CommonColumns.agree("b", sides, headings, world.broadcast)
        if columns.reordered or any(has_sides):
            with world.together():
                if world.rank in columns.reordered:
                    rhs = columns.arrange("b", rhs, sides)
                if has_sides[world.rank]:
                    goal.x0 = NameMatcher(columns.names, "b").arrange("x0", goal.x0, 1)
        return goal, rhs, wishes, calls

    def _arrange_start(self, goal: Goal) -> None:
        """Put the goal's x0 and bounds, where they are labelled, in the order of A's columns."""
        matcher, unknowns = self._matcher.copy(), self._engine.ownership.unknowns
        part = None if goal.gather else self.indices

        def arranged(what: str, given: Any) -> Any:
            return matcher.arrange(what, given, labels.vector_axis(given, unknowns), part)

        goal.x0 = arranged("x0", goal.x0)
        if is_pair(goal.bounds):
            sides = map(arranged, ("the lower bound", "the upper bound"), goal.bounds)
            goal.bounds = list(sides) if isinstance(goal.bounds, list) else tuple(sides)

    def _solve(self, b: Any, options: Mapping[str, Any]) -> Result:
        if self._is_torn:  # it may hold half a factor, or what came of an operator that failed
            self._world.in_flight.clear()
            self._engine, self._is_torn = self._new_engine(), False
        engine = self._engine
        goal, rhs, wishes, calls = self._read_goal(b, options)
        start = read_start(engine.ownership, goal, wishes)
        if goal.callback is not None:
            goal = replace(goal, callback=partial(callers.call, goal.callback))
        watchers = [callbacks.watcher(goal, calls)] if any(calls) else []
        result = engine.solve([rhs] if self._rows else [], goal, start, watchers)
        result = replace(result, names=self._names) if self._names else result
        if not goal.gather:
            return replace(result, indices=self.indices)
        whole, errors = engine.ownership.whole, result.standard_errors
        return replace(
            result, x=whole(result.x), standard_errors=errors if errors is None else whole(errors)
        )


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
            matrix, or anything that SciPy's ``aslinearoperator`` takes. It is never modified.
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

    def call(hold: Hold) -> Result:
        check_names("solve", Options, options)
        world = _world_of(options, hold)
        with world.turn():
            return in_step(world, hold, partial(on, world))

    return Hold().run(call)
