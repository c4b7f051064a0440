"""What an iteration can ask of the rows. Each request is one dispersion of x and one pooling.

Along the tree, a request travels as the header of the messages that disperse x.
"""

from __future__ import annotations

import struct
from enum import IntEnum
from typing import Any, NamedTuple, TypeAlias, get_args

from dkz_mpi.system import Array


class RowVector(IntEnum):
    """The vectors with one entry for each row, which never leave the rows' ranks."""

    ZERO = 0
    B = 1
    RESIDUAL = 2
    """That of the x last measured."""
    U = 3
    """The iteration's own, such as the left vector of Golub and Kahan's process."""
    SCRATCH = 4
    PROBE = 5
    """The left vector of a probe, which may run beside a solve."""
    SIGNS = 6
    """The random signs by which cross-validation estimates its trace."""


class Sweep(NamedTuple):
    """One iteration of the paper. The reply's vector is the pooled step ``Q x - x``."""

    rhs: RowVector = RowVector.B
    symmetric: bool = False
    """Whether each node sweeps again, backwards, as it pools."""
    leaves_only: bool = False
    damped: bool = False
    """Whether each row has an unknown of its own, which is kept in U."""
    tracked: bool = False
    """Whether the reply is to have the `Reply.unit_norm`, `Reply.gain` and `Reply.length`."""
    noisy_omega: float = 1.0
    """Below 1: the relaxation for noisy rows, in place of their own."""
    part: int = 0
    parts: int = 1
    """Each block's rows are cut into so many parts, and only that ``part`` is swept."""
    iteration: int = 0
    """Its number, if the caller's own update is to run in it, or a trace is to record it."""


class Product(NamedTuple):
    """``target = alpha A x + beta source``. The reply's vector is ``gamma A^H W target``."""

    target: RowVector = RowVector.SCRATCH
    alpha: float = 1.0
    source: RowVector = RowVector.B
    beta: float = 0.0
    gamma: float = 0.0
    all_norms: bool = False
    """Whether the reply is to have the `Reply.unit_norm` and the `Reply.data_norm` too."""
    unit_columns: bool = False
    """Whether that unit norm is for the rows of A with unit columns. It needs `RowNorms` first."""
    penalty_only: bool = False
    """Only the penalty's rows take part, without their weight. The reply has no norm."""
    on_subset: bool = False
    """Blocks that have a copy of the columns in the working set read only that."""
    own_norm: float = 0.0
    """Of the asking rank's entries in rows that no block holds. The reply's norm includes it."""


class GramProduct(NamedTuple):
    """The reply's vector is ``A^H W A x``, from the blocks' Gram matrices where they have them."""


class ColumnSquares(NamedTuple):
    """The reply's vector has the squared norms of the columns of ``factor * A``. x is not read."""

    factor: float = 1.0
    unit_rows: bool = False
    penalty_only: bool = False
    is_sample: bool = False
    """Whether an operator is to spend just one product on them."""


class RowNorms(NamedTuple):
    """Each block keeps the norms of the rows of ``A diag(x)``. The reply has no vector."""

    penalty_only: bool = False


class DualColumns(NamedTuple):
    """Start dual ascent on the rows of A, or else on those of the penalty.

    The reply's vector has the squared norms of those rows' columns. x is not read.
    """

    on_penalty: bool = False


class DualMetric(NamedTuple):
    """The penalty's blocks take x as their share of the metric. The reply has no vector."""


class DualStep(NamedTuple):
    """The rows move their dual unknowns, which are kept in U, by a change y.

    The reply has ``A^H y`` and the norm of y.
    """

    step_length: float = 1.0
    on_penalty: bool = False
    limit: float = 0.0
    """The bound on the modulus of a dual unknown of the penalty."""


class Call(NamedTuple):
    """No pass: the ranks that only serve are to run the shared task of this number."""

    task: int = 0


Request: TypeAlias = (
    Sweep
    | Product
    | GramProduct
    | ColumnSquares
    | RowNorms
    | DualColumns
    | DualMetric
    | DualStep
    | Call
)


class Reply(NamedTuple):
    """The numbers that a request did not ask for mean nothing."""

    vector: Array
    """This rank's part. The next request overwrites it."""
    norm: float = 0.0
    """The weighted norm of the row vector that was computed, with the penalty's rows."""
    data_norm: float = 0.0
    """The same without the penalty's rows."""
    unit_norm: float = 0.0
    """The norm that the residuals would have if every row had length 1."""
    gain: float = 0.0
    """``<step, z - x>`` for any z that solves the system."""
    length: float = 0.0
    """The norm of the vector, where that came with the other sums."""


def reads_x(request: Request) -> bool:
    """Whether the ranks need their halos of x."""
    if isinstance(request, Product):
        return request.alpha != 0
    return not isinstance(request, ColumnSquares | DualColumns | Call)


def returns_vector(request: Request) -> bool:
    """Whether there is a vector to pool."""
    if isinstance(request, Product):
        return request.gamma != 0
    return not isinstance(request, RowNorms | DualMetric | Call)


def norms_wanted(request: Request) -> int:
    """How many of the reply's three norms, from the first. A `Sweep` is no such request."""
    if isinstance(request, Product) and not request.penalty_only:
        return 3 if request.all_norms else 1
    return 1 if isinstance(request, DualStep) else 0


def cost(request: Request) -> float:
    """The time that a request takes, in passes of a `Product` over all rows."""
    match request:
        case Sweep(symmetric=symmetric, parts=parts):  # each row waits for the one before
            return (3.0 if symmetric else 1.5) / parts
        case Product(on_subset=True):
            return 0.4
        case GramProduct():
            return 0.25
        case Call():
            return 0.0
    return 1.0


HEADER_BYTES = 40
_KINDS: tuple[Any, ...] = get_args(Request)
_CODES: dict[type, str] = {RowVector: "B", bool: "?", int: "i", float: "d"}
_FIELD_TYPES = [tuple(map(type, kind._field_defaults.values())) for kind in _KINDS]
_FORMATS = [struct.Struct("=B" + "".join(map(_CODES.__getitem__, f))) for f in _FIELD_TYPES]


def encode(request: Request) -> bytes:
    """A header, which starts with the kind of request."""
    kind = _KINDS.index(type(request))
    return _FORMATS[kind].pack(kind, *request).ljust(HEADER_BYTES, b"\0")


def decode(header: bytes) -> Request:
    """The reverse of `encode`."""
    kind, *fields = _FORMATS[header[0]].unpack_from(header)
    request: Request = _KINDS[kind]._make(fields)
    return request
