"""What every preconditioner can do. The rest of the solver sees nothing else of one.

Vectors are split, and in the user's units. Everything is collective over the team.
"""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from typing import NamedTuple, TypeVar

from dkz_mpi.factor.making import Quote
from dkz_mpi.network.space import Space
from dkz_mpi.solver.findings.null_space import NullSpace
from dkz_mpi.system import Array

FREE = Quote(0.0, 0.0, 0.0)
NEVER = Quote(math.inf, math.inf, math.inf)
Self = TypeVar("Self", bound="Preconditioner")


class Knowledge(NamedTuple):
    """Of A with its damping rows, and unit columns."""

    least: float
    """The least singular value that is not zero."""
    greatest: float
    rank: int
    usual: float = 1.0
    """The geometric mean of those that are not zero, if it is known, and else its bound."""


class Preconditioner(ABC):
    """About the inverse of ``A^H A``, with the damping."""

    name: str
    """For ``result.preconditioner``."""
    noun = "preconditioner"
    """For a note."""
    is_diagonal = False
    is_exact = False
    """Whether one application gives the error of x to a few digits."""

    def __init__(self) -> None:
        self.knowledge: Knowledge | None = None
        self.null: NullSpace | None = None
        self.least: float | None = None
        """Of one that is not exact: the least singular value that a probe with it has met."""
        self.failure: str | None = None
        self.is_asked = False
        """Whether the caller insists on it."""

    @property
    def obstacle(self) -> str | None:
        """Why it does not apply or has failed, if it can tell."""
        return self.failure

    @property
    def nullity(self) -> int:
        """Of the null space that it knows of, if it has no `knowledge`."""
        return self.null.size if self.null else 0

    def quote(self) -> Quote:
        """What it would still cost to make. `NEVER`, if it does not apply or has failed."""
        return FREE

    def follow(self, earlier: Preconditioner) -> None:  # noqa: B027
        """It is to serve only rough steps, in place of an ``earlier`` one for other weights."""

    def advance(self) -> None:  # noqa: B027
        """Make it, or take the next stage towards that.

        It may raise `Interruption`, after which it can start again, or `Shortage`.
        """

    @property
    @abstractmethod
    def scales(self) -> Array | float:
        """The factors on the columns, in whose units it measures an error."""

    @abstractmethod
    def apply(self, descent: Array) -> Array:
        """To a vector, or to each column of a matrix."""

    def confine(self, space: Space, x: Array) -> Array:
        """Take out the part in the null space, as far as that is known."""
        return x if self.null is None else self.null.remove_from(space, x)

    def clear_start(self, space: Space, x: Array) -> Array:
        """Take out the part in any null vectors that its steps avoid by themselves."""
        return x

    def clear_of(self: Self, null: NullSpace | None) -> Self:
        """The same, knowing of this null space."""
        other = copy.copy(self)
        other.null = null
        return other


class Factor(Preconditioner):
    """An exact one. It has `knowledge` once it is made, and can do more."""

    name, noun, is_exact = "factor", "factor", True
    reads_rows = False
    """Whether it has `correct_from_rows`."""

    @property
    @abstractmethod
    def is_rough(self) -> bool:
        """Whether its `variances` have too few digits."""

    @abstractmethod
    def correct(self, descent: Array, offset: Array | None) -> Array:
        """The step to the minimum, for a vector or for each column of a matrix.

        Given the ``offset`` of x from x0, the step also ends at the minimum that is nearest x0.
        """

    @abstractmethod
    def correct_within(self, descent: Array, lower: Array, upper: Array) -> tuple[Array, bool]:
        """The step to the minimum between bounds on it, and whether time allowed to find it.

        Only here are all vectors for unit columns.
        """

    def correct_from_rows(self, damping: Array, factor: float, offset: Array | None) -> Array:
        """As `correct`, for ``factor`` times the kept residual and that of the ``damping`` rows.

        It forms no gradient, so no row is too short for it.
        """
        raise NotImplementedError

    @abstractmethod
    def variances(self) -> Array:
        """The diagonal of the inverse for unit columns, with NaN where A does not determine x."""


def by_rows(factors: Array, x: Array) -> Array:
    """A vector, or each column of a matrix, times the ``factors``."""
    return x * (factors if x.ndim == 1 else factors[:, None])
