"""The fastest admissible omegas, from products through the tree.

First each leaf subnetwork finds its own limit. The limits are best if the subnetworks work on
different directions, but too far if they overlap or if the rows above them leave little to do. So
the fastest leaf omegas within the limits are then picked, on a small model of the iteration.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dkz_mpi.parallel.generic import generic_at
from dkz_mpi.parallel.route import Head, Route
from dkz_mpi.relaxation import arnoldi
from dkz_mpi.relaxation.iteration import Iteration
from dkz_mpi.relaxation.parameters import Parameters
from dkz_mpi.system import Array
from dkz_mpi.tree.subnetworks import Subnetwork
from dkz_mpi.tree.tree import Tree

STEPS = 12  # of the Arnoldi process
# The estimate of the limit errs on the high side. And at the limit itself one component only
# changes sign, so the margin is also faster wherever that component matters.
MARGIN = 0.9
BASELINE = 1.5  # the uniform omega of the paper's experiments
_UNEVEN = 2.0  # from this ratio of two leaves' weights, equal omegas are tried as well


def _generic(head: Head) -> Array:
    x = head.space.zeros()
    x[head.places] = generic_at(head.numbers)
    return x


def probe(route: Route, parameters: Parameters, subnetworks: Sequence[Subnetwork]) -> list[Array]:
    """The Arnoldi matrix of each subnetwork's ``I - P_G``, at the values now set. Collective."""
    rank = max(int(parameters.counts[list(sub.nodes)].sum()) for sub in subnetworks)
    steps = max(1, min(STEPS, rank, route.network.unknowns))
    mine: dict[int, Array] = {}
    for heads, apply in route.subnetwork_steps(subnetworks):
        found = apply({key: _generic(head) for key, head in heads.items()})
        with np.errstate(all="ignore"):
            runs = {key: arnoldi.Arnoldi(heads[key].space, -found[key], steps) for key in heads}
        for _ in range(steps):
            found = apply({key: run.vector for key, run in runs.items()})
            with np.errstate(all="ignore"):
                for key, run in runs.items():
                    run.feed(-found[key])
        mine |= {
            key: run.hessenberg for key, run in runs.items() if heads[key].space.is_coordinator
        }
    everyones = {key: found for part in route.world.allgather(mine) for key, found in part.items()}
    return [everyones[position] / sub.weight for position, sub in enumerate(subnetworks)]


def inner_omegas(parameters: Parameters, tree: Tree, is_modelled: bool) -> list[Array]:
    """Return candidates for `Parameters.rows`, with omegas for the inner nodes of one equation.

    Pooling leaves the share w(r, v) of node v's step, so omega = 1 / w(r, v) makes up for that, as
    far as the limit of 2 allows. That is best for nearly orthogonal rows. Others gain from more
    over-relaxation, so that is the only candidate unless the iteration ``is_modelled``.
    """
    is_inner = (parameters.counts == 1) & ~parameters.is_one_row_leaf
    undiluted = 1 / np.array(tree.path_weights)
    floors = (BASELINE, 1.0) if is_modelled and is_inner.any() else (BASELINE,)
    return [np.where(is_inner, undiluted.clip(low, 2 * MARGIN), parameters.rows) for low in floors]


def choose(
    iteration: Iteration,
    parameters: Parameters,
    groups: Sequence[Subnetwork],
    hessenbergs: Sequence[Array],
) -> tuple[float, Array]:
    """Return the least radius of a model, and its leaf omegas, given the `probe` of the ``groups``.

    The probe is taken at the safe values of `Parameters.set_safe`. The admissible values of leaf
    subnetworks form a convex set with 0 on its edge. So any admissible values stay so when they are
    multiplied by a t in (0, 1], which is what the search does.
    """
    limits, uniform = parameters.leaf_omega.copy(), parameters.leaf_omega.copy()
    factor, uneven = 1.0, False
    for group, hessenberg in zip(groups, hessenbergs, strict=True):
        leaves = [leaf for leaf in group.leaves if parameters.counts[leaf]]
        if hessenberg.size:
            factor = max(1.0, MARGIN * arnoldi.admissible_limit(hessenberg))
            limits[leaves] *= factor
        if leaves and parameters.is_one_row_leaf[leaves].all():
            uneven |= uniform[leaves].max() > _UNEVEN * uniform[leaves].min()
            uniform[leaves] = 2 * MARGIN / sum(group.shares[leaf] for leaf in leaves)
    # Uneven weights may be deliberate, since a light leaf may repeat what its siblings know. Equal
    # omegas keep them, and are then a second candidate.
    if iteration.dimension <= STEPS:
        basis, whole = iteration.krylov(limits, STEPS)
        base = iteration.restricted(basis, np.zeros_like(limits))
        radius, step = _fastest(base, whole - base)
        if uneven:
            other_radius, other_step = _fastest(base, iteration.restricted(basis, uniform) - base)
            if other_radius < radius:
                return other_radius, other_step * uniform
        return radius, step * limits

    # So few products show too little of how a large system's inner rows and leaves interact to be
    # worth their cost. The leaves' joint step is the model, at 2 / (lambda_min + lambda_max).
    def joint(leaf_omega: Array) -> tuple[float, float]:
        _, whole = iteration.krylov(leaf_omega, STEPS, leaves_only=True)
        return _fastest(np.eye(len(whole)), whole - np.eye(len(whole)))

    if len(groups) == 1:  # its probe is that model already
        radius, step = _fastest(np.eye(hessenbergs[0].shape[1]), -factor * hessenbergs[0][:-1])
    else:
        radius, step = joint(limits)
    if uneven:
        other_radius, other_step = joint(uniform)
        if 1 - other_radius > 2 * (1 - radius):  # both radii are too low, so ask for a clear win
            return other_radius, other_step * uniform
    # The model lacks the slow modes of the inner rows, which gain from over-relaxed leaves.
    if parameters.is_one_row_leaf.any() and iteration.has_inner_rows:
        step = max(step, min(BASELINE / limits[parameters.is_one_row_leaf].max(), 1.0))
    return radius, step * limits


def _fastest(base: Array, part: Array) -> tuple[float, float]:
    """The least spectral radius of ``base + t * part`` for t in (0, 1], and that t."""
    low, high = 0.0, 1.0
    for _ in range(3):
        grid = np.linspace(low, high, 19)  # 1 / 1.8, a lone leaf's 1, is on it
        if low == 0:
            grid = grid[1:]
        radii = np.abs(np.linalg.eigvals(base + grid[:, None, None] * part)).max(axis=1, initial=0)
        # A direction that no leaf touches makes a plateau, whose middle is best for the others.
        ties = np.flatnonzero(radii <= radii.min() + 1e-13)
        best, spacing = float(grid[ties[len(ties) // 2]]), (high - low) / 18
        low, high = max(best - spacing, 0.0), min(best + spacing, 1.0)
    return float(radii.min()), best


def is_proven(parameters: Parameters, group: Subnetwork, hessenberg: Array, ratio: float) -> bool:
    """Whether a bound covers leaf omegas of up to ``ratio`` times those that gave ``hessenberg``.

    For single equations K is Hermitian, with trace at most 1 at the safe values. Each Ritz value is
    below its eigenvalue, so the trace less all but the largest of them bounds the largest
    eigenvalue.
    """
    if parameters.counts[list(group.leaves)].max() > 1:
        return False
    largest = 1 - np.sort(np.linalg.eigvals(hessenberg[:-1]).real)[:-1].sum()
    return bool(parameters.scale * ratio * largest < 2 - 1e-6)
