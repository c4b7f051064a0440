"""The caller's own preconditioner. Each rank of the team applies it to the whole vector."""

from __future__ import annotations

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.inputs.given import NOT_DEFINITE, GivenInverse
from dkz_mpi.matrix.cache import MatrixCache
from dkz_mpi.parallel.generic import generic_vector
from dkz_mpi.precondition.base import Preconditioner
from dkz_mpi.precondition.cost import Cost
from dkz_mpi.system import Array


class Given(Preconditioner):
    name = "given"

    def __init__(self, cache: MatrixCache, inverse: GivenInverse) -> None:
        super().__init__(cache)
        self._inverse, self._scale = inverse, 1.0

    def cost(self) -> Cost:
        return Cost.known(self.cache.traits.one_pass)

    def update(self) -> None:
        """Scale it so that ``<y, M y> = |A M y|^2`` for a random y, as for the true inverse."""
        space = self.cache.ranks.space
        y = (generic_vector(space, 1) * self.cache.lengths).astype(space.dtype)
        z = self.apply(y)
        if length := self.cache.image_norm(z):
            self._scale = space.dot(y, z) / length / length
        self.is_made = True

    def apply(self, descent: Array) -> Array:
        space = self.cache.ranks.space
        whole = space.ownership.whole(descent)
        with space.team.together():
            image = self._inverse.times(whole)
            if np.isfinite(whole).all() and whole.any():
                size = np.abs(whole).max()
                if not np.vdot(whole / size, image).real >= 0:
                    raise InputError(NOT_DEFINITE)
        return np.asarray(self._scale * space.ownership.part_of(image))
