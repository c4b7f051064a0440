"""The preconditioners that cost nothing to make, and for which only vectors leave a rank."""

from __future__ import annotations

from dkz_mpi.solver.preconditioners.face import Preconditioner, by_rows
from dkz_mpi.system import Array

_SAFE = 1e100  # beyond it, or its inverse, a scale is not squared


class Plain(Preconditioner):
    """None, but for one factor that gives A a Frobenius norm of 1."""

    name, is_diagonal = "none", True

    def __init__(self, norm: float) -> None:
        super().__init__()
        self._scale = 1 / max(norm, 1e-300)

    @property
    def scales(self) -> float:
        return self._scale

    def apply(self, descent: Array) -> Array:
        scale = self._scale
        return descent * (scale * scale) if 1 / _SAFE < scale < _SAFE else descent * scale * scale


class UnitColumns(Preconditioner):
    """``scales`` are the inverse lengths of this rank's columns."""

    name, is_diagonal = "columns", True

    def __init__(self, scales: Array) -> None:
        super().__init__()
        is_safe = ((scales == 0) | ((scales > 1 / _SAFE) & (scales < _SAFE))).all()
        self._scales, self._squares = scales, scales * scales if is_safe else None

    @property
    def scales(self) -> Array:
        return self._scales

    def apply(self, descent: Array) -> Array:
        if self._squares is not None:
            return by_rows(self._squares, descent)
        return by_rows(self._scales, by_rows(self._scales, descent))
