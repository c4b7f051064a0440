"""From a factor to the shortest x, where columns are dependent.

Each grounded pivot stands for a null vector, and a few of those are simply computed. For many, a
second factor of ``A^H A + delta^2`` serves: ``delta^2`` times its inverse is all but the projection
on the null space. Either way, the rows themselves must confirm that the vectors are null.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np

from dkz_mpi.kernels.columns import as_array
from dkz_mpi.network import orders
from dkz_mpi.relaxation.krylov import generic, generic_at
from dkz_mpi.solver.findings.findings import Findings
from dkz_mpi.solver.findings.null_space import NullSpace, only_looks_null
from dkz_mpi.solver.preconditioners.face import by_rows
from dkz_mpi.solver.preconditioners.sparse.inverse import Inverse
from dkz_mpi.system import Array

MOST_LISTED = 32
"""Null vectors."""
_NULL = 1e-13  # what A with unit columns may leave of a null vector of length 1
_NOISE = 1e-12  # in the entries of a null vector that has been refined
_MOST_POWERS = 6
_INVOLVED = 1e-9  # a share in a null vector that leaves an unknown undetermined


class Form(ABC):
    """Vectors are in the user's units. All is collective over the team."""

    def __init__(self, findings: Findings, inverse: Inverse) -> None:
        self._findings, self.inverse, self._ranks = findings, inverse, findings.ranks

    def _solve(self, descent: Array) -> Array:
        scales = self._findings.unit_scales
        return by_rows(scales, self.inverse.solve(by_rows(scales, descent)))

    def _generic(self) -> Array:
        numbers = as_array(self._ranks.space.ownership.owned)
        return np.asarray(generic_at(numbers, 2) * (self._findings.lengths > 0))

    def _is_null(self, x: Array, floor: float = 0.0) -> bool:
        """Whether the undamped rows leave only rounding of x, also when each has length 1."""
        findings, route = self._findings, self._ranks.route
        size = max(route.space.norm(x * findings.lengths), floor)
        is_graded = findings.scales.row_spread > 10
        order = orders.image(0.0, orders.SCRATCH)
        reply = route.ask(order, x.astype(route.dtype))
        usual = math.sqrt(max(findings.facts.shape[0] / findings.facts.shape[1], 1))
        is_seen = is_graded and not reply.unit_norm <= 10 * _NULL * usual * size
        return reply.norm <= _NULL * size and not is_seen

    @abstractmethod
    def settle(self) -> int | None:
        """The dimension of the null space, or None if this form does not hold."""

    @abstractmethod
    def apply(self, descent: Array) -> Array: ...

    @abstractmethod
    def confine(self, x: Array) -> Array:
        """Take out the part in the null space."""

    @abstractmethod
    def variances(self) -> tuple[Array, Array]:
        """For unit columns, with NaN where undetermined. And which need a solve of their own."""


class Listed(Form):
    """With a vector for each grounded pivot, of which there may be none."""

    def __init__(self, findings: Findings, inverse: Inverse) -> None:
        super().__init__(findings, inverse)
        self._null: NullSpace | None = None

    def settle(self) -> int | None:
        findings, space, grounded = self._findings, self._ranks.space, self.inverse.grounded
        counts = space.team.allgather(int(grounded.sum()))
        if not 0 < (count := sum(counts)) <= MOST_LISTED:
            return None if count else 0
        weights, scales = np.zeros((space.length, count)), findings.unit_scales
        first = sum(counts[: space.team.rank])
        weights[np.flatnonzero(grounded), first + np.arange(counts[space.team.rank])] = 1
        vectors = self.inverse.null_vectors(weights)
        for _ in range(3):
            pulls = [self._pull(np.ascontiguousarray(v * scales)) * scales for v in vectors.T]
            change = self.inverse.solve(np.stack(pulls, 1))
            vectors = vectors - change
            vectors /= space.hypots(*np.linalg.norm(vectors, axis=0))
            if space.largest(change) <= 1e-8:
                break
        if not self._is_null(vectors @ (2 + generic(count) / 4) * scales):
            return None
        if findings.scales.has_heavy_rows and any(
            only_looks_null(self._ranks.route, vector, scales, _NOISE) for vector in vectors.T
        ):
            return None
        self._null = NullSpace(np.ascontiguousarray(vectors.T), scales, _NOISE, space)
        return count

    def _pull(self, x: Array) -> Array:
        """``A^H A x``, without the damping."""
        damp = self._findings.damp
        return np.asarray(self._findings.times(x)[0] - damp * (damp * x))

    def apply(self, descent: Array) -> Array:
        return self.confine(self._solve(self.confine(descent)))

    def confine(self, x: Array) -> Array:
        return x if self._null is None else self._null.remove_from(self._ranks.space, x)

    def variances(self) -> tuple[Array, Array]:
        found, largest = self.inverse.diagonal()
        if self._null is not None:
            found[self._null.involved] = np.nan
        return found, found < 1e-10 * largest


class Shifted(Form):
    """``inverse`` has ``delta^2`` on its diagonal, in the user's units."""

    def __init__(self, findings: Findings, inverse: Inverse, delta: float) -> None:
        super().__init__(findings, inverse)
        self._weights, self._powers = delta * findings.unit_scales, 1
        self._involved = np.zeros(len(self._weights), bool)

    def _null_part(self, x: Array) -> Array:
        return by_rows(self._weights, self.inverse.solve(by_rows(self._weights, x)))

    def settle(self) -> int | None:
        space, findings = self._ranks.space, self._findings
        x = self._null_part(self._generic() * findings.unit_scales)
        for self._powers in range(2, _MOST_POWERS + 1):
            x = self._null_part(x)
            if self._is_null(x, 1.0):
                self._involved = np.abs(x * findings.lengths) > _INVOLVED
                trace = (self._weights**2 * self.inverse.diagonal()[0]).sum()
                return round(space.sums(float(trace))[0])
        return None

    def apply(self, descent: Array) -> Array:
        step = self._solve(descent - self._null_part(descent))
        for _ in range(2):  # the solve magnifies what rounding has left in the null space
            step = step - self._null_part(step)
        return step

    def confine(self, x: Array) -> Array:
        part = x
        for _ in range(self._powers):
            part = self._null_part(part)
        return np.asarray(x - part)

    def variances(self) -> tuple[Array, Array]:
        return np.where(self._involved, np.nan, 0.0), ~self._involved
