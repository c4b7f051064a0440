"""What a solve has done so far, for its result."""

from __future__ import annotations

import math
from collections.abc import Sequence

from dkz_mpi.result import Measurement

_MOST_FACTORS = 10_000


class Log:
    def __init__(self, history: Sequence[Measurement]) -> None:
        self.history = list(history)
        self.iteration = history[-1].iteration if history else 0
        self.methods: list[str] = []
        self.preconditioner = "none"
        self.factors: list[float] = []
        self.slope = math.inf
        """The last method's own idea of the gradient."""
        self.omega: float | None = None
        """The relaxation of the rows, if a method has chosen its own."""
        self.condition: float | None = None
        self.is_unchecked = False
        """Whether an answer was withheld, since nothing could show that it is accurate."""

    def count(self, slope: float) -> None:
        """One more iteration."""
        self.iteration, self.slope = self.iteration + 1, slope

    def absorb(self, inner: Log) -> None:
        """Take on the work of a solve within the iteration that is about to be counted."""
        self.iteration += max(inner.iteration - 1, 0)
        self.preconditioner = inner.preconditioner

    def note_method(self, name: str) -> None:
        self.methods += [name] * (self.methods[-1:] != [name])

    def note_preconditioner(self, name: str) -> None:
        self.preconditioner = name

    def note_residual(self, residual: float) -> None:
        if self.history and self.history[-1].iteration == self.iteration:
            self.history.pop()
        self.history.append(Measurement(self.iteration, residual))

    def note_factor(self, factor: float) -> None:
        """The over-relaxation that an iteration chose."""
        self.factors += [factor] * (len(self.factors) < _MOST_FACTORS)

    def note_unchecked(self) -> None:
        self.is_unchecked = True

    def note_omega(self, omega: float) -> None:
        self.omega = omega

    def note_condition(self, condition: float) -> None:
        """An estimate from below."""
        self.condition = max(self.condition or 1.0, condition)
