"""The `terms` of all ranks' rows, and the reweighted least-squares problems that they pose."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable

import numpy as np

from dkz_mpi.auto.candidates import Candidates
from dkz_mpi.matrix.cache import MatrixCache, Traits
from dkz_mpi.matrix.norms import Norms
from dkz_mpi.parallel.ranks import Ranks
from dkz_mpi.parallel.requests import RowVector
from dkz_mpi.precondition.multilevel.hierarchy import Aggregates
from dkz_mpi.regularise.terms import Absolute, Huber, Model, Nonsmooth, Squares, TermParameters
from dkz_mpi.rows.ascent import ascent
from dkz_mpi.rows.select import dot
from dkz_mpi.rows.stored import StoredBlock


class NonsmoothTerms:
    """Every rank makes one.

    Each attribute that is a function runs the method of its name on all ranks, and is collective
    over the team.
    """

    def __init__(self, ranks: Ranks, traits: Traits, has_pairs: bool) -> None:
        self._ranks, self._traits, self._has_pairs = ranks, traits, has_pairs
        self._route, self._network = ranks.route, ranks.network
        self.all, self.nonsmooth = list[Squares](), list[Nonsmooth]()
        self.hubers, self.absolutes = list[Huber](), list[Absolute]()
        self._slots = dict[int, MatrixCache]()
        self.share = share = ranks.route.shared
        self.begin, self.take_row_norms = share(self._begin), share(self._take_row_norms)
        self.take_residual, self.advance = share(self._take_residual), share(self._advance)
        self.winsorise, self.put_duals = share(self._winsorise), share(self._put_duals)
        self.value, self.slope = share(self._value), share(self._slope)
        self.update_duals, self.mark_zeros = share(self._update_duals), share(self._mark_zeros)
        self.update_multipliers = share(self._update_multipliers)
        self.typical_size = share(self._typical_size)
        self.start_ascent, self.end_ascent = share(self._start_ascent), share(self._end_ascent)
        self.pose_newton, self.restore = share(self._pose_newton), share(self._restore)
        self.new_cache, self.free = share(self._new_cache), share(self._free)

    def sums(self, *values: float) -> list[float]:
        """Collective over all ranks."""
        self._ranks.world.reduce(totals := np.array(values, float))
        return totals.tolist()  # type: ignore[no-any-return]

    def hypot(self, norms: Iterable[float]) -> float:
        """Collective over all ranks."""
        return math.hypot(*self._ranks.world.allgather(math.hypot(*norms)))

    def largest(self, values: Iterable[float]) -> float:
        """Of numbers that are not negative. Collective over all ranks."""
        self._ranks.world.reduce(found := np.array([max(values, default=0.0)]), "MAX")
        return float(found[0])

    def _begin(self, has_l1: bool, is_huber: bool) -> None:
        """Take the rows as they are now posed."""
        self._free(*self._slots)
        squares, self.hubers, self.absolutes = [], [], []
        for block in self._network.forest.blocks.values():
            if block.is_penalty and has_l1:
                self.absolutes.append(Absolute(block, self._route))
            elif is_huber and not block.is_penalty:
                self.hubers.append(Huber(block, self._route, self._has_pairs))
            else:
                squares.append(Squares(block, self._route))
        self.nonsmooth = [*self.hubers, *self.absolutes]
        self.all = [*squares, *self.nonsmooth]

    def _take_row_norms(self) -> bool:
        """After a request for `RowNorms`. Returns whether their squares are all in range."""
        beyond = 0
        for term in self.absolutes:
            norms = self._network.caches[term.block].row_norms
            assert norms is not None
            term.take_row_norms(norms)
            is_safe = (norms > 1e-140) & (norms < 1e140)
            beyond += int(np.count_nonzero(~is_safe & (term.block.norms < np.inf)))
        return not self.sums(beyond)[0]

    def _take_residual(self) -> None:
        """That which the rows have just kept."""
        for term in self.all:
            term.r[...] = self._route.row_vector(term.block, RowVector.RESIDUAL, 0)

    def _advance(self, length: float) -> None:
        """``r -= length u``."""
        for term in self.all:
            term.r -= length * term.u

    def _winsorise(self, parameters: TermParameters) -> tuple[float, float]:
        """Put the winsorised residuals in u. Returns their weighted norm, and ``sum |L x|``."""
        for term in self.all:
            term.u[...] = term.winsorised(term.r, parameters)
        residual = self.hypot(term.block.weighted_norm(term.u, 0.0) for term in self.all)
        return residual, self.sums(sum(term.absolute_sum(term.r) for term in self.absolutes))[0]

    def _put_duals(self, parameters: TermParameters) -> tuple[float, float]:
        """Put ``lambda y`` in the penalty's u. Returns the violation, and ``sum(|r| - y r)``."""
        violations, gap = [], 0.0
        for term in self.absolutes:
            y = term.duals(term.r, parameters)
            term.u[...] = parameters.limit * y
            violations.append(term.violation(y, parameters))
            moduli = term.moduli(term.r)
            gap += dot(term.r / np.where(moduli, moduli, 1) - y, term.r)
        return self.hypot(violations), max(self.sums(gap)[0], 0.0)

    def _typical_size(self, of_penalty: bool, of_b: bool = False) -> float:
        """A geometric mean of the ``|z|`` that are not 0, in which outliers are winsorised."""
        terms = [term for term in self.nonsmooth if term.block.is_penalty == of_penalty]
        every = (term.sizes(term.b if of_b else term.r) for term in terms)
        logs = [np.log(sizes[sizes > 0]) for sizes in every]
        mean, before = math.inf, math.nan
        while not before - mean < 0.5:
            clipped = sum(np.minimum(some, mean + 5).sum() for some in logs)
            total, count = self.sums(clipped, sum(map(len, logs)))
            if not (count and math.isfinite(total)):
                return 0.0
            mean, before = total / count, mean
        return math.exp(mean)

    def _value(self, parameters: TermParameters, length: float) -> float:
        """The sum of the terms at ``r - length u``."""
        return self.sums(sum(t.value(t.r - length * t.u, parameters) for t in self.all))[0]

    def _slope(self, parameters: TermParameters, length: float) -> float:
        """How steeply they fall there."""
        return self.sums(sum(t.slope(t.r - length * t.u, parameters) for t in self.all))[0]

    def _update_duals(self, parameters: TermParameters, length: float) -> None:
        for term in self.nonsmooth:
            term.update_duals(length, parameters)

    def _update_multipliers(self, parameters: TermParameters) -> None:
        for term in self.absolutes:
            term.update_multipliers(parameters)

    def _mark_zeros(self) -> None:
        """Put in u the sign of each row of the penalty that is 0 and has one unknown, or else 0."""
        for term in self.absolutes:
            term.u.fill(0)
            if isinstance(term.block, StoredBlock):
                entries = term.block.lone_entries()
                term.u += np.where(term.is_zero, entries / np.where(entries, abs(entries), 1), 0)

    def _start_ascent(self, is_warm: bool) -> None:
        """Give each row a dual variable, in u: 0, or for the rows of A that of the present x."""
        for term in self.all:
            self._network.caches[term.block].ascent = ascent(term.block, term.b, term.u)
            term.u.fill(0)
            if is_warm and not term.block.is_penalty:
                term.u += term.weighted(term.weighted(term.r))

    def _end_ascent(self, limit: float) -> None:
        """Its dual variables, without the damping's part, become the multipliers of l1."""
        for term in self.absolutes:
            term.multipliers = np.nan_to_num(term.project(term.u / limit))
        self._drop_ascent()

    def _drop_ascent(self) -> None:
        for term in self.all:
            self._network.caches[term.block].ascent = None

    def pose(self, model_of: Callable[[Squares], Model]) -> None:
        """Give each block the weights and the right-hand side of its model, until `restore`.

        Collective over all ranks.
        """
        with self._ranks.world.together():
            for term in self.all:
                roots, term.rhs[...] = model_of(term)
                if roots is not term.block.scales:
                    self._network.reweigh(term.block, roots)

    def _pose_newton(self, parameters: TermParameters, adds_image: bool) -> float:
        """The model for the step, or with the image of x in u that for the next x.

        Returns the norm of its right-hand side.
        """
        self.pose(lambda term: term.newton_model(parameters))
        if adds_image:
            for term in self.all:
                term.rhs += term.u
        return self.hypot(term.block.weighted_norm(term.rhs, 0.0) for term in self.all)

    def _restore(self) -> None:
        self.pose(lambda term: (term.roots, term.b))

    def _new_cache(self, damp: float, slot: int) -> MatrixCache:
        """For the present weights. It replaces any in its ``slot``."""
        self._free(slot)
        ranks = self._ranks.branch(slot)
        ranks.kept_for_pattern(Aggregates).clear()  # which links are strong changes with each step
        cache = self._slots[slot] = MatrixCache(ranks, self._traits, Norms(ranks), damp)
        cache.kept(Candidates)  # all ranks must make them
        return cache

    def _free(self, *slots: int) -> None:
        for slot in slots:
            if cache := self._slots.pop(slot, None):
                cache.close()

    def close(self) -> None:
        """Leave the blocks with their own weights, whatever has happened. Not collective."""
        self._drop_ascent()
        for term in self.all:
            if term.roots is not term.block.scales:
                self._network.reweigh(term.block, term.roots)
        self._free(*self._slots)
