"""What a solve returns, and what it shows a callback."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import Any, Literal, NamedTuple, overload

import numpy as np

from dkz_mpi.phrases import (
    MOST_SHOWN,
    aligned,
    entries,
    labelled,
    plural,
    printable,
    residual_in_words,
)
from dkz_mpi.system import Array

Basis = Literal["guaranteed", "estimated", "tuned", "adaptive", "given"]
NOT_DETERMINED = "not determined"


class Status(str, Enum):
    """Why a solve ended.

    Each member equals its name in lower case, so ``result.status == "converged"`` works.
    """

    CONVERGED = "converged"
    LEAST_SQUARES = "least_squares"
    NOISE_LEVEL = "noise_level"
    ABOVE_NOISE = "above_noise"
    FIXED_POINT = "fixed_point"
    STALLED = "stalled"
    MAX_ITERATIONS = "max_iterations"
    TIME_LIMIT = "time_limit"
    STOPPED = "stopped"
    INTERRUPTED = "interrupted"
    DIVERGED = "diverged"

    def __str__(self) -> str:
        return self.value

    @property
    def answered(self) -> bool:
        """Whether x passed the test that was asked for, on the true residual.

        That is so for ``converged``, ``least_squares`` and ``noise_level``.
        """
        return self in (Status.CONVERGED, Status.LEAST_SQUARES, Status.NOISE_LEVEL)

    @property
    def message(self) -> str:
        """What the status means, and what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "the true residual meets the tolerance",
    Status.LEAST_SQUARES: "x is the least-squares solution: it passed the test on the gradient",
    Status.NOISE_LEVEL: "the residual is down to the noise level",
    Status.ABOVE_NOISE: (
        "the residual has levelled off above the given noise, so the data hold more noise or model "
        "error than that. Further iterations would only fit it"
    ),
    Status.FIXED_POINT: (
        "the system is inconsistent (or has no solution within the bounds), and the iteration has "
        "reached its limit. That approximates a weighted least-squares solution which depends on "
        "the tree and the relaxation; a smaller scale brings it closer. "
        "Method auto or lsq gives the ordinary least-squares solution"
    ),
    Status.STALLED: "no further progress is possible, and a note says why",
    Status.MAX_ITERATIONS: "the iteration limit came first; raise maxiter",
    Status.TIME_LIMIT: "the time limit came first",
    Status.STOPPED: "the callback asked to stop",
    Status.INTERRUPTED: "a signal asked to stop",
    Status.DIVERGED: "the iteration diverged: its steps grow; lower omega or leaf_omega",
}


class Measurement(NamedTuple):
    """The true residual after an iteration."""

    iteration: int
    """How many iterations were done."""
    residual_norm: float
    """``|b - A x|`` at that point."""


class Trial(NamedTuple):
    """A value of ``damp`` or ``l1`` that was tried, while one was chosen."""

    weight: float
    """The value of ``damp`` or ``l1``."""
    residual_norm: float
    """``|b - A x|`` for the solution with that value."""
    score: float | None
    """The score of generalised cross-validation, or None if ``noise`` was given."""


class Outcome(NamedTuple):
    """How the solve for one right-hand side ended."""

    status: Status
    """Why it ended."""
    method: str
    """What ran, in order."""
    iterations: int
    """The iterations of all methods together."""
    residual_norm: float
    """``|b - A x|`` for this column."""
    rhs_norm: float
    """``|b|`` for this column."""
    gradient_norm: float | None
    """``|A^H (b - A x)|`` for this column, if it was measured: see `Result.gradient_norm`."""


class Outcomes(Sequence[Outcome]):
    """A sequence with an `Outcome` for each right-hand side.

    ``result.per_column[3].residual_norm`` is that of one column. Each field is also an array over
    all columns, as in ``result.per_column.residual_norm``.
    """

    def __init__(self, rhs_norms: Array) -> None:
        count = len(rhs_norms)
        self.status = np.array([Status.STOPPED] * count, object)
        self.method = np.full(count, "", object)
        self.iterations = np.zeros(count, int)
        self.residual_norm, self.rhs_norm = rhs_norms.copy(), rhs_norms.copy()
        self.gradient_norm = np.full(count, np.nan)

    def __len__(self) -> int:
        return len(self.status)

    @overload
    def __getitem__(self, index: int) -> Outcome: ...
    @overload
    def __getitem__(self, index: slice) -> list[Outcome]: ...
    def __getitem__(self, index: int | slice) -> Outcome | list[Outcome]:
        if isinstance(index, slice):
            return [self[k] for k in range(len(self))[index]]
        outcome = Outcome._make(getattr(self, name).item(index) for name in Outcome._fields)
        is_measured = not np.isnan(self.gradient_norm[index])
        return outcome if is_measured else outcome._replace(gradient_norm=None)

    def __repr__(self) -> str:
        return repr(self[:])


