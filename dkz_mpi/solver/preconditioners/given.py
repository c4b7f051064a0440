"""The caller's own preconditioner. Each rank of the team applies it to the whole vector."""

from __future__ import annotations

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.inputs.given import NOT_DEFINITE, GivenInverse
from dkz_mpi.kernels.columns import as_array
from dkz_mpi.relaxation.krylov import generic_at
from dkz_mpi.solver.findings.findings import Findings
from dkz_mpi.solver.preconditioners.face import Preconditioner
from dkz_mpi.system import Array


class Given(Preconditioner):
    """Making one is collective over the team, and takes a pass to find its scale."""

    name = "given"

    def __init__(self, findings: Findings, inverse: GivenInverse) -> None:
        super().__init__()
        self._findings, self._inverse, self._scale = findings, inverse, 1.0
        space = findings.ranks.space
        y = (generic_at(as_array(space.ownership.owned), 1) * findings.lengths).astype(space.dtype)
        z = self.apply(y)
        if length := findings.times(z, back=False)[1]:
            self._scale = space.dot(y, z) / length / length

    @property
    def scales(self) -> Array:
        return self._findings.unit_scales

    def apply(self, descent: Array) -> Array:
        space = self._findings.ranks.space
        whole = space.ownership.whole(descent)
        with space.team.together():
            image = self._inverse.times(whole)
            if np.isfinite(whole).all() and whole.any():
                size = np.abs(whole).max()
                if not np.vdot(whole / size, image).real >= 0:
                    raise InputError(NOT_DEFINITE)
        return np.asarray(self._scale * space.ownership.part_of(image))
