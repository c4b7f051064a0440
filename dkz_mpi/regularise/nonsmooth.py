"""What the ranks do with their rows' `terms`, when the team asks.

The image of x is in the rows' vector `RESIDUAL`, and that of a move in `U`.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from dkz_mpi.auto.candidates import Candidates
from dkz_mpi.matrix.cache import MatrixCache, Traits
from dkz_mpi.matrix.norms import Norms
from dkz_mpi.parallel.ranks import Ranks
from dkz_mpi.parallel.requests import RowVector
from dkz_mpi.regularise.terms import Absolute, Kinked, Loss, Term, TermParameters
from dkz_mpi.rows.ascent import ascent
from dkz_mpi.rows.select import combine, norm
from dkz_mpi.rows.stored import StoredBlock
from dkz_mpi.system import Array

_OUTLYING = 3  # scales
_MOST_ROUNDS = 100


class Model(NamedTuple):
    """A plain problem whose gradient at x is that of the terms."""

    cache: MatrixCache
    rhs_norm: float


class NonsmoothTerms:
    """Every rank makes one. Its attributes that are functions are collective over the team."""

    def __init__(self, ranks: Ranks, traits: Traits, has_pairs: bool) -> None:
        self._has_pairs = has_pairs
        self._ranks, self._traits, self._route = ranks, traits, ranks.route
        self._caches = ranks.network.caches
        self._terms, self._losses, self._absolutes = list[Term](), list[Loss](), list[Absolute]()
        self._slots = dict[int, MatrixCache]()
        self.outliers = np.empty(0, np.int64)
        """The numbers, in the whole system, of this rank's rows that have been named so."""
        share = ranks.route.shared
        self.begin, self.pull = share(self._begin), share(self._pull)
        self.value, self.slope = share(self._value), share(self._slope)
        self.estimate_scale, self.ascend = share(self._estimate_scale), share(self._ascend)
        self.mark_zeros, self.name_outliers = share(self._mark_zeros), share(self._name_outliers)
        self.start_ascent, self.end_ascent = share(self._start_ascent), share(self._end_ascent)
        self.learn, self.forget = share(self._learn), share(self._forget)
        self._model, self._restore = share(self._model_everywhere), share(self._restore_everywhere)

    def _vector(self, term: Term, which: RowVector) -> Array:
        return self._route.row_vector(term.block, which, 0)

    def _residual(self, term: Term) -> Array:
        return np.asarray(term.b - self._vector(term, RowVector.RESIDUAL))

    def _sizes(self, term: Loss) -> Array:
        return term.moduli(term.weighted(self._residual(term)))

    def _sums(self, *values: float) -> list[float]:
        self._ranks.world.reduce(totals := np.array(values, float))
        return totals.tolist()  # type: ignore[no-any-return]

    def _norms(self, *lists: list[float]) -> list[float]:
        everyones = self._ranks.world.allgather([math.hypot(*norms) for norms in lists])
        return [math.hypot(*norms) for norms in zip(*everyones, strict=True)]

    def _begin(self, has_l1: bool, is_robust: bool) -> None:
        """Take the rows as they are now posed."""
        self._forget(*self._slots)
        self._terms, self._losses, self._absolutes = [], [], []
        for block in self._ranks.network.forest.blocks.values():
            b = self._route.row_vector(block, RowVector.B, 0)
            if block.is_penalty and has_l1:
                self._absolutes.append(Absolute(block, b.copy(), self._caches[block]))
            elif is_robust and not block.is_penalty:
                self._losses.append(Loss(block, b.copy(), self._has_pairs))
            else:
                self._terms.append(Term(block, b))
        self._terms += self._kinked

    @property
    def _kinked(self) -> list[Kinked]:
        return [*self._losses, *self._absolutes]

    def _pull(self, parameters: TermParameters, is_of_l1: bool) -> list[float]:
        """Put the pulls in `U`: of l1, or else all others, without their weights.

        Returns the weighted norm of the others, or else the violation.
        """
        norms = []
        for term in self._absolutes if is_of_l1 else ():
            self._vector(term, RowVector.U)[...] = pulls = term.pulls(
                self._residual(term), parameters
            )
            norms.append(term.violation(pulls, parameters) if parameters.stiffness else 0.0)
        for each in () if is_of_l1 else self._terms:
            r, u = self._residual(each), self._vector(each, RowVector.U)
            u[...] = each.clipped(r, parameters)
            norms.append(each.block.weighted_norm(u, 0.0))
        return self._norms(norms)

    def _value(self, parameters: TermParameters, share: float) -> list[float]:
        """The sum of the terms, at that share of the way between two points.

        For this alone, `U` holds the first one's residual and `RESIDUAL` the second's.
        """
        total = 0.0
        for term in self._terms:
            r = np.empty_like(first := self._vector(term, RowVector.U))
            combine(r, 1 - share, first, share, self._vector(term, RowVector.RESIDUAL))
            total += term.value(r, parameters)
        return self._sums(total)

    def _slope(self, parameters: TermParameters, length: float) -> list[float]:
        """How steeply the objective falls along the move, after so much of it."""
        total = 0.0
        for term in self._terms:
            r, move = self._residual(term), self._vector(term, RowVector.U)
            r -= length * move
            total += term.slope(r, move, parameters)
        return self._sums(total)

    def _learn(self, parameters: TermParameters, length: float) -> None:
        """x is about to take so much of the move."""
        for term in self._kinked:
            term.learn(self._residual(term), self._vector(term, RowVector.U), length, parameters)

    def _ascend(self, parameters: TermParameters) -> None:
        """Make the pulls of l1 its multipliers."""
        for term in self._absolutes:
            term.adopt(term.pulls(self._residual(term), parameters))

    def _start_ascent(self) -> None:
        """Give each row a dual unknown."""
        for term in self._terms:
            self._caches[term.block].ascent = ascent(
                term.block, term.b, self._vector(term, RowVector.U)
            )

    def _end_ascent(self, limit: float) -> None:
        """The multipliers of l1 are its duals, without the damping's part."""
        for term in self._absolutes:
            term.adopt(np.nan_to_num(term.limited(self._vector(term, RowVector.U).copy(), limit)))
        self._drop_ascent()

    def _drop_ascent(self) -> None:
        for term in self._terms:
            self._caches[term.block].ascent = None

    def _mark_zeros(self, parameters: TermParameters) -> None:
        """Put in `U` the sign of each row that is at rest and has only one unknown, or 0."""
        for term in self._absolutes:
            marks = self._vector(term, RowVector.U)
            marks.fill(0)
            if isinstance(term.block, StoredBlock):
                entries = term.block.lone_entries()
                marks += (
                    entries
                    / np.where(entries, abs(entries), 1)
                    * term.at_rest(self._residual(term), parameters)
                )

    def _estimate_scale(self, expected: float, start: float) -> float:
        """That at which the clipped residuals' squares sum to the ``expected`` multiple of its own.

        This is Huber's second proposal. Newton's method comes down on it from above.
        """
        sizes = [self._sizes(term)[:: 1 + self._has_pairs] for term in self._losses]
        scale = start
        for _ in range(_MOST_ROUNDS):
            inside = [some <= scale for some in sizes]
            (length,) = self._norms([norm(a * b) for a, b in zip(sizes, inside, strict=True)])
            (room,) = self._sums(sum(map(np.count_nonzero, inside)) - sum(map(len, sizes)))
            found = length / math.sqrt(expected + room) if expected + room > 0 else math.inf
            if not abs(found - scale) > 1e-12 * found and found < math.inf:
                break
            scale = found
        return scale

    def _name_outliers(self, scale: float) -> None:
        for term in self._losses:
            block, sizes = term.block, self._sizes(term)
            rows = (block.start + np.flatnonzero(sizes > _OUTLYING * scale)) // block.source.parts
            self.outliers = np.union1d(self.outliers, rows)

    @contextmanager
    def modelled(self, parameters: TermParameters, damp: float, slot: int) -> Iterator[Model]:
        """For a while, the blocks pose the `Model`. Its cache replace the last in that slot."""
        yield self._model(parameters, damp, slot)
        self._restore()

    def _model_everywhere(self, parameters: TermParameters, damp: float, slot: int) -> Model:
        self._forget(slot)
        with self._ranks.world.together():
            for term in self._kinked:
                self._pose(term, *term.model(self._vector(term, RowVector.RESIDUAL), parameters))
            norms = [t.block.weighted_norm(self._vector(t, RowVector.B), 0.0) for t in self._terms]
        ranks = self._ranks.branch(slot)
        cache = self._slots[slot] = MatrixCache(ranks, self._traits, Norms(ranks), damp)
        cache.kept(Candidates)  # all ranks must make them
        return Model(cache, *self._norms(norms))

    def _forget(self, *slots: int) -> None:
        """Free the cache in these slots."""
        for slot in slots:
            if cache := self._slots.pop(slot, None):
                cache.close()

    def _restore_everywhere(self) -> None:
        for term in self._kinked:
            self._pose(term, term.roots, term.b)

    def _pose(self, term: Term, roots: Array | None, b: Array) -> None:
        self._ranks.network.reweigh(term.block, roots)
        self._vector(term, RowVector.B)[...] = b

    def close(self) -> None:
        """Leave the blocks with their own weights, whatever has happened. Not collective."""
        for term in self._kinked:
            self._ranks.network.reweigh(term.block, term.roots)
        self._drop_ascent()
        self._forget(*self._slots)