@dataclass(frozen=True)
class Seconds:
    """Wall time in seconds, on the rank that coordinates the solve."""

    load: float
    """Reading or generating the system. It is 0 in a library call."""
    setup: float
    """Laying out the rows."""
    solve: float
    """The solve itself."""


@dataclass(frozen=True)
class Traffic:
    """What the ranks sent each other while they iterated."""

    messages: int
    """The messages of all ranks together."""
    bytes: int
    """The total size of those messages."""
    waiting: tuple[float, ...]
    """The seconds that each rank spent waiting for others."""


@dataclass(frozen=True)
class LeafRelaxation:
    """The over-relaxation that a subnetwork's leaves ended with, and what it rests on.

    ``guaranteed`` values are admissible by a bound, ``estimated`` ones by an eigenvalue estimate
    with a margin. ``tuned`` ones minimise a measured spectral radius, ``adaptive`` ones were chosen
    anew in each iteration, and ``given`` ones are the caller's.
    """

    leaves: tuple[int, ...]
    """The numbers of the leaves in the tree."""
    leaf_omega: tuple[float, ...]
    """The over-relaxation of each leaf."""
    basis: Basis
    """``guaranteed``, ``estimated``, ``tuned``, ``adaptive`` or ``given``."""


@dataclass(frozen=True, eq=False)
class Result:
    """What a solve returns. Every rank gets the same, unless ``gather=False`` splits x.

    With several right-hand sides, x has a column for each, and the norms are over them all.
    ``status`` is the worst. ``method``, ``iterations`` and ``history`` are those of the longest
    run.
    """

    x: Array
    """The solution, or the best estimate if there is no answer. Look at ``status`` first."""
    status: Status
    """Why the solve ended. ``success`` says whether x is an answer."""
    method: str
    """What ran, in order, such as ``cg`` or ``kaczmarz+cg+lsq``."""
    iterations: int
    """The iterations of all methods together."""
    residual_norm: float
    """``|b - A x|``, computed from the returned x."""
    rhs_norm: float
    """``|b|``, the norm of the right-hand side."""
    gradient_norm: float | None
    """``|A^H (b - A x)|``, with damping and bounds counted in, if ``lsq`` measured it at x."""
    omega: float | tuple[float, ...]
    """The relaxation of the rows, for all nodes or for each, before ``scale``."""
    ranks: int
    """How many ranks took part."""
    kernel: str
    """The code that worked on the rows, such as ``cython-avx2``."""
    seconds: Seconds
    """How long each phase took."""
    traffic: Traffic = field(repr=False)
    """What the ranks sent each other."""
    subnetworks: tuple[LeafRelaxation, ...] = field(repr=False)
    """The over-relaxation of each group of leaves."""
    history: tuple[Measurement, ...] = field(repr=False)
    """The true residual, at those iterations where it was measured."""
    condition: float | None = None
    """The condition number of A, with its columns scaled to length 1 and any damping rows added.

    If the solve made no factor, this is a rough estimate, or None.
    """
    rank: int | None = None
    """The rank of A with any damping rows, or None if the solve did not need to find it."""
    indices: Array | None = field(default=None, repr=False)
    """With ``gather=False``, the numbers of the unknowns in this rank's x."""
    notes: tuple[str, ...] = ()
    """What is worth knowing about this solve, in plain words."""
    per_column: Outcomes = field(default_factory=lambda: Outcomes(np.empty(0)), repr=False)
    """The `Outcome` of each right-hand side."""
    standard_errors: Array | None = field(default=None, repr=False)
    """The standard error of each entry of x, if ``standard_errors=True`` was passed.

    It is NaN where the data do not determine an unknown.
    """
    leaf_factors: tuple[float, ...] = field(default=(), repr=False)
    """The factor on the pooled step in each adaptive sweep, for the first 10,000."""
    preconditioner: str = "none"
    """The last one used, such as ``none``, ``columns``, ``factor``, ``multilevel`` or ``given``."""
    damp: float = 0.0
    """The damping, as it was given or chosen."""
    l1: float = 0.0
    """The weight of the absolute values, as it was given or chosen."""
    trials: tuple[Trial, ...] = field(default=(), repr=False)
    """The curve from which ``damp`` or ``l1`` was chosen, by rising weight."""
    loss_scale: float | tuple[float, ...] | None = None
    """The scale of the Huber loss, given or estimated. Several right-hand sides have one each."""
    outliers: Array | None = field(default=None, repr=False)
    """This rank's rows whose weighted residual is beyond three scales of the Huber loss.

    They are counted from 0 among this rank's own, and may be outliers in any right-hand side.
    """
    covariance: Array | None = field(default=None, repr=False)
    """The covariance matrix of the unknowns that ``covariance`` named, in that order."""
    names: tuple[str, ...] | None = field(default=None, repr=False)
    """The names of all unknowns, if A was a data frame or a table with a header."""
    undetermined: Array | None = field(default=None, repr=False)
    """True for each unknown that the data do not determine, as far as the solve has found that.

    It is None if the solve knows of none. With ``standard_errors=True`` it looks for them all.
    """

    @property
    def success(self) -> bool:
        """Whether x is an answer, as ``status.answered`` says."""
        return self.status.answered

    def __str__(self) -> str:
        """A short summary, with any standard errors."""
        rank = "" if self.rank is None else f", rank {self.rank:,}"
        outliers = "" if self.outliers is None else f"{len(self.outliers):,} of this rank's rows"
        fields = [
            ("status", f"{self.status}, after {plural(self.iterations, 'iteration')}"),
            *(("note", note) for note in self.notes),
            ("x", describe_x(self)),
            ("damp", f"{self.damp:.4g}" if self.damp else ""),
            ("l1", f"{self.l1:.4g}" if self.l1 else ""),
            ("outliers", outliers),
            ("residual", residual_in_words(self.residual_norm, self.rhs_norm)),
            ("condition", f"about {self.condition:.2g}{rank}" if self.condition else ""),
        ]
        return labelled(fields)


