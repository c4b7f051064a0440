"""How what outlives a solve reaches the ranks, through the route of the present one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ParamSpec, TypeVar

import numpy as np

from dkz_mpi.factor.making import Making
from dkz_mpi.kernels.stored import StoredBlock
from dkz_mpi.network.effort import Effort, Interruption, Shortage
from dkz_mpi.network.held import HeldRows
from dkz_mpi.network.route import Network, Route
from dkz_mpi.network.space import Space

T = TypeVar("T")
P = ParamSpec("P")

NO_PART = np.empty(0)
"""The part of a vector that a rank outside the team has."""


@dataclass
class Kept:
    """What holds for these rows, whatever their weights."""

    making: Making | None = None
    """That which has come furthest towards a sparse factor."""


class Ranks:
    """Every rank makes one, and calls `attach` before each solve."""

    def __init__(self, network: Network) -> None:
        self.network, self.world = network, network.world
        blocks = network.forest.blocks.values()
        self.blocks = [block for block in blocks if isinstance(block, StoredBlock)]
        """This rank's stored rows."""
        self.kept = Kept()
        self._tasks: dict[str, Callable[..., Any]] = {}
        self._solve: tuple[Route, Callable[..., Any]] | None = None

    def attach(self, route: Route) -> None:
        self._solve = route, route.shared(self._run)

    @property
    def route(self) -> Route:
        assert self._solve is not None
        return self._solve[0]

    @property
    def space(self) -> Space:
        return self.route.space

    @property
    def effort(self) -> Effort:
        return Effort(self.world, lambda: self.space)

    @cached_property
    def held(self) -> HeldRows:
        """Collective over all ranks, the first time."""
        return HeldRows(self.network, self.blocks)

    def shared(self, task: Callable[P, T], name: str = "") -> Callable[P, T]:
        """As `Route.shared`, for every later solve. A task takes the place of one of its name."""
        name += task.__qualname__
        self._tasks[name] = task

        def start(*args: P.args, **local: P.kwargs) -> T:
            assert self._solve is not None
            answer: T = self._solve[1](name, *args, **local)
            if isinstance(answer, Interruption | Shortage):
                raise answer
            return answer

        return start

    def branch(self, slot: int) -> Ranks:
        """Another, for findings beside the present ones. It takes the place of that in its slot."""
        other = Ranks(self.network)
        other.kept = self.kept
        other._solve = self.route, self.shared(other._run, f"branch {slot}")
        return other

    def close(self) -> None:
        """Let go of the tasks, and of all that they hold."""
        self._tasks.clear()

    def _run(self, name: str, *args: object, **local: object) -> object:
        try:
            return self._tasks[name](*args, **local)
        except (Interruption, Shortage) as end:  # which only the team is to act on
            return end.with_traceback(None)
