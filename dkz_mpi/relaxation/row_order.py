"""The relaxation and the order of the rows within blocks, when the caller leaves them to us.

With unit rows, write a block's Gram matrix as ``L + I + L^H``. One pass gives ``L 1``, and with it
the *overlap* ``1^H (L + I + L^H) 1 / rows``: 1 for unrelated rows, near 0 where neighbours cancel,
as in a difference stencil, and large where many rows say the same, as in tomography. The
thresholds below are fitted to iteration counts. They affect the speed only.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dkz_mpi.comm.world import World
from dkz_mpi.options import Setup
from dkz_mpi.parallel.route import Network
from dkz_mpi.rows.select import norm
from dkz_mpi.rows.stored import StoredBlock
from dkz_mpi.rows.sweeper import IN_CACHE, RowSweeper

TALL = 1.5
"""Rows for each unknown from which a system counts as tall."""
SMALL = 256
"""Unknowns up to which a factor is nearly free, and so checks every answer of ``auto``."""

_CANCELLING = 0.25  # below this overlap, rows are over-relaxed
_REDUNDANT = 3.0  # above this overlap, the rows of a tall system are mixed
_NEARLY_PARALLEL = 20.0  # above this overlap, rows that keep their order are under-relaxed
_PIXELS, _VIEWS = 256, 10  # the fewest unknowns, and the least overlap of all nodes, of an image
_FEWEST = 4000  # unknowns, for which a round costs as much as its Python does
_MOST_ROUNDS, _FEWEST_PROJECTIONS, _MOST_PROJECTIONS = 32, 6, 16
_SAMPLE = 16  # a tall system may need only a few sweeps, so look at this fraction of it


class RowOrder(NamedTuple):
    """How the rows are swept."""

    omega: float | tuple[float, ...]
    is_image: bool = False
    """Whether many nearly parallel rows cover each of many unknowns, as in tomography."""
    tapers: bool = False
    """Whether the solver may lower the relaxation, if the rows prove noisy."""
    rounds: int = 1
    """How often it pays to pool in a sweep of a tall system."""
    projections: int = 1
    """How often it pays to pool in a sweep of an image."""
    is_default: bool = False
    """Whether the caller has left omega to the solver."""
    operators: int = 0
    """The most that a rank sweeps in turn, if any rank has one."""


def choose(network: Network, entries: int, setup: Setup, sweeps: bool) -> RowOrder:
    """Choose what the caller left open, and put the rows in that order. Collective."""
    layout = network.layout
    sweepers = {k: s for k, s in network.forest.sweepers.items() if isinstance(s, RowSweeper)}
    m, n = sum(layout.counts), network.unknowns
    assert setup.omega is None or isinstance(setup.omega, float | tuple)
    choice, mix = RowOrder(setup.omega or 1.0), False
    if setup.omega is None and sweeps:
        tall, nodes = m >= TALL * n, sum(map(bool, layout.counts))
        blocks = [s.block for s in sweepers.values()]
        overlap, ssor_omega = _overlap(network.world, blocks, tall)
        is_image = n >= _PIXELS and overlap > 1.5 and (overlap - 1) * nodes > _VIEWS
        may_choose = setup.leaf_omega == "auto" and setup.scale == 1 and not layout.has_inner_rows
        tapers = is_image and may_choose and setup.method != "cg" and setup.may_taper
        tapers = tapers and setup.node_update is None
        mix = tall and overlap > _REDUNDANT and setup.method == "auto"
        omega = 1.0
        if setup.shuffle is None and not mix and overlap > _NEARLY_PARALLEL:
            omega = 0.4
        elif setup.shuffle is None and overlap < _CANCELLING and not tall:
            omega = ssor_omega
        # A round costs a few passes over x for each leaf, and between hosts x has to travel.
        work_per_unknown = entries / nodes / max(n, _FEWEST)
        if len(set(network.world.hosts)) > 1:
            work_per_unknown /= 10
        may_pool_often = may_choose and nodes > 1 and n > SMALL
        rounds = int(min(3 * m / n, work_per_unknown / 10, _MOST_ROUNDS)) if may_pool_often else 1
        projections = int(np.clip(work_per_unknown / 3, _FEWEST_PROJECTIONS, _MOST_PROJECTIONS))
        rounds = 1 if is_image else max(rounds, 1)
        choice = RowOrder(omega, is_image, tapers, rounds, projections, is_default=True)
    for index, sweeper in sweepers.items():
        if network.forest.stages[index].nodes == 1 and setup.shuffle is not None:
            sweeper.order = sweeper.shuffled(setup.shuffle)
        elif network.forest.stages[index].nodes == 1 and mix:
            sweeper.order = sweeper.mixed
    return choice


def choose_for_operators(network: Network, setup: Setup, sweeps: bool) -> RowOrder:
    """The same where some rank has an operator. Collective."""
    assert setup.omega is None or isinstance(setup.omega, float | tuple)
    count = 1
    for sweeper in network.forest.sweepers.values():
        if setup.shuffle is not None:
            sweeper.order = sweeper.shuffled(setup.shuffle)
        if not isinstance(sweeper, RowSweeper):
            count = sweeper.count
    count = max(network.world.allgather(count)) if sweeps else 1
    tapers = setup.omega is None and setup.leaf_omega == "auto" and setup.scale == 1
    projections = min(count, _MOST_ROUNDS)
    return RowOrder(setup.omega or 1.0, tapers=tapers, projections=projections, operators=count)


def _overlap(world: World, blocks: Iterable[StoredBlock], tall: bool) -> tuple[float, float]:
    """The overlap, and the omega that suits rows which cancel. Collective."""

    def own() -> list[float]:
        sums = np.zeros(3)
        for block in blocks:
            is_very_tall = block.rows > _SAMPLE**2 * len(block.columns) // 2
            sampled = tall and (block.entries > IN_CACHE or is_very_tall)
            rows = -(-block.rows // _SAMPLE) if sampled else block.rows
            lower, factor = block.couplings(rows), block.rows / rows
            # A row's overlap with the earlier ones grows with their number: hence factor twice.
            sums += factor * np.array(
                [len(lower), factor * lower.real.sum(), norm(lower + 0.5) ** 2]
            )
        return list(map(float, sums))

    count, total, imbalance = (math.fsum(part) for part in zip(*world.gathered(own), strict=True))
    # SSOR's best omega for a smooth error is 2 / (1 + 2 |(L + I/2) y| / |y|). With y = 1 that comes
    # out a little high, and too high costs more than too low.
    best = 2 / (1 + 2 * math.sqrt(imbalance / max(count, 1)))
    return 1 + 2 * total / max(count, 1), round(1 + 0.85 * max(best - 1, 0), 2)