def describe_x(result: Result, more: str = "...") -> str:
    """The start of its first column: a table, if there is more to show than the values."""
    count, x = len(result.per_column), result.x.reshape(len(result.x), -1 if result.x.size else 1)
    which = f"the first of {count:,} columns:\n" if count > 1 else ""
    errors, flags, names = result.standard_errors, result.undetermined, result.names
    if errors is None and names is None and (flags is None or len(x) > MOST_SHOWN):
        return which + entries(x[:, 0]).replace("...", more)
    table = [["unknown", " estimate", "" if errors is None else "standard error"]]
    for k, value in enumerate(x[:MOST_SHOWN, 0].tolist()):
        number, error = k if result.indices is None else int(result.indices[k]), ""
        if flags is not None and flags[k]:
            error = NOT_DETERMINED
        elif errors is not None:
            error = f"{np.ravel(errors[k])[0]:.4g}".replace("nan", "not found")
        name = printable(names[number])[:40] if names else str(number)
        table.append([name, f"{value: .6g}", error])
    return which + aligned(table) + (f"\n{more}" if len(x) > MOST_SHOWN else "")


VECTORS = "x", "standard_errors", "undetermined"
"""The fields of a `Result` that have a row for each unknown."""


def with_vectors(result: Result, change: Callable[[Array], Array]) -> Result:
    """The result after a ``change`` to each of the `VECTORS` that it has, such as gathering it."""
    found = {name: getattr(result, name) for name in VECTORS}
    changed: dict[str, Any] = {name: change(v) for name, v in found.items() if v is not None}
    return replace(result, **changed)


@dataclass(frozen=True, eq=False)
class Progress:
    """The state after an iteration, which a ``callback`` gets."""

    iteration: int
    """How many iterations are done."""
    residual_norm: float
    """``|b - A x|`` for this x."""
    x: Array
    """A copy of the estimate. With ``gather=False`` it has only this rank's unknowns."""
    column: int | None = None
    """With several right-hand sides, the number of the one that this is about."""
    digits_left: float | None = None
    """The powers of ten by which x still misses the test that will end the solve, or None.

    On noisy data it goes on falling after the residual has levelled off. A check may follow at 0.
    """
