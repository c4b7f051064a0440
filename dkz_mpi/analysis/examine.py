"""Analyse a system that is laid out on a tree."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from dkz_mpi.analysis import leaves
from dkz_mpi.analysis.findings import Analysis, SubnetworkAnalysis
from dkz_mpi.analysis.sor import SorForm, paths, unit_rows
from dkz_mpi.comm.world import World
from dkz_mpi.errors import InputError, SolverWarning
from dkz_mpi.options import Goal, Setup
from dkz_mpi.parallel.generic import generic
from dkz_mpi.posing.equations import Equations
from dkz_mpi.posing.starting import Start
from dkz_mpi.relaxation.controller import SETTLED
from dkz_mpi.relaxation.parameters import Parameters
from dkz_mpi.result import LeafRelaxation
from dkz_mpi.rows.select import EPSILON, norm
from dkz_mpi.solver.engine import Engine
from dkz_mpi.system import Array, Matrix
from dkz_mpi.tree import subnetworks
from dkz_mpi.tree.layout import Layout
from dkz_mpi.tree.subnetworks import Subnetwork
from dkz_mpi.tree.tree import checked_subnetworks

MOST_EQUATIONS, MOST_ENTRIES = 3000, 9_000_000
_ROUNDING = 1e3 * EPSILON

Grouping = str | Sequence[Sequence[int]]
"""A kind of subnetwork, or the nodes of each."""


class _Stationary(Setup):
    """The theorems are about one fixed map, which the default sweeps of an image are not."""

    may_taper = False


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
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", SolverWarning)
        engine = Engine(World(), layout, Equations([A], A.shape[1]), _Stationary(**vars(setup)))
        result = engine.solve([A @ generic(A.shape[1]) if b is None else b], goal, Start())
    parameters = Parameters(layout, result.omega, None, setup.scale)
    for chosen in result.subnetworks:
        parameters.leaf_omega[list(chosen.leaves)] = chosen.leaf_omega
    system = _System(A, layout, parameters)

    found = subnetworks.find(layout.tree, layout.counts, cover=set(parameters.strong_nodes()))
    parts = tuple(map(system.subnetwork, found, result.subnetworks))
    reasons = parameters.faults_outside(found) + [
        f"the subnetwork from node {sub.tops[0]} has a contraction factor of {part.contraction:.6g}"
        for sub, part in zip(found, parts, strict=True)
        if not part.admissible
    ]

    form = system.form(dict(enumerate(layout.tree.path_weights)))
    radius = form.radius() if reasons else min(form.radius(), 1.0)
    consistent = limit = weighted = None
    if b is not None:
        unit_b = b[system.order] / np.where(system.lengths > 0, system.lengths, np.inf)
        weighted = form.least_squares(unit_b)
        noise = _ROUNDING * norm(system.lengths) * norm(weighted)
        consistent = norm(b - A @ weighted) <= max(rtol * norm(b), noise)
        if radius < 1 - _ROUNDING or not reasons:
            limit = form.fixed_point(unit_b)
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


def _iterations(radius: float, rtol: float) -> int | None:
    """Return the least k with ``radius^k <= rtol``, or None if there is none."""
    if radius >= 1 - _ROUNDING or rtol == 0:
        return None
    if rtol >= 1:
        return 0
    return 1 if radius <= rtol else math.ceil(math.log(rtol) / math.log(radius))


class _System:
    """The dense rows at length 1, in the order of `paths`, with the node of each."""

    def __init__(self, A: Matrix, layout: Layout, parameters: Parameters) -> None:
        self._parameters = parameters
        self.order, self._before = paths(layout)
        dense = A if isinstance(A, np.ndarray) else A.toarray()
        dense = dense[self.order].astype(np.result_type(dense, np.float64))
        self._rows, self.lengths = unit_rows(dense)
        self._nodes = np.repeat(np.arange(len(layout.tree)), layout.counts)[self.order]

    def form(self, shares: Mapping[int, float]) -> SorForm:
        """The SOR form of some nodes, which have these ``shares`` of the pooled estimate."""
        own = np.isin(self._nodes, list(shares))
        nodes = self._nodes[own]
        weights = self._parameters.scaled_leaf_omega()[nodes] * [shares[v] for v in nodes]
        omega = self._parameters.scaled_rows()[nodes]
        return SorForm(self._rows[own], self._before[np.ix_(own, own)], omega, weights)

    def subnetwork(self, subnetwork: Subnetwork, chosen: LeafRelaxation) -> SubnetworkAnalysis:
        """Analyse one subnetwork, at the leaf omegas that the solver has ``chosen``."""
        parameters, own = self._parameters, np.isin(self._nodes, subnetwork.nodes)
        contraction, rank, admissible = 0.0, 0, True
        if own.any():
            form = self.form(subnetwork.shares)
            contraction, rank = form.norm(), form.rank
            admissible = parameters.is_guaranteed(subnetwork) or form.contracts()
        gram_norm = bounds = None
        if subnetwork.kind == "leaf" and parameters.counts[list(subnetwork.nodes)].max() <= 1:
            rows, nodes = self._rows[own], self._nodes[own].tolist()
            shares = np.array([subnetwork.shares[leaf] for leaf in nodes])
            values = leaves.omega_bounds(rows, self.lengths[own], shares).tolist()
            by_leaf = dict(zip(nodes, values, strict=True))
            bounds = tuple(by_leaf.get(leaf, math.inf) for leaf in subnetwork.leaves)
            gram_norm = leaves.gram_norm(rows, shares * parameters.scaled_leaf_omega()[nodes], rank)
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
