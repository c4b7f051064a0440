"""Tell when the halos are wide only because neighbouring rows lie on different ranks."""

from __future__ import annotations

import numpy as np

from dkz_mpi.parallel.neighbours import NeighbourNetwork
from dkz_mpi.parallel.route import Network, Route
from dkz_mpi.rows.columns import as_array
from dkz_mpi.system import scramble

_ENTRIES_A_HALO_NUMBER = 30  # with more work than this beside it, traffic hardly matters
_FEWEST_OWNED = 500  # unknowns a rank; with fewer, any halo is wide
# On a mesh, within so many steps from so many seeds, a step grows the reached set by less.
_STEPS, _SEEDS, _GROWTH = 6, 4, 2.6


def advice(network: Network, entries: int) -> list[str]:
    """A note on needlessly wide halos, or none. Collective; up to six passes if they are wide."""
    ranks, n = network.world.size, network.unknowns
    if not isinstance(network, NeighbourNetwork) or n < _FEWEST_OWNED * ranks:
        return []
    of_cubes = 6 * (n / ranks) ** (2 / 3) * (ranks - ranks ** (2 / 3))  # a 3-D grid, well divided
    if network.halo < max(n / 2, 4 * of_cubes, entries / _ENTRIES_A_HALO_NUMBER):
        return []
    with network.world.together():
        is_complex = any(b.is_complex for b in network.forest.blocks.values())
    route = network.open(np.dtype(complex if network.world.any(is_complex) else float))
    route.load({block.start: np.empty(block.rows) for block in network.forest.blocks.values()})
    if not route.conduct(lambda: _is_mesh_like(route)):
        return []
    return [
        f"the halos are needlessly wide: the ranks exchange {network.halo / n:.1f} numbers for "
        "each unknown, because rows that share unknowns lie on different ranks. "
        "`dkz split --partition` groups them"
    ]


def _is_mesh_like(route: Route) -> bool:
    """Whether the unknowns that a few of them reach, through shared rows, grow slowly in number.

    On a mesh they grow as a power of the steps. In a random matrix they grow exponentially, and no
    order of the rows helps.
    """
    space, n = route.space, route.space.unknowns
    numbers = as_array(space.ownership.owned)
    seeds = scramble(np.arange(1, _SEEDS + 1, dtype=np.uint64)) % np.uint64(n)
    reached, count = np.isin(numbers, seeds.astype(np.int64)), float(_SEEDS)
    uneven = (1 + numbers * 0.6180339887498949 % 1).astype(space.dtype)  # so that nothing cancels
    for step in range(_STEPS):
        reached |= route.A.normal_product(np.where(reached, uneven, 0)).vector != 0
        before, count = count, space.sums(int(reached.sum()))[0]
        if count > n / 2:
            return False
        if step and count < _GROWTH * before:
            return True
    return False
