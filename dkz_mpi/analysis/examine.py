"""Analyse a system that is laid out on a tree."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from dkz_mpi.analysis import leaves
from dkz_mpi.analysis.findings import Analysis, SubnetworkAnalysis
from dkz_mpi.analysis.sor import SorForm, paths, unit_rows
from dkz_mpi.analysis.trial import sweep_order, trial
from dkz_mpi.errors import InputError
from dkz_mpi.options import Goal, Setup
from dkz_mpi.parallel.generic import generic
from dkz_mpi.relaxation.controller import SETTLED
from dkz_mpi.relaxation.parameters import Parameters
from dkz_mpi.result import LeafRelaxation
from dkz_mpi.rows.select import EPSILON, norm
from dkz_mpi.system import Array, Matrix
from dkz_mpi.tree import subnetworks
from dkz_mpi.tree.layout import Layout
from dkz_mpi.tree.subnetworks import Subnetwork
from dkz_mpi.tree.tree import checked_subnetworks

MOST_EQUATIONS, MOST_ENTRIES = 3000, 9_000_000
_ROUNDING = 1e3 * EPSILON

Grouping = str | Sequence[Sequence[int]]
"""A kind of subnetwork, or the nodes of each."""


def check_size(shape: tuple[int, int]) -> None:
    """Refuse a system that is empty, or too large for dense work."""
    equations, unknowns = shape
    if not equations or not unknowns:
        raise InputError(f"A has no {'columns' if equations else 'rows'}")
    if equations > MOST_EQUATIONS or equations * unknowns > MOST_ENTRIES:
        raise InputError(
            f"A is {equations:,} by {unknowns:,}, but the analysis is dense and takes at most "
            f"{MOST_EQUATIONS:,} equations and {MOST_ENTRIES:,} entries, zeros included. "
            "A solve has no such limit, and reports the parameters that it chose"
        )


def examine(
    A: Matrix, b: Array | None, layout: Layout, setup: Setup, grouping: Grouping, rtol: float
) -> Analysis:
    """The analysis of checked input. ``layout`` is for one rank."""
    if setup.leaf_omega == "adaptive":
        raise InputError(
            "leaf_omega adaptive changes in each iteration, and the theorems are about fixed values"
        )
    layout = _grouped(layout, grouping)
    # Which leaf omegas the solver ends with can depend on how its first iterations go.
    chooses = setup.omega is None or isinstance(setup.leaf_omega, str)
    goal = Goal(rtol=rtol, maxiter=SETTLED if chooses else 0)
    result, route = trial(A, _generic_rhs(A) if b is None else b, layout, setup, goal)
    parameters = Parameters(layout, result.omega, None, setup.scale)
    for chosen in result.subnetworks:
        parameters.leaf_omega[list(chosen.leaves)] = chosen.leaf_omega
    system = _System(A, layout, sweep_order(route), parameters)

    found = subnetworks.find(layout.tree, layout.counts, cover=set(parameters.strong_nodes()))
    parts = tuple(map(system.subnetwork, found, result.subnetworks))
    reasons = parameters.loose_faults(found) + [
        f"the subnetwork from node {sub.tops[0]} has a contraction factor of {part.contraction:.6g}"
        for sub, part in zip(found, parts, strict=True)
        if not part.admissible
    ]

    form = SorForm(system.rows, system.before)
    weights = system.weights(dict(enumerate(layout.tree.path_weights)))
    N = form.reduced_matrix(system.omega, weights)
    radius = form.radius(N) if reasons else min(form.radius(N), 1.0)
    consistent = limit = weighted = None
    if b is not None:
        unit_b = b[system.order] / np.where(system.lengths > 0, system.lengths, np.inf)
        weighted = form.least_squares(weights * system.omega, unit_b)
        noise = _ROUNDING * norm(system.lengths) * norm(weighted)
        consistent = norm(b - A @ weighted) <= max(rtol * norm(b), noise)
        if radius < 1 - _ROUNDING or not reasons:
            limit = form.fixed_point(N, system.omega, weights, unit_b)
    return Analysis(
        admissible=not reasons,
        reasons=tuple(reasons),
        spectral_radius=radius,
        predicted_iterations=_iterations(radius, rtol),
        rank=form.rank,
        omega=result.omega,
        subnetworks=parts,
        consistent=consistent,
        limit=limit,
        weighted_least_squares=weighted,
    )


def _grouped(layout: Layout, grouping: Grouping) -> Layout:
    """The layout with these subnetworks as its tree's own, which is how a solve is given them."""
    tree = layout.tree
    if not isinstance(grouping, str):
        groups = checked_subnetworks(grouping, tree.parents)
    else:
        found = subnetworks.find(tree, layout.counts, grouping)
        if grouping == "leaf" or len(tree) == 1:
            return layout
        groups = tuple(subnetwork.nodes for subnetwork in found)
    return replace(layout, tree=replace(tree, subnetworks=groups))


