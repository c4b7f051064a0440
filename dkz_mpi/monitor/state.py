"""The estimate x with its last measurement, and the record of a solve."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from dkz_mpi.monitor.stalls import Stall
from dkz_mpi.parallel.space import Space
from dkz_mpi.posing.starting import Start
from dkz_mpi.result import Measurement
from dkz_mpi.system import Array

Snapshot: TypeAlias = tuple[Array, list[Measurement]]
"""A copy of x and its history, as `Start` takes them."""


class Side(NamedTuple):
    """The right-hand side of a solve."""

    norm: float
    withheld: float = 0.0
    """The norm of what `RightSides` has kept out of b, and the true residual has in addition."""
    column: int | None = None
    """Which of several it is."""
    snapshot: Callable[[Array, Measurement], Snapshot] | None = None
    """Of them all, given the x of this one and its last measurement."""


class Step(NamedTuple):
    """What an iteration reports of itself, at no cost."""

    signal: float
    """It falls about in proportion to the residual. With 0, it asks for a measurement."""
    gradient: float = math.inf
    """The norm of the gradient, from a least-squares method, whose residual levels off."""
    distance: float = math.inf
    """The factor by which the method's own measure of the error has yet to fall."""
    growth: float = 1.0
    """For the paper's iteration: the length of the step over that of the shortest."""
    is_close: bool = False
    """Whether the signal follows the residual so closely that no noise level is passed unseen."""
    is_residual: bool = False
    """Whether the signal is the residual's norm by a recurrence, wherever that can end a solve."""
    ends_run: bool = False
    """Whether the method will start afresh from the true residual."""


class Point:
    """The iterations update ``x`` in place. Each vector is this rank's part."""

    def __init__(self, space: Space, start: Start) -> None:
        self.has_x0, self.bounds = start.x0 is not None, start.bounds
        if start.x0 is not None:
            self.x0 = np.ascontiguousarray(start.x0, space.dtype)
        self.x, self.is_arbitrary = space.zeros(), start.is_arbitrary
        if start.x is not None or self.has_x0:
            self.x[...] = self.x0 if start.x is None else start.x
        if self.bounds is not None:
            np.clip(self.x, *self.bounds, out=self.x)
        self.is_measured = False
        """Whether the figures below belong to the present x."""
        self.norm = self.residual = math.inf
        self.unit_residual = math.inf
        """The norm of the residual if every row had length 1."""
        self.stacked_residual = math.inf
        """With the penalty's rows, and without what is withheld from b."""
        self.gradient: float | None = None

    @cached_property
    def x0(self) -> Array:
        """The centre of the damping, and what the shortest solution is nearest to."""
        return np.zeros_like(self.x)

    def move_to(self, x: Array | float) -> None:
        """Set x, other than by an iteration."""
        self.x[...], self.is_measured, self.gradient = x, False, None

    @property
    def has_overflowed(self) -> bool:
        """Whether the last measurement was not finite."""
        return not math.isfinite(self.stacked_residual + self.norm)

    def projected(self, descent: Array) -> Array:
        """``descent`` without the entries that push against a bound."""
        if self.bounds is None:
            return descent
        blocked = np.where(descent < 0, self.x <= self.bounds[0], self.x >= self.bounds[1])
        return np.where(blocked, 0.0, descent)


@dataclass
class Log:
    """What a solve has done so far, for its result."""

    history: list[Measurement]
    iteration: int = 0
    methods: list[str] = field(default_factory=list)
    preconditioner: str = "none"
    gradient: float = math.inf
    distance: float = math.inf
    """Both are those of the last `Step`."""
    leaf_factors: list[float] = field(default_factory=list)
    """The over-relaxation of each iteration that chose its own."""
    omega: float | None = None
    """The relaxation of the rows, if the iteration has chosen its own."""
    condition: float | None = None
    """LSQR's estimate, from below."""
    stall: Stall | None = None
    """Why a method has last stalled."""

    def add_residual(self, residual: float) -> None:
        """It takes the place of any earlier one of this iteration."""
        if self.history and self.history[-1].iteration == self.iteration:
            self.history.pop()
        self.history.append(Measurement(self.iteration, residual))

    def add_leaf_factor(self, factor: float) -> None:
        """Those of a very long run would only fill the report."""
        if len(self.leaf_factors) < 10_000:
            self.leaf_factors.append(factor)
