"""The products with A that the iterations are written in.

x and the vectors that come back are split over their owners. Vectors with one entry a row stay
with the rows. W is the diagonal matrix of the row weights, and A includes the rows of any penalty.
Each function is one pass over the rows, even where it takes two products, and is collective over
the team. The next one overwrites the vector of its reply.
"""

from __future__ import annotations

from collections.abc import Callable

from dkz_mpi.parallel.requests import GramProduct, Product, Reply, Request, RowVector
from dkz_mpi.system import Array


class Operator:
    """The matrix A on its ranks. ``ask`` makes one pass over its rows, for a request and an x."""

    def __init__(self, ask: Callable[[Request, Array], Reply]) -> None:
        self.ask = ask

    def residual(
        self,
        x: Array,
        gradient: float = 0.0,
        *,
        keep: bool = True,
        is_zero: bool = False,
        on_subset: bool = False,
    ) -> Reply:
        """The norms of ``r = b - A x``, and the multiple ``gradient`` of ``A^H W r``.

        The rows ``keep`` r as their residual. If x ``is_zero``, A is not read for r.
        """
        target = RowVector.RESIDUAL if keep else RowVector.SCRATCH
        alpha = 0.0 if is_zero else -1.0
        return self.ask(
            Product(target, alpha, RowVector.B, 1.0, gradient, True, False, False, on_subset), x
        )

    def kept_residual(
        self, like: Array, gradient: float, kept: RowVector = RowVector.RESIDUAL
    ) -> Reply:
        """`residual`, from that which the rows keep. ``like`` is any split vector."""
        return self.ask(Product(kept, 0.0, kept, 1.0, gradient, all_norms=True), like)

    def homogeneous_residual(self, x: Array, gradient: float = 0.0, *, keep: bool = False) -> Reply:
        """`residual` for b = 0, to ``keep`` for a probe. Its unit norm is that for unit columns."""
        target = RowVector.PROBE if keep else RowVector.SCRATCH
        return self.ask(Product(target, -1.0, gamma=gradient, all_norms=True, unit_columns=True), x)

    def norms(self, x: Array) -> Reply:
        """The norms of ``A x``."""
        return self.ask(Product(all_norms=True), x)

    def normal_product(self, x: Array, *, on_subset: bool = False) -> Reply:
        """``A^H W A x``, and the norm of ``A x``."""
        return self.ask(Product(gamma=1.0, on_subset=on_subset), x)

    def gram_product(self, x: Array) -> Array:
        """``A^H W A x``, from the Gram matrices that the blocks have made of their own rows."""
        return self.ask(GramProduct(), x).vector

    def update_u(
        self, u: RowVector, alpha: float, v: Array, beta: float, old: RowVector, own_norm: float
    ) -> Reply:
        """``u = alpha A v + beta old``. The reply has ``A^H W u``, and the norm of u.

        That includes each rank's ``own_norm`` of further entries, so that one sum serves both.
        """
        return self.ask(Product(u, alpha, old, beta, 1.0, own_norm=own_norm), v)

    def keep_image(self, x: Array) -> None:
        """``u = A x``, which the rows keep."""
        self.ask(Product(RowVector.U), x)

    def centre_penalty(self, x0: Array) -> None:
        """Make ``L x0`` the right-hand side of the penalty's rows L."""
        self.ask(Product(RowVector.B, penalty_only=True), x0)

    def adjoint_of_u(self, like: Array, *, penalty_only: bool = False) -> Array:
        """``A^H W u``, or with ``penalty_only`` ``L^H u``. ``like`` is any split vector."""
        request = Product(RowVector.U, 0.0, RowVector.U, 1.0, 1.0, penalty_only=penalty_only)
        return self.ask(request, like).vector
