"""Thirty seeded systems of fifteen kinds, each large enough for a solve to take a while."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from dkz_mpi import differences, problems
from dkz_mpi.comm.world import World

Random = np.random.Generator


def _links(rng: Random, one: Any, other: Any, n: int) -> Any:
    """A row for each weighted difference between two of n sensors."""
    weights, order = rng.uniform(0.5, 2, len(one)), np.argsort(one, kind="stable")
    entries = np.c_[weights, -weights].ravel(), np.c_[one[order], other[order]].ravel()
    return sp.csr_array((*entries, 2 * np.arange(len(one) + 1)), (len(one), n))


def _dummies(*levels: Any) -> Any:
    rows = np.arange(len(levels[0]))
    return sp.hstack([sp.csr_array((np.ones(len(rows)), (rows, k))) for k in levels], "csr")


def generated(name: str) -> Any:
    source = problems.named(name, World())
    return source.load([range(source.shape[0])])[0].A


def _second_differences(n: int) -> Any:
    return sp.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(n - 2, n))


def _samples(rng: Random, count: int, n: int) -> Any:
    return sp.eye_array(n, format="csr")[np.sort(rng.choice(n, count, replace=False))]


def scattered(rng: Random, n: int, dimensions: int) -> Any:
    """Sensors at random places, each linked to its nearest."""
    places = rng.random((n, dimensions))
    places = places[np.argsort(places[:, 0])]
    nearest = KDTree(places).query(places, 5)[1][:, 1:]
    return _links(rng, np.arange(n).repeat(4), nearest.ravel(), n)


def small_world(rng: Random, n: int, share: float) -> Any:
    """A ring, with this share of its links led to anywhere."""
    one = np.arange(n).repeat(3)
    near = (one + np.tile([1, 2, 3], n)) % n
    far = (one + rng.integers(4, n - 4, 3 * n)) % n
    return _links(rng, one, np.where(rng.random(3 * n) < share, far, near), n)


def two_way(rng: Random, workers: int, firms: int, reach: int) -> Any:
    """Workers who move between firms that are up to ``reach`` apart."""
    worker = np.arange(workers).repeat(8)
    firm = (worker * firms // workers + rng.integers(reach, size=len(worker))) % firms
    return _dummies(worker, firm)


def panel(rng: Random, rows: int, levels: tuple[int, ...]) -> Any:
    """Sets of dummies beside a few covariates in their own units."""
    sets = [np.append(np.arange(k), rng.integers(k, size=rows - k)) for k in levels]
    return sp.hstack([rng.normal(size=(rows, 3)) * [1, 30, 1e3], _dummies(*sets)], "csr")


def curve(rng: Random, n: int, stiffness: float) -> Any:
    return sp.vstack([_samples(rng, n // 20, n), stiffness * _second_differences(n)], "csr")


def plate(rng: Random, k: int, stiffness: float) -> Any:
    """Scattered heights, and the bending of the surface through them."""
    bend, same = stiffness * _second_differences(k), sp.eye_array(k)
    return sp.vstack(
        [_samples(rng, k * k // 30, k * k), sp.kron(bend, same), sp.kron(same, bend)], "csr"
    )


def blur(k: int, width: float, damp: float) -> Any:
    offsets = np.arange(-3, 4)
    taps = np.exp(-0.5 * (offsets / width) ** 2)
    line = sp.diags_array(list(taps / taps.sum()), offsets=list(offsets), shape=(k, k))
    return sp.vstack([sp.kron(line, line), damp * sp.eye_array(k * k)], "csr")


def with_long_rows(rng: Random, shape: tuple[int, ...], count: int) -> Any:
    grid = differences(shape).tocsr()
    return sp.vstack([grid, rng.normal(size=(count, grid.shape[1])) / 100], "csr")


def in_units(rng: Random, A: Any, decades: float) -> Any:
    return A @ sp.diags_array(10 ** rng.uniform(0, decades, A.shape[1]))


def correlated(rng: Random, m: int, n: int, condition: float) -> Any:
    mixing = np.linalg.qr(rng.normal(size=(n, n)))[0] * np.geomspace(1, 1 / condition, n)
    return rng.normal(size=(m, n)) @ mixing.T


FAMILY: dict[str, Callable[[Random], Any]] = {
    "grid 560²": lambda _: generated("network:size=560,dimensions=2"),
    "grid 800²": lambda _: generated("network:size=800,dimensions=2"),
    "grid 55³": lambda _: generated("network:size=55"),
    "grid 79³": lambda _: generated("network:size=79"),
    "scattered, flat": lambda rng: scattered(rng, 150_000, 2),
    "scattered, in space": lambda rng: scattered(rng, 150_000, 3),
    "small world, 0.1% far": lambda rng: small_world(rng, 500_000, 0.001),
    "small world, 30% far": lambda rng: small_world(rng, 200_000, 0.3),
    "two-way, mixed": lambda rng: two_way(rng, 200_000, 10_000, 10_000),
    "two-way, local": lambda rng: two_way(rng, 200_000, 10_000, 12),
    "panel, two sets": lambda rng: panel(rng, 2_400_000, (80_000, 300)),
    "panel, three sets": lambda rng: panel(rng, 2_400_000, (12_000, 400, 50)),
    "curve, supple": lambda rng: curve(rng, 1_000_000, 1),
    "curve, stiff": lambda rng: curve(rng, 1_000_000, 300),
    "plate, supple": lambda rng: plate(rng, 420, 0.3),
    "plate, stiff": lambda rng: plate(rng, 400, 30),
    "blur, well damped": lambda _: blur(350, 1.5, 0.1),
    "blur, hardly damped": lambda _: blur(180, 1.5, 0.003),
    "flat grid with long rows": lambda rng: with_long_rows(rng, (350, 350), 10),
    "cube with long rows": lambda rng: with_long_rows(rng, (50, 50, 50), 10),
    "sparse": lambda _: generated("sparse:rows=400000,columns=40000,entries=30"),
    "sparse, nearly square": lambda _: generated("sparse:rows=150000,columns=100000,entries=15"),
    "sparse, in units": lambda rng: in_units(
        rng, generated("sparse:rows=700000,columns=70000,entries=15"), 4
    ),
    "sparse, wide": lambda _: generated("sparse:rows=100000,columns=160000,entries=20"),
    "dense": lambda rng: rng.normal(size=(24_000, 2_400)),
    "dense, in units": lambda rng: rng.normal(size=(100_000, 400)) * 10 ** rng.uniform(0, 4, 400),
    "dense, correlated": lambda rng: correlated(rng, 50_000, 700, 1e3),
    "dense, tall and correlated": lambda rng: correlated(rng, 1_000_000, 100, 1e4),
    "scan": lambda _: generated("tomography:size=48,angles=240"),
    "scan, damped": lambda _: sp.vstack(
        [generated("tomography:size=100,angles=120"), 2 * sp.eye_array(10_000)], "csr"
    ),
}


def system(name: str, seed: int) -> tuple[Any, Any]:
    """A, and a b with 1% of noise."""
    rng = np.random.default_rng([seed, list(FAMILY).index(name)])
    A = FAMILY[name](rng)
    b = A @ rng.normal(size=A.shape[1])
    return A, b + 0.01 * b.std() * rng.normal(size=len(b))