def _generic_rhs(A: Matrix) -> Array:
    """A consistent right-hand side. If a row of A is not finite, the solver will name it."""
    with np.errstate(all="ignore"):
        return np.asarray(np.nan_to_num(A @ generic(A.shape[1]), posinf=0, neginf=0))


def _iterations(radius: float, rtol: float) -> int | None:
    """Return the least k with ``radius^k <= rtol``, or None if there is none."""
    if radius >= 1 - _ROUNDING or rtol == 0:
        return None
    if rtol >= 1:
        return 0
    return 1 if radius <= rtol else math.ceil(math.log(rtol) / math.log(radius))


class _System:
    """The dense rows at length 1, in the order of `paths`, with the node and omega of each."""

    def __init__(self, A: Matrix, layout: Layout, swept: Array, parameters: Parameters) -> None:
        self._parameters = parameters
        places, self.before = paths(layout)
        self.order = swept[places]
        dense = A if isinstance(A, np.ndarray) else A.toarray()
        self.rows, self.lengths = unit_rows(
            dense[self.order].astype(np.result_type(dense, np.float64))
        )
        self._nodes = np.repeat(np.arange(len(layout.tree)), layout.counts)[places]
        self.omega = parameters.scaled_rows()[self._nodes]

    def weights(self, shares: Mapping[int, float]) -> Array:
        """For each row of these nodes, the node's share times its leaf omega."""
        leaf_omega = self._parameters.scaled_leaf_omega()
        return np.array([shares[v] * leaf_omega[v] for v in self._nodes.tolist() if v in shares])

    def subnetwork(self, subnetwork: Subnetwork, chosen: LeafRelaxation) -> SubnetworkAnalysis:
        """Analyse one subnetwork, at the leaf omegas that the solver has ``chosen``."""
        parameters, nodes = self._parameters, list(subnetwork.nodes)
        own = np.isin(self._nodes, nodes)
        rows, weights = self.rows[own], self.weights(subnetwork.shares)
        contraction, rank, admissible = 0.0, 0, True
        if own.any():
            form = SorForm(rows, self.before[np.ix_(own, own)])
            N = form.reduced_matrix(self.omega[own], weights)
            contraction, rank = form.norm(N), form.rank
            admissible = parameters.is_guaranteed(subnetwork) or form.contracts(N)
        gram_norm = bounds = None
        if subnetwork.kind == "leaf" and parameters.counts[nodes].max() <= 1:
            holders = self._nodes[own].tolist()
            shares = np.array([subnetwork.shares[leaf] for leaf in holders])
            values = leaves.omega_bounds(rows, self.lengths[own], shares).tolist()
            by_leaf = dict(zip(holders, values, strict=True))
            bounds = tuple(by_leaf.get(leaf, math.inf) for leaf in subnetwork.leaves)
            gram_norm = leaves.gram_norm(rows, weights, rank)
        return SubnetworkAnalysis(
            nodes=subnetwork.nodes,
            kind=subnetwork.kind,
            leaves=subnetwork.leaves,
            leaf_omega=chosen.leaf_omega,
            basis=chosen.basis,
            admissible=admissible,
            contraction=contraction,
            gram_norm=gram_norm,
            bounds=bounds,
        )
