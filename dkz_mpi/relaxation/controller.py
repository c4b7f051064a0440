"""A solver's omegas: chosen, checked, and lowered if the iteration grows."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from dkz_mpi.inputs.warn import warn
from dkz_mpi.parallel.route import Route
from dkz_mpi.relaxation import arnoldi, automatic, tuning
from dkz_mpi.relaxation.iteration import Iteration, OutOfTimeError
from dkz_mpi.relaxation.parameters import Parameters
from dkz_mpi.relaxation.row_order import RowOrder
from dkz_mpi.result import Basis, LeafRelaxation
from dkz_mpi.system import Array
from dkz_mpi.tree.subnetworks import Subnetwork

# Admissible leaf omegas never lengthen a step. Tuned ones may for a while.
_GROWTH = {"auto": 1.05, "tune": 100.0}
_BACK_OFF = 0.8  # the factor on the leaf omegas after a step has grown by that much
# Probing blocks costs more sweeps than some solves. So it waits until a solve has run this long
# and is still this slow.
_PROBE_AFTER, _SLOW_RATE = 40, 0.9
SETTLED = 400
"""A solve that has not probed after this many iterations is down to rounding."""


class Controller:
    """Holds the leaf omegas on every rank. Apart from `attach`, the team calls it, collectively.

    ``mode`` is ``auto``, ``tune``, ``adaptive``, or None for leaf omegas that the caller gave.
    """

    def __init__(
        self,
        parameters: Parameters,
        subnetworks: list[Subnetwork],
        mode: str | None,
        choice: RowOrder,
        is_papers_update: bool = True,
    ) -> None:
        self.has_projections = is_papers_update and not choice.operators
        """Whether each node applies a fixed linear map, so that a longer step means divergence."""
        self.parameters, self.subnetworks, self.mode = parameters, subnetworks, mode
        self.choice = choice
        self._rows = parameters.rows
        """The omegas of the rows before any are chosen for inner nodes."""
        self._relaxed: object = None
        self._groups = [group for subnetwork in subnetworks for group in subnetwork.leaf_groups]
        if mode:
            for group in self._groups:
                parameters.set_safe(group)
        self._safe = parameters.leaf_omega.copy()
        self._hessenbergs: dict[tuple[int, ...], Array] = {}
        """What probing showed of each leaf subnetwork, by its nodes."""
        self.is_provisional = mode is not None and not choice.operators
        """Whether the values are only safe ones, which `revise` may yet improve on."""
        self._tuned = self._checked = False
        self.version = 0
        """How many times the leaf omegas have changed."""
        self.suits_cg = not parameters.strong_nodes()

    @property
    def omega(self) -> float | tuple[float, ...]:
        """The relaxation of the rows before ``scale``: for all nodes, or for each."""
        parameters = self.parameters
        if np.array_equal(parameters.rows, self._rows):
            return self.choice.omega
        return tuple(
            np.where(parameters.is_one_row_leaf, parameters.leaf_omega, parameters.rows).tolist()
        )

    @property
    def is_guaranteed(self) -> bool:
        """Whether the plain iteration is sure to converge with the leaf omegas as they are."""
        return self.suits_cg and all(map(self.parameters.is_guaranteed, self.subnetworks))

    def attach(self, route: Route, damp: float) -> None:
        """Put the values on the route of a new solve. Every rank calls this.

        With ``damp``, the rows are to be swept with an unknown of their own each.
        """
        self._route, self._damp = route, damp
        self._relax_rows()
        self._probe = route.shared(self._probe_everywhere)
        self._share = route.shared(self._share_everywhere)
        route.relax(self.parameters.scaled_leaf_omega())

    def prepare(self) -> None:
        """Get ready for the plain iteration: choose leaf omegas, and check what the caller gave."""
        parameters = self.parameters
        leaves = self._route.network.layout.tree.leaves
        cheap = parameters.counts[leaves].max() <= 1
        if self.is_provisional and (self.mode == "tune" or cheap):
            self._choose()
        is_callers_choice = self.mode is None or parameters.scale > 1 or not self.suits_cg
        if (
            is_callers_choice
            and not (self._checked or self.choice.operators)
            and not self.is_guaranteed
        ):
            self._checked = True
            fault, space = self._fault(), self._route.space
            with space.team.together():  # the caller may have made warnings errors
                if fault and space.is_coordinator:
                    warn(
                        f"the relaxation parameters are not admissible: {fault}. "
                        "The iteration may still converge"
                    )

    def revise(self, count: int, growth: float, rate: float) -> None:
        """Perhaps change the omegas after step ``count``, ``growth`` times the shortest yet."""
        if self.is_provisional and count >= _PROBE_AFTER and rate > _SLOW_RATE:
            self._choose()
            return
        if self.mode is None or growth < _GROWTH[self.mode]:
            return
        leaf_omega = self.parameters.leaf_omega.copy()
        for group in self._groups:
            if not self._is_proven(group):
                leaves = list(group.leaves)
                leaf_omega[leaves] = np.maximum(
                    _BACK_OFF * leaf_omega, np.minimum(leaf_omega, self._safe)
                )[leaves]
        if self._route.space.agreed(bool((leaf_omega < self.parameters.leaf_omega).any())):
            self._set_on_all_ranks(leaf_omega, self.parameters.scale)

    def report(self, factors: Sequence[float]) -> tuple[LeafRelaxation, ...]:
        """The leaf omegas now in force, before ``scale``, and with the last of any ``factors``."""
        leaf_omega = self.parameters.leaf_omega * (factors[-1] if factors else 1)
        return tuple(
            LeafRelaxation(
                sub.leaves,
                tuple(leaf_omega[list(sub.leaves)].tolist()),
                "adaptive" if factors else self._basis(sub),
            )
            for sub in self.subnetworks
        )

    def _basis(self, subnetwork: Subnetwork) -> Basis:
        if self._tuned:
            return "tuned"
        if self.mode is None or self.parameters.holds_strong(subnetwork):
            return "given"
        if all(map(self._is_proven, subnetwork.leaf_groups)):
            return "guaranteed"
        return "given" if self.parameters.scale > 1 else "estimated"

    def _is_proven(self, group: Subnetwork) -> bool:
        """Whether a bound shows that a leaf subnetwork is admissible at its present omegas."""
        parameters, leaves = self.parameters, list(group.leaves)
        if parameters.is_guaranteed(group):
            return True
        ratio = (parameters.leaf_omega[leaves] / self._safe[leaves]).max()
        hessenberg = self._hessenbergs.get(group.nodes)
        return hessenberg is not None and automatic.is_proven(parameters, group, hessenberg, ratio)

    def _choose(self) -> None:
        """Choose the leaf omegas at scale 1, so that the choice does not undo the caller's."""
        parameters, scale = self.parameters, self.parameters.scale
        leaf_omega = self._safe
        self._set_on_all_ranks(leaf_omega, 1.0)
        iteration = Iteration(self._route, partial(self._set_on_all_ranks, scale=1.0))
        with np.errstate(all="ignore"), suppress(OutOfTimeError):
            if not parameters.strong_nodes():
                leaf_omega = self._fastest(iteration, self.choice.is_default and scale <= 1)
            if self.mode == "tune":
                leaf_omega, self._tuned = tuning.tune(iteration, leaf_omega, self._groups), True
            self.is_provisional = False
        self._set_on_all_ranks(leaf_omega, scale)

    def _fastest(self, iteration: Iteration, with_inner_nodes: bool) -> Array:
        """Return admissible leaf omegas, and set those of the inner nodes that go with them."""
        parameters, found = self.parameters, self._probe(True)
        self._hessenbergs = {g.nodes: h for g, h in zip(self._groups, found, strict=True)}
        candidates, results = [parameters.rows], []
        if with_inner_nodes:
            tree = self._route.network.layout.tree
            candidates = automatic.inner_omegas(
                parameters, tree, iteration.dimension <= automatic.STEPS
            )
        for rows in candidates:
            parameters.rows, parameters.leaf_omega[:] = rows, self._safe
            results.append(automatic.choose(iteration, parameters, self._groups, found))
        best = int(np.argmin([radius for radius, _ in results]))
        parameters.rows = candidates[best]
        return results[best][1]

    def _fault(self) -> str | None:
        """A reason why the parameters are not admissible, if one is known."""
        parameters = self.parameters
        if loose := parameters.faults_outside(self.subnetworks):
            return loose[0]
        for subnetwork, hessenberg in zip(self.subnetworks, self._probe(False), strict=True):
            factor = arnoldi.contraction(hessenberg, 1.0)
            # A norm of 1 to rounding may be a reflection, or only a tiny singular value.
            reflects = factor > 1 - 1e-12 and arnoldi.contraction(hessenberg, 1.001) > 1.001
            if (factor > 1 + 1e-9 or reflects) and not parameters.is_guaranteed(subnetwork):
                return (
                    f"the subnetwork from node {subnetwork.tops[0]} has a contraction factor of "
                    f"at least {factor:.3g}"
                )
        return None

    def _probe_everywhere(self, leaves_only: bool) -> list[Array]:
        subnetworks = self._groups if leaves_only else self.subnetworks
        return automatic.probe(self._route, self.parameters, subnetworks)

    def _set_on_all_ranks(self, leaf_omega: Array, scale: float) -> None:
        leaf_omega = np.where(self.parameters.is_leaf_with_rows, leaf_omega, self._safe)
        self._share(self._route.space.agreed(leaf_omega), scale, self.parameters.rows)

    def _share_everywhere(self, leaf_omega: Array, scale: float, rows: Array) -> None:
        parameters = self.parameters
        parameters.leaf_omega[:], parameters.rows = leaf_omega, rows
        parameters.scale, self.version = scale, self.version + 1
        self._relax_rows()
        self._route.relax(parameters.scaled_leaf_omega())

    def _relax_rows(self) -> None:
        wanted = self.parameters.rows.tobytes(), self.parameters.scale, self._damp
        if wanted != self._relaxed:
            self._route.network.relax(self.parameters.scaled_rows(), self._damp)
            self._relaxed = wanted
