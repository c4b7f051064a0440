"""Stop seeded noisy solves after 1 to 10 iterations, and compare x with an earlier release's.

Usage: python benchmarks/early_stops.py FOLDER [--systems 500]

FOLDER is a built checkout of that release. Errors are those from the x that made the data.
"""

from __future__ import annotations

import argparse
import io
import itertools
import os
import subprocess
import sys
from typing import Any

import numpy as np
import scipy.sparse

import dkz_mpi

KINDS = "gaussian", "sparse", "blur", "decaying", "units"
WAYS = "maxiter", "callback", "time_limit"
COUNTS = range(1, 11)


def noisy_system(seed: int) -> tuple[Any, np.ndarray, np.ndarray, dict[str, Any]]:
    """A, b, the true x and options. A fifth have bounds, and a fifth a damping."""
    rng, kind = np.random.default_rng([23, seed]), KINDS[seed % len(KINDS)]
    n = round(np.exp(rng.uniform(np.log(20 if kind == "blur" else 1), np.log(400))))
    m = max(round(n * rng.choice([1, 1.5, 3, 10, 20])), 30)
    A, x = rng.standard_normal((m, n)), rng.standard_normal(n)
    if kind == "sparse":
        A = scipy.sparse.csr_array(A * ((rng.random(A.shape) < 5 / n) | np.eye(m, n, dtype=bool)))
    elif kind == "blur":
        t = np.arange(n)
        A = np.exp(-0.5 * ((np.linspace(0, n - 1, m)[:, None] - t) / rng.uniform(1, 5)) ** 2)
        x = np.sin(t / rng.uniform(5, 30)) + rng.integers(2)
    elif kind == "decaying":
        values, right = np.logspace(0, -rng.uniform(1, 8), n), np.linalg.qr(A[:n])[0]
        A, x = np.linalg.qr(A)[0] * values @ right.T, right @ (x * np.sqrt(values))
    elif kind == "units":
        units = 10 ** rng.uniform(-1, 1, n)
        A, x = A * units, x / units
    b = A @ x
    b += 10 ** rng.uniform(-3, -0.3) * np.linalg.norm(b) / np.sqrt(m) * rng.standard_normal(m)
    options: dict[str, Any] = {"nodes": int(rng.integers(1, 5)), "tree": "parallel"}
    if (draw := rng.random()) < 0.2:
        options["bounds"] = x.min() - 2, x.max() + 2
    elif draw < 0.4:
        options["damp"] = 0.01 * np.linalg.norm(b) / np.linalg.norm(x)
    return A, b, x, options


def stopped(A: Any, b: np.ndarray, way: str, count: int, **options: Any) -> dkz_mpi.Result:
    """A signal ends a solve as the time limit does, through the same alert."""
    if way == "maxiter":
        return dkz_mpi.solve(A, b, maxiter=count, **options)
    if way == "callback":
        return dkz_mpi.solve(A, b, callback=lambda now: now.iteration == count, **options)
    from dkz_mpi.parallel import space

    def advance(now: dkz_mpi.Progress) -> None:
        space.perf_counter = lambda: np.inf if now.iteration >= count else 0.0

    space.perf_counter = lambda: 0.0
    return dkz_mpi.solve(A, b, callback=advance, time_limit=1e9, **options)


def figures(systems: int, ways: tuple[str, ...]) -> np.ndarray:
    """By system, way and count: the error, the objective over the start's, and whether answered."""
    found = []
    for seed in range(systems):
        A, b, x, options = noisy_system(seed)
        start = np.clip(0 * x, *options.get("bounds", (None, np.inf)))
        for way, count in itertools.product(ways, COUNTS):
            y = (result := stopped(A, b, way, count, **options)).x
            now, then = (
                np.hypot(np.linalg.norm(b - A @ z), options.get("damp", 0) * np.linalg.norm(z))
                for z in (y, start)
            )
            found.append((np.linalg.norm(y - x), now / then, result.status.answered))
    return np.reshape(found, (systems, len(ways), len(COUNTS), 3))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", help="without it, write this release's figures")
    parser.add_argument("--systems", type=int, default=500)
    args = parser.parse_args()
    if args.folder is None:
        np.save(data := io.BytesIO(), figures(args.systems, WAYS[:1]))
        sys.stdout.buffer.write(data.getvalue())
        return
    command = [sys.executable, __file__, "--systems", str(args.systems)]
    env = {**os.environ, "PYTHONPATH": args.folder}
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=env) as earlier:
        ours, theirs = figures(args.systems, WAYS), np.load(io.BytesIO(earlier.communicate()[0]))
    ratios = ours[..., 0] / theirs[..., 0]
    print(f"{ratios.size} stops; worse than their start: {(ours[..., 1] > 1 + 1e-12).sum()}")
    print(f"the error over the earlier release's: median {np.median(ratios):.2f}")
    print(f"above 2 in {(ratios > 2).mean():.1%}, and below 1/2 in {(ratios < 0.5).mean():.1%}")
    print(f"above 2 and not the answer: {((ratios > 2) & (ours[..., 2] == 0)).mean():.1%}")
    for k, kind in enumerate(KINDS):
        shares = (ratios[k :: len(KINDS)] > 2).mean(axis=(0, 1))
        print(f"{kind:9} above 2, by count:", *(f"{share:4.0%}" for share in shares))


if __name__ == "__main__":
    main()
