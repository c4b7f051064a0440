"""Try the laws of a solve on seeded problems, with every option and every form of A.

Usage: python benchmarks/laws/study.py [--cases 3000] [--first 0] [--unknowns 20000] [--options A,B]

Each case solves a problem, and compares x with that of CVXPY or of a dense formula. It then changes
the problem in a way whose effect on the answer is known, and solves again:

    shift      add A z to b, for a z that the penalty does not see   x moves by z
    units      scale b, and the options to match                     x scales
    order      permute rows and columns, and use other leaves        nothing changes
    copies     add a redundant column to an unpenalised fit          the fit stays
    size       set copies side by side                               each has the same answer
    influence  move the outliers of the Huber loss further out       nothing changes
    form       dense, sparse or an operator, and any preconditioner  the same answer, or no success
    stop       set a maxiter that the solve does not reach           nothing changes

One case in 17 may have up to --unknowns, and the others up to 60. One in three may have complex
data, columns that are nearly alike, or a weight chosen by the noise. A solve that takes over two
minutes counts as no answer.

Beyond 600 unknowns, damp="auto" estimates its score from random signs, which another order or more
copies change. A case that breaks those two laws for this reason is counted apart, as estimated. Its
line says how much higher the true score is at the new damping.
"""

from __future__ import annotations

import argparse
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from cases import FORMS, MOST_DENSE, OPTIONS, TOLERANCE, Problem, random_problem
from references import against_reference, score, unless_near

import dkz_mpi


class Changed(NamedTuple):
    """A problem, and how its x or its errors become those of the original."""

    problem: Problem
    back: Callable[[Any], Any] = lambda x: x
    unit: float = 1.0
    """Of its b."""
    errors_back: Callable[[Any], Any] | None = None


def _is_determined(p: Problem) -> bool:
    """It is unless A is wide, or is a network and so leaves a constant free."""
    m, n = p.A.shape
    return m >= n and abs(p.A @ np.ones(n)).max() > 1e-12


def shift(p: Problem, result: dkz_mpi.Result, rng: np.random.Generator) -> Changed | None:
    z, options = np.full(p.A.shape[1], 1e6), dict(p.options)
    if p.penalty is None and (p.is_penalised or not _is_determined(p)):
        options["x0"] = z  # so that neither the penalty nor the choice of the shortest x sees it
    bounds = p.bounds and tuple(side + z for side in p.bounds)
    changed = replace(p, b=(p.b.T + p.A @ z).T, bounds=bounds, options=options)
    return Changed(changed, lambda x: (x.T - z).T, errors_back=lambda errors: errors)


def units(p: Problem, result: dkz_mpi.Result, rng: np.random.Generator) -> Changed | None:
    unit = 10 ** rng.uniform(-12, 12)
    given = [
        name for name in ("l1", "loss_scale", "noise") if p.options.get(name, "auto") != "auto"
    ]
    scaled = {name: unit * p.options[name] for name in given}
    bounds = p.bounds and tuple(unit * side for side in p.bounds)
    changed = replace(p, b=unit * p.b, bounds=bounds, options=p.options | scaled)
    return Changed(changed, lambda x: x / unit, unit)


def order(p: Problem, result: dkz_mpi.Result, rng: np.random.Generator) -> Changed | None:
    rows, columns = map(rng.permutation, p.A.shape)
    changed = replace(p, A=p.A[rows][:, columns], b=p.b[rows], leaves=p.leaves % 7 + 1)
    changed.weights = None if p.weights is None else p.weights[rows]
    changed.clusters = None if p.clusters is None else p.clusters[rows]
    if p.penalty is not None:
        changed.penalty = p.penalty[rng.permutation(p.penalty.shape[0])][:, columns]
    changed.bounds = p.bounds and tuple(side[columns] for side in p.bounds)
    return Changed(changed, lambda x: x[columns.argsort()])


def copies(p: Problem, result: dkz_mpi.Result, rng: np.random.Generator) -> Changed | None:
    if p.is_penalised or p.bounds is not None or not _is_determined(p):
        return None
    changed = replace(p, A=sp.hstack([p.A, 2 * p.A[:, [0]]], "csr"))
    return Changed(
        changed,
        lambda x: np.concatenate([x[:1] + 2 * x[-1:], x[1:-1]]),
        errors_back=lambda errors: errors[:-1],
    )


