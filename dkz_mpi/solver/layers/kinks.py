"""What the ranks do with their rows' `terms`, when the team asks.

The image of x is in the rows' vector `RESIDUAL`, and that of a move in `U`.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from dkz_mpi.kernels.select import norm
from dkz_mpi.kernels.stored import StoredBlock
from dkz_mpi.network.orders import RESIDUAL, B, U
from dkz_mpi.solver.auto.rungs import Rungs
from dkz_mpi.solver.findings.findings import Facts, Findings
from dkz_mpi.solver.findings.ranks import Ranks
from dkz_mpi.solver.findings.scales import Scales
from dkz_mpi.solver.layers.terms import Absolute, Loss, Shape, Term
from dkz_mpi.system import Array

_OUTLYING = 3  # scales
_MOST_ROUNDS = 100


class Model(NamedTuple):
    """A plain problem whose gradient at x is that of the terms."""

    findings: Findings
    rungs: Rungs
    rhs_norm: float


class Kinks:
    """Every rank makes one. Its attributes that are functions are collective over the team."""

    def __init__(self, ranks: Ranks, facts: Facts) -> None:
        self._ranks, self._facts, self._route = ranks, facts, ranks.route
        self._losses, self._absolutes = list[Loss](), list[Absolute]()
        self.outliers = np.empty(0, np.int64)
        """The numbers, in the whole system, of this rank's rows that have been named so."""
        share = ranks.route.shared
        self.begin, self.pull, self.slope = map(share, (self._begin, self._pull, self._slope))
        self.estimate_scale, self.ascend = share(self._estimate_scale), share(self._ascend)
        self.mark_zeros, self.name_outliers = share(self._mark_zeros), share(self._name_outliers)
        self.soften = share(self._soften)
        self._model, self._restore = share(self._model_everywhere), share(self._restore_everywhere)

    def _vector(self, term: Term, which: int) -> Array:
        return self._route.row_vector(term.block, which, 0)

    def _residual(self, term: Term) -> Array:
        return np.asarray(term.b - self._vector(term, RESIDUAL))

    def _sums(self, *values: float) -> list[float]:
        self._ranks.world.reduce(totals := np.array(values, float))
        return totals.tolist()  # type: ignore[no-any-return]

    def _norms(self, *lists: list[float]) -> list[float]:
        everyones = self._ranks.world.allgather([math.hypot(*norms) for norms in lists])
        return [math.hypot(*norms) for norms in zip(*everyones, strict=True)]

    def _begin(self, has_l1: bool) -> None:
        """Take the rows as they are now posed."""
        blocks = self._ranks.network.forest.blocks.values()
        sides = {block: self._route.row_vector(block, B, 0).copy() for block in blocks}
        self._losses = [Loss(block, b) for block, b in sides.items() if not block.is_penalty]
        self._absolutes = [Absolute(k, b) for k, b in sides.items() if k.is_penalty and has_l1]

    def _pull(self, shape: Shape, is_of_l1: bool) -> list[float]:
        """Put the pulls in `U`: of l1, or else all others, without their weights.

        Returns the weighted norm of the others, or else the violation.
        """
        norms = []
        for term in self._absolutes if is_of_l1 else ():
            self._vector(term, U)[...] = pulls = term.pulls(self._residual(term), shape)
            norms.append(term.violation(pulls, shape) if shape.stiffness else 0.0)
        for each in () if is_of_l1 else self._all_terms():
            r, u = self._residual(each), self._vector(each, U)
            u[...] = each.clipped(r, shape) if isinstance(each, Loss) else r
            norms.append(each.block.weighted_norm(u, 0.0))
        return self._norms(norms)

    def _all_terms(self) -> Iterator[Term]:
        """A penalty without l1 has plain squares."""
        yield from self._losses
        yield from self._absolutes
        for block in () if self._absolutes else self._ranks.network.forest.blocks.values():
            if block.is_penalty:
                yield Term(block, self._route.row_vector(block, B, 0))

    def _slope(self, shape: Shape, length: float) -> list[float]:
        """How steeply the objective falls along the move, after so much of it."""
        total = 0.0
        for term in self._all_terms():
            r, move = self._residual(term), self._vector(term, U)
            r -= length * move
            total += term.slope(r, move, shape)
        return self._sums(total)

    def _ascend(self, shape: Shape) -> None:
        """Make the pulls of l1 its multipliers, and leave them in `U`."""
        for term in self._absolutes:
            term.adopt(pulls := term.pulls(self._residual(term), shape))
            self._vector(term, U)[...] = pulls

    def _soften(self) -> None:
        """Put in `U` the pulls that the image would have, with a stiffness of 1 and no limit."""
        for term in self._absolutes:
            self._vector(term, U)[...] = term.softened(self._vector(term, RESIDUAL))

    def _mark_zeros(self, shape: Shape) -> None:
        """Put in `U` the sign of each row that is at rest and has only one unknown, or 0."""
        for term in self._absolutes:
            marks = self._vector(term, U)
            marks.fill(0)
            if isinstance(term.block, StoredBlock):
                entries = term.block.lone_entries()
                marks += (
                    entries
                    / np.where(entries, abs(entries), 1)
                    * term.at_rest(self._residual(term), shape)
                )

    def _estimate_scale(self, expected: float, start: float) -> float:
        """That at which the clipped residuals' squares sum to the ``expected`` multiple of its own.

        This is Huber's second proposal. Newton's method comes down on it from above.
        """
        sizes = [t.sizes(self._residual(t))[:: t.block.source.parts] for t in self._losses]
        scale = start
        for _ in range(_MOST_ROUNDS):
            inside = [some[some <= scale] for some in sizes]
            (length,) = self._norms([norm(some) for some in inside])
            (room,) = self._sums(sum(map(len, inside)) - sum(map(len, sizes)))
            found = length / math.sqrt(expected + room) if expected + room > 0 else math.inf
            if not abs(found - scale) > 1e-12 * found and found < math.inf:
                break
            scale = found
        return scale

    def _name_outliers(self, scale: float) -> None:
        for term in self._losses:
            block, sizes = term.block, term.sizes(self._residual(term))
            rows = (block.start + np.flatnonzero(sizes > _OUTLYING * scale)) // block.source.parts
            self.outliers = np.union1d(self.outliers, rows)

    @contextmanager
    def modelled(self, shape: Shape, slack: float, damp: float, slot: int) -> Iterator[Model]:
        """For a while, the blocks pose the `Model`. Its findings replace the last in that slot."""
        yield self._model(shape, slack, damp, slot)
        self._restore()

    def _model_everywhere(self, shape: Shape, slack: float, damp: float, slot: int) -> Model:
        norms = []
        with self._ranks.world.together():
            for term in (*self._losses, *self._absolutes):
                roots, b = term.model(self._vector(term, RESIDUAL), shape, slack)
                self._pose(term, roots, b)
                norms.append(term.block.weighted_norm(b, 0.0))
        ranks = self._ranks.branch(slot)
        findings = Findings(ranks, self._facts, Scales(ranks), damp)
        _ = findings.scales.sizes
        return Model(findings, findings.kept(Rungs), *self._norms(norms))

    def _restore_everywhere(self) -> None:
        for term in (*self._losses, *self._absolutes):
            self._pose(term, term.roots, term.b)

    def _pose(self, term: Term, roots: Array | None, b: Array) -> None:
        if roots is not term.block.scales:
            term.block.weigh(roots)
        self._vector(term, B)[...] = b

    def close(self) -> None:
        """Leave the blocks with their own weights, whatever has happened. Not collective."""
        self._restore_everywhere()
