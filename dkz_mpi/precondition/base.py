"""What a preconditioner must do, and what a factor can do beyond that.

Vectors are split over their owners, and are in the user's units. A includes its damping rows.
Every rank makes a preconditioner. All else is collective over the team.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

from dkz_mpi.matrix.cache import MatrixCache
from dkz_mpi.matrix.null_space import NullSpace
from dkz_mpi.precondition.cost import Cost
from dkz_mpi.system import Array


class Preconditioner(ABC):
    """A Hermitian, positive semidefinite M that is about the inverse of ``A^H A``.

    It need not know how good it is, since a probe measures that before it is used.
    """

    name: str
    """By which the option ``precondition`` asks for it, and the result reports it."""
    is_cheap = False
    """Whether applying it costs less than a pass over A, so that it may take many iterations."""

    def __init__(self, cache: MatrixCache) -> None:
        self.cache = cache
        self.is_made = False
        self.failure: str | None = None
        """Why it does not apply to this A, once that is known."""
        self.null_space = NullSpace()
        """The null vectors of A that it knows of. What `apply` returns is orthogonal to them."""
        self.is_asked = False
        """Whether the caller has named it, so that it is to be made even if it promises little."""

    @abstractmethod
    def cost(self) -> Cost:
        """What it would still cost to make."""

    def analyse(self) -> None:
        """Take the `Cost.next` stage, which narrows a `cost` that is uncertain, or sets `failure`.

        Like `update`, it may raise `Interruption`, and start again later, or `MemoryShortage`.
        """
        raise NotImplementedError

    @abstractmethod
    def update(self) -> None:
        """Make it, once its `cost` is certain. That sets `is_made`, or else `failure`."""

    @abstractmethod
    def apply(self, descent: Array) -> Array:
        """``M descent``, for a vector or for each column of a matrix."""


class Spectrum(NamedTuple):
    """The singular values of A with unit columns, leaving out those that are zero."""

    sigma_min: float
    sigma_max: float
    rank: int
    geometric_mean: float = 1.0
    """If it is not known, then its upper bound."""


class Factor(Preconditioner):
    """A factorisation, so that ``M descent`` is the error of x to a few digits at least.

    Its `null_space` is all of A's.
    """

    name = "factor"
    spectrum: Spectrum
    """Once it is made."""
    has_accurate_variances = True
    """False if rounding leaves the `variances` too few digits."""
    can_correct_from_rows = False

    @abstractmethod
    def correct(self, descent: Array, offset: Array | None) -> Array:
        """The step from x to the minimum, for a vector or for each column of a matrix.

        Given the ``offset`` x - x0, the step ends at that minimum which is nearest x0.
        """

    @abstractmethod
    def correct_within(self, descent: Array, lower: Array, upper: Array) -> tuple[Array, bool]:
        """The step to the minimum between bounds on it, and whether time allowed to find it.

        Only here are all vectors for unit columns.
        """

    def correct_from_rows(self, damping: Array, factor: float, offset: Array | None) -> Array:
        """As `correct`, for ``factor`` times the kept residual and that of the ``damping`` rows.

        It forms no gradient, so it suits rows of any lengths.
        """
        raise NotImplementedError

    @abstractmethod
    def variances(self) -> Array:
        """The diagonal of the inverse for unit columns, with NaN where it does not show that."""
