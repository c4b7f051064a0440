"""The error in each iteration: adaptive over-relaxation beside the paper's fixed parameters."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dkz_mpi.api import solve
from dkz_mpi.experiments import paper
from dkz_mpi.system import Array

ITERATIONS = 30
FLOOR = 1e-15
"""Errors below this are rounding, and count as this."""
STRATEGIES = {f"uniform {paper.OMEGA}": None, "best fixed": "tune", "adaptive": "adaptive"}
_LEAVES, _UNKNOWNS = 64, 256


class Descents(NamedTuple):
    """The error curves of one kind of system on one tree."""

    title: str
    errors: dict[str, Array]
    """For each of `STRATEGIES`, a row for each draw: the relative error from iteration 0 on."""


def _errors(A: Array, b: Array, parents: Sequence[int], leaf_omega: str | None) -> Array:
    solution = np.linalg.lstsq(A, b, rcond=None)[0]
    errors = np.full(ITERATIONS + 1, np.linalg.norm(solution))
    solve(
        A,
        b,
        tree=parents,
        method="kaczmarz",
        omega=paper.OMEGA,
        leaf_omega=leaf_omega,
        rtol=0,
        maxiter=ITERATIONS,
        callback=lambda now: errors[now.iteration :].fill(np.linalg.norm(now.x - solution)),
    )
    return np.asarray(np.maximum(errors / np.linalg.norm(solution), FLOOR))


def _star(seed: int, draw: int) -> tuple[Array, Array]:
    rng = np.random.default_rng([seed, len(paper.SYSTEMS), _UNKNOWNS, draw])
    return rng.standard_normal((_LEAVES + 1, _UNKNOWNS)), rng.standard_normal(_LEAVES + 1)


def descents(seed: int, draws: int) -> list[Descents]:
    """Run the paper's two systems on Network I, and a star that is too large to end at once."""
    network = paper.NETWORKS["I"].parents
    cases = [
        (
            f"Network I, A = {system}",
            network,
            [paper.draw_system(system, len(network), seed, draw) for draw in range(draws)],
        )
        for system in paper.SYSTEMS
    ]
    title = f"Star of {_LEAVES}, {_UNKNOWNS} unknowns, A = N(0,1)"
    cases.append((title, (-1, *[0] * _LEAVES), [_star(seed, draw) for draw in range(draws)]))
    return [
        Descents(
            title,
            {
                strategy: np.array([_errors(A, b, parents, leaf_omega) for A, b in systems])
                for strategy, leaf_omega in STRATEGIES.items()
            },
        )
        for title, parents, systems in cases
    ]