def size(p: Problem, result: dkz_mpi.Result, rng: np.random.Generator) -> Changed | None:
    if p.clusters is not None:  # whose small-sample factor depends on their number
        return None
    n = p.A.shape[1]
    count = int(rng.integers(2, max(2 * MOST_DENSE // n, 2) + 1))
    changed = replace(p, A=sp.csr_array(sp.block_diag([p.A] * count)))
    changed.b = np.concatenate([p.b] * count)
    if "noise" in p.options:
        changed.options = p.options | {"noise": p.options["noise"] * count**0.5}
    changed.weights = None if p.weights is None else np.tile(p.weights, count)
    changed.penalty = (
        None if p.penalty is None else sp.csr_array(sp.block_diag([p.penalty] * count))
    )
    changed.bounds = p.bounds and tuple(np.tile(side, count) for side in p.bounds)
    return Changed(changed, lambda x: x[-n:])


def influence(p: Problem, result: dkz_mpi.Result, rng: np.random.Generator) -> Changed | None:
    if not result.loss_scale:
        return None
    r = p.b - p.A @ result.x
    is_far = abs(p.roots * r) > 100 * result.loss_scale
    return Changed(replace(p, b=p.b + is_far * r * 10 ** rng.uniform(0, 20, len(r))))


def form(p: Problem, result: dkz_mpi.Result, rng: np.random.Generator) -> Changed | None:
    others = set(FORMS) - {p.form} - ({"dense"} if p.A.shape[1] > MOST_DENSE else set())
    other = str(rng.choice(sorted(others)))
    choice = str(rng.choice(["auto", "columns", "auto" if other == "operator" else "factor"]))
    return Changed(replace(p, form=other, options=p.options | {"precondition": choice}))


def stop(p: Problem, result: dkz_mpi.Result, rng: np.random.Generator) -> Changed | None:
    spare = 100_000 if result.trials else 20  # since each trial has that limit
    return Changed(replace(p, options=p.options | {"maxiter": result.iterations + spare}))


LAWS = shift, units, order, copies, size, influence, form, stop


def against_law(
    p: Problem, first: dkz_mpi.Result, changed: Changed, second: dkz_mpi.Result
) -> list[str]:
    """What is wrong."""
    x, faults = changed.back(second.x), []
    if not ((first.l1 or first.loss_scale) and p.is_as_good(x, first.x, first)):
        faults += unless_near("x", p.distance(x, first.x))
    if faults and p.options.get("damp") == "auto":
        faults.append(f"damp moved by {second.damp / first.damp - 1:.1e}")
    if first.loss_scale:
        difference = abs(second.loss_scale / changed.unit - first.loss_scale)
        faults += unless_near("scale", difference / (first.loss_scale + 1e-3), 10 * TOLERANCE)
    if first.standard_errors is not None:
        errors = (changed.errors_back or changed.back)(second.standard_errors)
        faults += unless_near(
            "errors", np.nanmax(abs(errors / first.standard_errors - 1), initial=0)
        )
    return faults


class Outcome(NamedTuple):
    description: str
    unanswered: list[str]
    faults: list[str]
    estimated: tuple[str, ...] = ()


def try_case(seed: int, most_unknowns: int, comm: Any = None) -> Outcome:
    """Collective. Only rank 0 asks the reference."""
    problem, description = random_problem(seed, most_unknowns)
    first, rng = problem.solve(comm), np.random.default_rng([36, seed])
    if not first.success:
        return Outcome(description, [str(first.status)], [])
    faults = [] if comm and comm.rank else against_reference(problem, first)
    law, changed = next(
        (law, changed)
        for law in (LAWS[k] for k in rng.permutation(len(LAWS)))
        if (changed := law(problem, first, rng))
    )
    second, name = changed.problem.solve(comm), law.__name__
    if not second.success:
        return Outcome(description, [f"{name}: {second.status}"], faults)
    broken = [f"{name}: {fault}" for fault in against_law(problem, first, changed, second)]
    is_scored = problem.options.get("damp") == "auto" and "noise" not in problem.options
    is_estimated = is_scored and changed.problem.A.shape[1] > MOST_DENSE
    if broken and is_estimated and law in (order, size):
        rise = score(problem, second.damp) / score(problem, first.damp) - 1
        return Outcome(description, [], faults, (*broken, f"score up by {rise:.1e}"))
    return Outcome(description, [], faults + broken)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", type=int, default=3000)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--unknowns", type=int, default=20_000)
    parser.add_argument("--options", default=",".join(OPTIONS))
    args, counts = parser.parse_args(), Counter[str]()
    for seed in range(args.first, args.first + args.cases):
        if OPTIONS[seed % len(OPTIONS)] in args.options.split(","):
            most = min(args.unknowns, 60) if seed % 17 else args.unknowns
            description, unanswered, faults, estimated = try_case(seed, most)
            counts.update(cases=1, unanswered=bool(unanswered), wrong=bool(faults))
            counts.update(estimated=bool(estimated))
            if not counts["cases"] % 250:
                print(f"  {counts['cases']} cases so far", flush=True)
            if found := [*unanswered, *faults, *estimated]:
                print(f"{seed}: {description}:", "; ".join(found), flush=True)
    print(", ".join(f"{name} {count:d}" for name, count in counts.items()))


if __name__ == "__main__":
    main()
