"""The system of a library call: what each rank has passed, checked, and agreed between them."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from typing import Any, NamedTuple

import numpy as np

from dkz_mpi.comm.world import World
from dkz_mpi.errors import InputError
from dkz_mpi.inputs import choices, labels
from dkz_mpi.inputs.agreement import check_same, common_width, digest, digests
from dkz_mpi.inputs.arrays import as_columns, as_rows, as_weights, is_operator, is_pair
from dkz_mpi.inputs.labels import CommonColumns, NameMatcher, Names
from dkz_mpi.inputs.penalty import GivenPenalty, check_distinct
from dkz_mpi.options import Goal, Setup
from dkz_mpi.parallel.ownership import Ownership
from dkz_mpi.posing.clusters import Clusters, number_clusters
from dkz_mpi.posing.equations import Equations
from dkz_mpi.posing.lists import is_list_of_blocks, stacked
from dkz_mpi.posing.starting import ESTIMATES, GoalSummary
from dkz_mpi.rows.columns import as_array
from dkz_mpi.system import Array
from dkz_mpi.tree.layout import Layout, consecutive, plan


class _RankSummary(NamedTuple):
    """What the other ranks learn of a rank's rows."""

    shape: tuple[int, int]
    is_operator: bool
    is_weighted: bool


class CallerSystem:
    """This rank's rows, and where all ranks' rows go. Making one is collective.

    ``read_setup`` checks this rank's ``options``.
    """

    def __init__(
        self,
        world: World,
        A: Any,
        options: Mapping[str, Any],
        read_setup: Callable[[Mapping[str, Any]], Setup],
    ) -> None:
        self._world, self._indexes = world, dict[str, Any]()
        """The latter has the labels of the rows of A and of the weights, for b to be compared."""
        self._matrix: Any = ()
        self._weights: Array | None = None
        read: list[tuple[GivenPenalty, Names | None]] = []

        def check() -> tuple[Any, ...]:
            self.setup = setup = read_setup(options)
            summary, names = self._take_rows(A, options.get("row_weights")), labels.names_of(A, 1)
            read.append((GivenPenalty.of(setup.penalty), names))
            has_operands = setup.penalty is not None or not isinstance(setup.precondition, str)
            return summary, digests(setup), names, has_operands

        summaries, given, headings, has_operands = zip(*world.gathered(check), strict=True)
        penalty, names = read[0]
        check_same(given)
        self.unknowns = common_width([summary.shape for summary in summaries])
        self.layout, self.has_operators = self._lay_out(summaries)
        heights = [summary.shape[0] for summary in summaries]
        self._columns = columns = CommonColumns.of("A", headings, heights)
        if columns.reordered:
            with world.together():
                if world.rank in columns.reordered:
                    self._matrix = columns.arrange("A", np.asarray(self._matrix), names)
        # A rank without rows may have named any number of columns.
        names = columns.names if len(columns.names or ()) == self.unknowns else None
        self.names = None if names is None or labels.is_numbering(names) else names
        self._matcher, self._penalty = NameMatcher(names, "A"), None
        if any(has_operands):
            self._penalty = self._arrange_operands(penalty, options.get("precondition"))

    @property
    def rows(self) -> int:
        """Of this rank."""
        return int(self._matrix.shape[0])

    @property
    def equations(self) -> Equations:
        weights = None if self._weights is None else [self._weights]
        return Equations([self._matrix] if self.rows else [], self.unknowns, weights, self._penalty)

    def pattern(self) -> bytes:
        """A digest of where this rank's entries are, to tell whether an update moves any."""
        A = self._matrix
        found = hashlib.sha256(
            repr((A.shape, np.dtype(A.dtype).kind == "c", is_operator(A))).encode()
        )
        if not (is_operator(A) or isinstance(A, np.ndarray)):
            found.update(np.ascontiguousarray(A.indptr).data)
            found.update(np.ascontiguousarray(A.indices).data)
        return found.digest()

    def updated(self, A: Any, row_weights: Any) -> CallerSystem:
        """Another, with these in place of this rank's own, unless they are None. Collective."""
        other = copy(self)

        def check() -> tuple[_RankSummary, bool]:
            if A is not None and labels.names_of(A, 1) is None:
                self._columns.check_unlabelled("A", [self._world.rank])
            summary = other._take_rows(self._matcher.copy().arrange("A", A, 1), row_weights)
            return summary, other.rows > 0 and (
                other._weights is None or bool(other._weights.any())
            )

        summaries, counts = zip(*self._world.gathered(check), strict=True)
        if (unknowns := common_width([summary.shape for summary in summaries])) != self.unknowns:
            raise InputError(
                f"A has {unknowns} columns, but the solver has {self.unknowns} unknowns; make a "
                "new Solver"
            )
        if not any(counts):
            raise InputError("row_weights are all 0, so no equation is left")
        other.layout, other.has_operators = other._lay_out(summaries)
        return other

    def _take_rows(self, A: Any, row_weights: Any) -> _RankSummary:
        """Check whichever is not None, and take it in place of what this rank had."""
        indexes = self._indexes = dict(self._indexes)
        if A is not None or "A" not in indexes:
            if is_list_of_blocks(A):
                setup = self.setup
                is_plain = setup.tree == "auto" and setup.nodes is None and not setup.node_update
                self._matrix = stacked(A, setup.method == "kaczmarz" and is_plain)
            else:
                self._matrix = as_rows(A)
            indexes["A"] = labels.index_of(A)
        if row_weights is not None:
            self._weights = as_weights(row_weights, self.rows).copy()
            axis = labels.vector_axis(row_weights, self.rows)
            indexes["row_weights"] = labels.index_of(row_weights, axis)
        elif self._weights is not None and len(self._weights) != self.rows:
            raise InputError(
                f"A has {self.rows} rows, but the solver has weights for {len(self._weights)}; "
                "pass row_weights too"
            )
        labels.check_same_rows(indexes)
        return _RankSummary(
            self._matrix.shape, is_operator(self._matrix), self._weights is not None
        )

    def _lay_out(self, ranks: Sequence[_RankSummary]) -> tuple[Layout, bool]:
        """Returns too whether any rank has an operator."""
        setup, counts = self.setup, [rank.shape[0] for rank in ranks]
        weighted = [k for k, rank in enumerate(ranks) if rank.is_weighted]
        bare = [k for k, rank in enumerate(ranks) if counts[k] and not rank.is_weighted]
        if weighted and bare:
            raise InputError(f"rank {bare[0]} passed no row_weights, but rank {weighted[0]} did")
        has_operators = any(rank.is_operator for rank in ranks)
        is_parallel = setup.tree in ("auto", "parallel") and setup.nodes in (None, len(ranks))
        if has_operators and not is_parallel:
            raise InputError(
                "an operator cannot be cut into the nodes of a tree; leave out tree and nodes"
            )
        shape, held = "parallel" if has_operators else setup.shape, consecutive(counts)
        layout = plan(shape, setup.nodes, sum(counts), self._world.hosts, [[rows] for rows in held])
        return layout, has_operators

    def _arrange_operands(self, penalty: GivenPenalty, precondition: Any) -> Any:
        """Check the penalty and a given preconditioner against the columns of A. Collective.

        Returns this rank's rows of the penalty.
        """
        world, setup, matcher = self._world, self.setup, self._matcher

        unknowns = self.unknowns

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
            if penalty.labels and self.names is None:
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

    def read_goal(
        self, ownership: Ownership, b: Any, options: Mapping[str, Any]
    ) -> tuple[Goal, Array, Sequence[GoalSummary]]:
        """The goal and b, with whatever is labelled put in order, and each rank's summary.

        Collective.
        """
        world = self._world
        read: list[tuple[Goal, Array, Names | None]] = []

        def check() -> tuple[Any, ...]:
            goal = Goal(**options)
            rhs = as_columns(b, "b", self.rows, "rows", self._weights)
            index = labels.index_of(b, labels.vector_axis(b, self.rows))
            of_clusters = labels.index_of(goal.clusters)
            labels.check_same_rows({**self._indexes, "b": index, "clusters": of_clusters})
            sides = labels.names_of(b, 1) if rhs.ndim > 1 else None
            given = {name: x for name in ESTIMATES if (x := getattr(goal, name)) is not None}
            is_bare = {name: labels.index_of(x) is None for name, x in given.items()}
            with_sides = [name for name, x in given.items() if len(labels.names_of(x, 1) or ()) > 1]
            self._arrange_start(ownership, goal)
            read.append((goal, rhs, sides))
            return (
                GoalSummary.of(ownership, goal),
                (sides, self.rows),
                is_bare,
                with_sides,
            )

        summaries, headings, is_bare, with_sides = zip(*world.gathered(check), strict=True)
        goal, rhs, sides = read[0]
        for name in ESTIMATES:
            givers = [rank for rank, given in enumerate(is_bare) if name in given]
            is_split = any(name in summary.split for summary in summaries)
            if all(is_bare[rank][name] for rank in givers) and not is_split:
                self._columns.check_unlabelled(name, givers)
        columns = CommonColumns.of("b", *zip(*headings, strict=True))
        if columns.reordered or any(with_sides):
            with world.together():
                if world.rank in columns.reordered:
                    rhs = columns.arrange("b", rhs, sides)
                for name in with_sides[world.rank]:
                    x = NameMatcher(columns.names, "b").arrange(name, getattr(goal, name), 1)
                    setattr(goal, name, x)
        return goal, rhs, summaries

    def number_clusters(self, given: Any) -> Clusters:
        """From the labels of this rank's rows. Collective."""
        return number_clusters(self._world, given, self.rows, self._weights)

    def _arrange_start(self, ownership: Ownership, goal: Goal) -> None:
        """Put the goal's vectors, where they are labelled, in the order of A's columns."""
        matcher, part = self._matcher.copy(), None if goal.gather else as_array(ownership.owned)

        def arranged(what: str, given: Any) -> Any:
            return matcher.arrange(what, given, labels.vector_axis(given, self.unknowns), part)

        goal.x0, goal.start = arranged("x0", goal.x0), arranged("start", goal.start)
        if is_pair(goal.bounds):
            sides = map(arranged, ("the lower bound", "the upper bound"), goal.bounds)
            goal.bounds = list(sides) if isinstance(goal.bounds, list) else tuple(sides)
