"""The estimate x, and what its last measurement found."""

from __future__ import annotations

import math

import numpy as np

from dkz_mpi.network.orders import Reply
from dkz_mpi.network.space import Space
from dkz_mpi.solver.posing.starting import Start
from dkz_mpi.system import Array


class Point:
    """The methods update ``x`` in place. Each vector is this rank's part."""

    def __init__(self, space: Space, start: Start) -> None:
        self.centre = space.zeros() if start.x0 is None else start.x0.astype(space.dtype)
        """The caller's x0."""
        self.has_centre = start.x0 is not None
        self.x, self.bounds = space.zeros(), start.bounds
        if start.x is not None or start.x0 is not None:
            self.x[...] = self.centre if start.x is None else start.x
        if self.bounds is not None:
            np.clip(self.x, *self.bounds, out=self.x)
        self.norm = self.residual = self.unit_residual = math.inf
        self.whole_residual = math.inf
        """With the penalty's rows, and without what is withheld from b."""
        self.gradient: float | None = None
        self.measured = False
        """Whether these figures belong to the present x."""

    def note(self, norm: float, reply: Reply, withheld: float) -> None:
        """Take a measurement of the residual."""
        self.norm, self.unit_residual = norm, reply.unit_norm
        self.residual = math.hypot(reply.other, withheld)
        self.whole_residual, self.measured = reply.norm, True

    def assume(self, norm: float, residual: float) -> None:
        """Take estimates in place of a measurement."""
        self.norm, self.residual, self.whole_residual, self.unit_residual = (
            norm,
            residual,
            residual,
            0.0,
        )

    def note_gradient(self, norm: float) -> None:
        self.gradient = norm

    def note_move(self) -> None:
        self.measured, self.gradient = False, None

    def go_back(self, x: Array | float, norm: float, residual: float) -> None:
        """To an earlier x, with the figures that it had."""
        self.x[...], self.norm, self.measured = x, norm, False
        self.residual = self.whole_residual = residual

    @property
    def has_overflowed(self) -> bool:
        """Whether the last measurement was not finite."""
        return not math.isfinite(self.whole_residual + self.norm)

    def projected(self, descent: Array) -> Array:
        """``descent`` without the entries that push against a bound."""
        if self.bounds is None:
            return descent
        blocked = np.where(descent < 0, self.x <= self.bounds[0], self.x >= self.bounds[1])
        return np.where(blocked, 0.0, descent)
