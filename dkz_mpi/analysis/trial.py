"""A run of the real solver, from which the analysis takes the omegas of ``auto`` and ``tune``."""

from __future__ import annotations

import warnings

import numpy as np

from dkz_mpi.comm.world import World
from dkz_mpi.errors import SolverWarning
from dkz_mpi.monitor.monitor import Watch
from dkz_mpi.options import Goal, Setup
from dkz_mpi.parallel.route import Route
from dkz_mpi.posing.equations import Equations
from dkz_mpi.posing.starting import Start
from dkz_mpi.result import Result
from dkz_mpi.solver.engine import Engine
from dkz_mpi.system import Array, Matrix
from dkz_mpi.tree.layout import Layout


class _Fixed(Setup):
    """The theorems are about one fixed map, which the default sweeps of an image are not."""

    may_taper = False


def trial(A: Matrix, b: Array, layout: Layout, setup: Setup, goal: Goal) -> tuple[Result, Route]:
    """Solve in this process, without warnings. Returns the result and the route it ran on."""
    routes = []

    def keep(route: Route) -> Watch:
        routes.append(route)
        return lambda _monitor: None

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SolverWarning)
        engine = Engine(World(), layout, Equations([A], A.shape[1]), _Fixed(**vars(setup)))
        return engine.solve([b], goal, Start(), [keep]), routes[0]


def sweep_order(route: Route) -> Array:
    """The numbers of all rows, with each node's in the order that it sweeps them."""
    order = np.arange(sum(route.network.layout.counts))
    for sweeper in route.network.forest.sweepers.values():
        if sweeper.order is not None:
            start = sweeper.block.start
            order[start : start + len(sweeper.order)] = start + sweeper.order
    return order
