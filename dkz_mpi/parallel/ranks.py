"""How an object that outlives a solve, such as a factor, runs work on all ranks.

Along the tree only one rank runs the iteration, and the others serve its requests. So work that
needs them all is a *shared task*: every rank registers it, and the team starts it.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, ParamSpec, TypeVar

import numpy as np

from dkz_mpi.parallel.cancellable import Cancellable, Interruption, MemoryShortage
from dkz_mpi.parallel.local_rows import LocalRows
from dkz_mpi.parallel.route import Network, Route
from dkz_mpi.parallel.space import Space
from dkz_mpi.rows.stored import StoredBlock

T = TypeVar("T")
P = ParamSpec("P")

NO_PART = np.empty(0)
"""The part of a vector that a rank outside the team has."""


class Ranks:
    """The shared tasks of one system. Every rank makes one, and calls `attach` before a solve.

    ``patterns`` has, by type, what depends only on where A's entries are, and not on their values.
    """

    def __init__(self, network: Network, patterns: dict[type, Any]) -> None:
        self.network, self.world = network, network.world
        blocks = network.forest.blocks.values()
        self.blocks = [block for block in blocks if isinstance(block, StoredBlock)]
        """This rank's stored rows."""
        self._patterns = patterns
        self._tasks: dict[str, Callable[..., Any]] = {}
        self._solve: tuple[Route, Callable[..., Any]] | None = None

    def kept_for_pattern(self, kind: type[T]) -> T:
        """The one object of this type that is kept for as long as the pattern stays."""
        return self._patterns.setdefault(kind, kind())  # type: ignore[no-any-return]

    def attach(self, route: Route) -> None:
        """Take the route of a new solve."""
        self._solve = route, route.shared(self._run)

    @property
    def route(self) -> Route:
        """The route of the present solve."""
        assert self._solve is not None
        return self._solve[0]

    @property
    def space(self) -> Space:
        """The vectors of the present solve."""
        return self.route.space

    @property
    def cancellable(self) -> Cancellable:
        """What runs long work on all ranks, until the present solve is to end."""
        return Cancellable(self.world, lambda: self.space)

    @cached_property
    def local_rows(self) -> LocalRows:
        """Products with this rank's stored rows. Collective over all ranks, the first time."""
        return LocalRows(self.network, self.blocks)

    def shared(self, task: Callable[P, T], name: str = "") -> Callable[P, T]:
        """Register a task for all later solves, in place of any of its name: see `Route.shared`."""
        name += task.__qualname__
        self._tasks[name] = task

        def start(*args: P.args, **local: P.kwargs) -> T:
            assert self._solve is not None
            answer: T = self._solve[1](name, *args, **local)
            if isinstance(answer, Interruption | MemoryShortage):
                raise answer
            return answer

        return start

    def branch(self) -> Ranks:
        """Return another set of tasks, for a second cache. It replaces any earlier one."""
        other = Ranks(self.network, self._patterns)
        other._solve = self.route, self.shared(other._run, "branch")
        return other

    def close(self) -> None:
        """Let go of the tasks, and of all that they hold."""
        self._tasks.clear()

    def _run(self, name: str, *args: object, **local: object) -> object:
        try:
            return self._tasks[name](*args, **local)
        except (Interruption, MemoryShortage) as end:  # which only the team is to act on
            return end.with_traceback(None)
