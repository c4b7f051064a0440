"""Solve seeded systems that are hard to judge, and compare x with a reference in 600-bit
arithmetic.

Usage: python benchmarks/accuracy.py [--systems 2000] [--first 0] [--unknowns 200]

With more than 300 ``--unknowns``, they are those of large_systems.py.
"""

from __future__ import annotations

import argparse
from collections import Counter
from typing import Any, NamedTuple

import flint
import numpy as np
import scipy.linalg
import scipy.sparse

import dkz_mpi


class System(NamedTuple):
    """``A = A[:, :rank] @ mixing`` exactly, before the columns were shuffled by ``order``."""

    A: np.ndarray
    b: np.ndarray
    mixing: np.ndarray
    order: np.ndarray
    leaves: int
    is_sparse: bool


def random_system(seed: int, most_unknowns: int = 200) -> System:
    """Rows and columns over up to 12 decades, offsets, and nearly or exactly repeated columns."""
    rng = np.random.default_rng([12, seed])
    n = round(np.exp(rng.uniform(0, np.log(most_unknowns))))
    repeats = int(rng.integers(1, min(4, n))) if n > 1 and rng.random() < 0.3 else 0
    rank = n - repeats
    m = max(1, round(rank * rng.choice([0.5, 1, 1.1, 1.5, 2, 4, 10], p=[0.08, 0.12, *[0.16] * 5])))
    is_complex, is_sparse = rng.random() < 0.15, rng.random() < 0.25

    def normal(*shape: int) -> Any:
        return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if is_complex else 0)

    def decades(count: int) -> Any:
        span = rng.choice([0, 3, 6, 12])
        if rng.random() < 0.3:  # a few stand apart
            return 10.0 ** (span * (rng.random(count) < rng.choice([0.1, 0.5, 0.9])) - span / 2)
        return 10.0 ** rng.uniform(-span / 2, span / 2, count)

    B = normal(m, rank)
    if is_sparse:  # the diagonal keeps the rank full
        B *= (rng.random(B.shape) < max(0.1, 3 / rank)) | np.eye(m, rank, dtype=bool)
    if rng.random() < 0.35:  # as years and mileages have, beside an intercept
        B[:, 0] = 1
        B[:, 1:] += (rng.random(rank - 1) < 0.4) * 10 ** rng.uniform(0, 4, rank - 1)
    for _ in range(rng.integers(1, 4) if rank > 1 and rng.random() < 0.35 else 0):
        one, other = rng.choice(rank, 2, replace=False)
        B[:, one] = B[:, other] + 10 ** rng.uniform(-7, -1) * normal(m)
    x = normal(rank)
    b = B @ x + rng.choice([0, 1e-10, 1e-6, 1e-3, 1, 100]) * normal(m)
    rows, columns = decades(m), decades(rank)
    if rng.random() < 0.2:  # an x that is even in the user's units
        b = b - B @ x + (B * columns) @ x
    mixing = np.eye(rank, n)
    for copy in range(rank, n):
        mixing[rng.integers(rank), copy] = 2.0 ** rng.choice([0, 0, 1, -3, 20])
    order, leaves = rng.permutation(n), int(rng.integers(1, 8))
    return System(
        (rows[:, None] * B * columns @ mixing)[:, order], rows * b, mixing, order, leaves, is_sparse
    )


def reference(system: System) -> np.ndarray:
    """The shortest least-squares solution, from the normal equations."""
    flint.ctx.prec = 600
    kind = flint.acb_mat if np.iscomplexobj(system.A) else flint.arb_mat
    rank = len(system.mixing)
    A = system.A[:, np.argsort(system.order)]

    def exact(array: np.ndarray) -> Any:
        return kind(array.astype(A.dtype).tolist())

    def shortest(wide: np.ndarray, rhs: Any) -> Any:
        adjoint = exact(wide.conj().T)
        return adjoint * (exact(wide) * adjoint).solve(rhs, algorithm="approx")

    b = exact(system.b[:, None])
    if len(A) < rank:
        x = shortest(A, b)
    else:
        adjoint = exact(A[:, :rank].conj().T)
        fit = (adjoint * exact(A[:, :rank])).solve(adjoint * b, algorithm="approx")
        x = shortest(system.mixing, fit)
    return np.array([complex(value.mid()) for value in x.entries()])[system.order]


class Outcome(NamedTuple):
    """The errors are relative, with the columns scaled to length 1."""

    status: dkz_mpi.Status
    error: float
    lapack: float

    @property
    def is_false(self) -> bool:
        return self.status.answered and not self.error <= max(1e-6, 100 * self.lapack)


def judge(system: System, **options: Any) -> Outcome:
    """LAPACK's error is the least that `gelsd` makes, on scaled or plain columns, at
    two cut-offs."""
    A, b, x = system.A, system.b, reference(system)
    lengths = np.linalg.norm(A, axis=0)
    scales = 1 / np.where(lengths, lengths, 1)

    def error(found: np.ndarray) -> float:
        return float(np.linalg.norm(lengths * (found - x)) / np.linalg.norm(lengths * x))

    with np.errstate(all="ignore"):
        lapack = min(
            error(s * scipy.linalg.lstsq(A * s, b, cut * np.finfo(float).eps)[0])
            for s in (1, scales)
            for cut in (1, max(A.shape))
        )
    given = scipy.sparse.csr_array(A) if system.is_sparse else A
    result = dkz_mpi.solve(given, b, tree="parallel", nodes=system.leaves, **options)
    return Outcome(result.status, error(result.x), lapack)


def main() -> None:
    import large_systems

    def judge_seed(seed: int, unknowns: int) -> Outcome:
        if unknowns > large_systems.FEWEST:
            return Outcome(*large_systems.judge(seed, unknowns))
        return judge(random_system(seed, unknowns))

    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("systems", 2000), ("first", 0), ("unknowns", 200)):
        parser.add_argument(f"--{name}", type=int, default=default)
    args, outcomes = parser.parse_args(), []
    for seed in range(args.first, args.first + args.systems):
        outcomes.append(outcome := judge_seed(seed, args.unknowns))
        if outcome.is_false or not outcome.status.answered:
            print(
                f"seed {seed}: {outcome.status}, error {outcome.error:.1e}, "
                f"LAPACK's {outcome.lapack:.1e}",
                flush=True,
            )
    answered = [outcome for outcome in outcomes if outcome.status.answered]
    print(dict(Counter(str(outcome.status) for outcome in outcomes)))
    print(
        f"answered: {len(answered)} of {len(outcomes)}; falsely: "
        f"{sum(o.is_false for o in answered)}"
    )
    print(f"answers more than 1e-6 off: {sum(o.error > 1e-6 for o in answered)}")


if __name__ == "__main__":
    main()
