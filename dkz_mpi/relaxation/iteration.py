"""The whole iteration as a function of the leaf omegas, in a few dimensions.

The leaves come last on every path, so the iteration's matrix is affine in their omegas. A small
model of it therefore serves for all values at once, and a search costs no further passes.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dkz_mpi.comm import alerts
from dkz_mpi.parallel.generic import generic_vector, orthogonalise
from dkz_mpi.parallel.requests import RowVector, Sweep
from dkz_mpi.parallel.route import Route
from dkz_mpi.relaxation import arnoldi
from dkz_mpi.system import Array

_LINEAR = Sweep(RowVector.ZERO)  # P x - x, the step for b = 0
_LARGEST_GROWTH = 1e100  # an iteration that magnifies so much leaves only rounding to measure


class OutOfTimeError(Exception):
    """A signal or the time limit has ended the search."""


class Iteration:
    """The paper's operator P at any leaf omegas, which ``publish`` sets everywhere. Collective."""

    def __init__(self, route: Route, publish: Callable[[Array], None]) -> None:
        self._route, self._publish, self.space = route, publish, route.space
        layout = route.network.layout
        self.dimension = min(sum(layout.counts), route.network.unknowns)
        """An upper bound on the dimension of the row space."""
        self.has_inner_rows = layout.has_inner_rows

    def _step(self, x: Array, sweep: Sweep = _LINEAR) -> Array:
        if self.space.alerts(alerts.ENDING):
            raise OutOfTimeError
        return self._route.ask(sweep, x).vector

    def krylov(
        self, leaf_omega: Array, steps: int, leaves_only: bool = False
    ) -> tuple[Array, Array]:
        """Return an orthonormal basis V of a Krylov space of P at these values, and ``V^H P V``."""
        self._publish(leaf_omega)
        sweep = _LINEAR._replace(leaves_only=leaves_only)
        start = -self._step(generic_vector(self.space).astype(self.space.dtype), sweep)
        run = arnoldi.Arnoldi(self.space, start, min(steps, self.dimension))
        while not run.done:
            run.feed(-self._step(run.vector, sweep))
        return run.basis, np.eye(len(run.basis)) - run.hessenberg[:-1]

    def row_space(self, leaf_omega: Array) -> Array:
        """Return an orthonormal basis of the row space: the range of an admissible ``I - P``."""
        self._publish(leaf_omega)
        count, space = self.dimension, self.space
        starts, images = (np.zeros((count, space.length), space.dtype) for _ in range(2))
        triangle = np.zeros((count, count), space.dtype)
        for k in range(count):
            starts[k] = generic_vector(space, k + 1)
            orthogonalise(space, starts[:k], starts[k])
            starts[k] /= space.norm(starts[k])
            images[k] = self._step(starts[k])
            if not (size := space.norm(images[k])) < _LARGEST_GROWTH:
                return images[:0]
            triangle[:k, k] = orthogonalise(space, images[:k], images[k])
            length = space.norm(images[k])
            # What is left of a dependent image is rounding, which need not be orthogonal.
            triangle[k, k] = length = length if length > 1e-14 * size else 0.0
            images[k] /= length or np.inf
        left, values, _ = np.linalg.svd(triangle)
        kept = space.agreed(left[:, values > 1e-12 * values[0]])
        return np.asarray(np.einsum("ki,kj->ij", kept, images))

    def restricted(self, basis: Array, leaf_omega: Array) -> Array:
        """Return ``V^H P V`` at these values, for the rows V of ``basis``."""
        if not leaf_omega.any() and not self.has_inner_rows:
            return np.eye(len(basis))
        self._publish(leaf_omega)
        columns = [self.space.inner(basis, self._step(v)) for v in basis]
        return np.asarray(np.eye(len(basis)) + np.reshape(columns, (len(basis),) * 2).T)
