"""Cut a small graph on one rank into parts with few edges between them, by recursive bisection.

The vertices that are nearer to one end of a graph than to another form a compact half. Of the
halves that a few such ends give, the one with the lightest cut is taken. On meshes and networks
that cut has up to a third more vertices than METIS's, and it needs no process of its own.
"""

from __future__ import annotations

from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from dkz_mpi.system import Array

_ENDS = 4  # as a square has corners
_SMOOTHINGS = 10  # after which a cut hardly gets lighter


def bisected(links: Any, weights: Array, bounds: Array) -> Array:
    """Return each vertex's part, named by its entry in the ascending ``bounds``.

    A part's share of the vertices' ``weights`` goes with the distance to the next bound. ``links``
    is a symmetric CSR matrix of positive strengths.
    """
    parts, middle = np.full(len(weights), bounds[0]), len(bounds) // 2
    if len(bounds) > 2 and len(weights):
        share = (bounds[middle] - bounds[0]) / (bounds[-1] - bounds[0])
        is_lower = _lower_side(links, weights, share * weights.sum())
        for side, some in ((is_lower, bounds[: middle + 1]), (~is_lower, bounds[middle:])):
            parts[side] = bisected(links[side][:, side], weights[side], some)
    return parts


def _lower_side(links: Any, weights: Array, weight: float) -> Array:
    """Flag vertices of about this ``weight``. Only one connected component is cut."""
    from scipy.sparse.csgraph import connected_components, dijkstra

    components = connected_components(links, connection="strong")[1]
    is_cut = components == np.bincount(components, weights).cumsum().searchsorted(weight)
    # Each end is the vertex that is furthest from those before it. Strong links count as short.
    distance_from: Any = partial(dijkstra, links.power(-0.5), True)
    nearest, distances = np.where(is_cut, distance_from(is_cut.argmax()), -1), []
    for _ in range(_ENDS):
        distances.append(np.where(is_cut, distance_from(nearest.argmax()), -1))
        nearest = np.min(distances, axis=0)
    # Jacobi's method takes a difference of two distances towards the Fiedler vector.
    keys = np.stack([one - other for one, other in combinations(distances, 2)], axis=1)
    degrees = np.maximum(links.sum(axis=1), 1e-300)[:, None]
    for _ in range(_SMOOTHINGS):
        keys = (keys + links @ keys / degrees) / 2
    sides = np.empty(keys.T.shape, bool)
    for side, key in zip(sides, keys.T, strict=True):
        order = np.lexsort((key, components))
        side[order] = weights[order].cumsum() <= weight
    return min(sides, key=lambda side: (links @ side)[~side].sum())  # type: ignore[no-any-return]
