"""What a method can ask of the rows, and what it gets back. Each request is one pass over them."""

from __future__ import annotations

import struct
from collections.abc import Generator
from typing import NamedTuple, TypeAlias, TypeVar

from dkz_mpi.system import Array

T = TypeVar("T")

SWEEP, PRODUCT, NORMAL, COLUMNS, ROWS, CALL, NARROW, ASCEND = range(8)
NOTHING, B, RESIDUAL, U, SCRATCH = range(5)
"""The vectors that a solve keeps beside each block, with one entry a row."""


class Order(NamedTuple):
    """What to do with the vector x that goes with it. It is the header of a message down an edge.

    A sweep returns the pooled step, for the right-hand side ``source``. With a ``target`` it is
    tracked, and returns figures too. A product sets ``target = t A x + c source``, and returns its
    norms and ``f A^H target``. ``NORMAL`` returns ``A^H A x`` and nothing else. ``NARROW`` is a
    product by the blocks' `narrowed` copies where they have them. ``COLUMNS`` returns the
    squared column norms of ``f A``, and ``ROWS`` has the blocks measure the rows of ``A diag(x)``.
    ``ASCEND`` is a step of the blocks' `ascent`, with the length t and the limit c. A call has no
    vector: it starts shared task number ``source`` on the ranks that serve.
    """

    kind: int
    source: int = NOTHING
    target: int = NOTHING
    t: float = 1.0
    """For a sweep: below 1, the omega for noisy rows, in place of their own."""
    c: float = 0.0
    """For a sweep: whether each row has an unknown of its own, which is kept as `U`."""
    f: float = 1.0
    """With 0, no vector comes back. For a sweep: into how many parts each block's rows are cut."""
    lane: int = 0
    """Whose row vectors to use, among several right-hand sides."""
    part: int = 0
    """Which of those parts a sweep takes."""
    symmetric: bool = False
    """Whether each node sweeps again, backwards, as it pools."""
    restricted: bool = False
    """A sweep: only the leaves. Any other: only the penalty, without its weight or figures."""
    rescaled: bool = False
    """For a product: unit rows come after unit columns. For ``COLUMNS``: after unit rows."""

    @property
    def share(self) -> float:
        """Of the rows that it reads."""
        return 1 / self.f if self.kind == SWEEP else 1.0

    @property
    def cost(self) -> float:
        """In products with all the rows. In a sweep, each row waits for the one before."""
        if self.kind == NORMAL:  # which is asked only of condensed rows
            return 0.25
        if self.kind == NARROW:
            return 0.4
        return 1.5 * (1 + self.symmetric) / self.f if self.kind == SWEEP else 1.0

    @property
    def is_weighed(self) -> bool:
        """Whether the reply has all its figures, and not just the first."""
        return self.target in (RESIDUAL, SCRATCH) and not self.restricted


HEADER = struct.Struct("=3B3d2B3?")
FIGURES = struct.Struct("=q3d")
"""The header of a message up an edge: the alerts, and then the numbers of the `Reply`."""


class Reply(NamedTuple):
    """``vector`` is this rank's part, and the next pass overwrites it."""

    vector: Array
    norm: float
    """From a tracked sweep: that of the step, or 0 if it is not known."""
    unit_norm: float
    """The norm if every row had length 1. From a sweep: that of the residuals that the rows met."""
    other: float
    """From a product: the norm without the penalty's rows. From a sweep: the step's inner product
    with the way to a solution, if there is one."""


Request: TypeAlias = tuple[Order, Array]
Asking: TypeAlias = Generator[Request, Reply, T]
"""Code that yields a request wherever it needs a pass, and is sent the reply."""

STEP = Order(SWEEP, B)
"""``Q x - x``, where Q is one iteration of the paper."""
TRACKED_STEP = Order(SWEEP, B, SCRATCH)
"""The same, with its figures."""
DAMPED_STEP = Order(SWEEP, B, c=1.0)
"""The same, for rows that each have an unknown of their own."""
LINEAR_STEP = Order(SWEEP)
"""``P x - x``, the step for b = 0."""
SYMMETRIC_STEP = Order(SWEEP, symmetric=True)
"""``S x - x``, the same with a sweep back on the way up."""
LEAF_STEP = Order(SWEEP, restricted=True)
"""``P x - x`` with only the leaves at work."""
CORRECTION = Order(SWEEP, RESIDUAL, symmetric=True)
"""Given zeros: the symmetric step at the x last measured, computed from its residual."""
NORMAL_PRODUCT = Order(NORMAL)
"""``A^H A x``, from the blocks' Gram matrices where they have them."""
CENTRE = Order(PRODUCT, B, B, f=0.0, restricted=True)
"""Given x0: make its image the penalty's right-hand side."""
CURVATURE = Order(PRODUCT, RESIDUAL, U)
"""``A^H A x`` and the norm of ``A x``."""
IMAGE = Order(PRODUCT, B, RESIDUAL, f=0.0)
"""Keep ``A x`` in place of the residual."""
BACK = Order(PRODUCT, U, U, t=0.0, c=1.0)
"""``A^H W u``, whatever x is."""
PENALTY_BACK = BACK._replace(restricted=True)
PENALTY_COLUMNS = Order(COLUMNS, t=0.0, restricted=True)
PENALTY_LENGTHS = Order(ROWS, f=0.0, restricted=True)
PENALTY_SHARES = Order(ASCEND, f=0.0, restricted=True)
"""Given the shares: have the penalty's `ascent` measure its rows."""


def ascent(length: float, limit: float, careful: bool = False) -> Order:
    """Of the penalty's rows if there is a ``limit``, and else of A's. The duals are kept as `U`.

    Returns the norm of their change, and ``A^H`` of it. The first has no ``length``, and returns
    the squared lengths of those rows' columns.
    """
    return Order(ASCEND, B, U, length, limit, symmetric=careful, restricted=limit > 0)


def in_rounds(count: int) -> list[Order]:
    """A `TRACKED_STEP` for each of so many parts of the rows."""
    return [TRACKED_STEP._replace(part=k, f=count) for k in range(count)]


def residual(is_zero: bool = False, factor: float = 0.0, keep: bool = True) -> Order:
    """``r = b - A x`` and ``factor * A^H r``. Where x ``is_zero``, A is not read for r."""
    return Order(PRODUCT, B, RESIDUAL if keep else SCRATCH, t=is_zero - 1.0, c=1.0, f=factor)


def image(factor: float, target: int = RESIDUAL) -> Order:
    """The `residual` for b = 0, whose unit norm is that with unit columns."""
    return Order(PRODUCT, B, target, rescaled=True, t=-1.0, f=factor)


def weigh(source: int, rescaled: bool) -> Order:
    """The norms of b or of the kept residual. A is not read."""
    return Order(PRODUCT, source, SCRATCH, rescaled=rescaled, t=0.0, c=1.0, f=0.0)


def bidiagonalise(t: float, c: float, first: bool) -> Order:
    """``u = t A v + c u`` and ``A^H u``. The ``first`` old u is the kept residual."""
    return Order(PRODUCT, RESIDUAL if first else U, U, t, c)


def aside(factor: float) -> Order:
    """The norms of ``A x``, and ``factor * A^H A x``. It disturbs no method."""
    return Order(PRODUCT, B, SCRATCH, f=factor)
