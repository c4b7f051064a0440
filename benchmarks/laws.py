"""Try the laws of a solve on seeded problems, with every option and every form of A.

Usage: python benchmarks/laws.py [--cases 3000] [--first 0] [--unknowns 20000] [--options A,B]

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

One case in 17 may have up to --unknowns, and the others up to 60. A solve that takes over two
minutes counts as no answer.
"""

from __future__ import annotations

import argparse
import warnings
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import dkz_mpi

TOLERANCE = 1e-5
KINDS = "tall", "wide", "sparse", "signal", "network"
OPTIONS = (
    *("plain", "damp", "penalty", "lasso", "variation", "huber", "huber scale", "huber penalty"),
    *("huber l1", "chosen", "chosen penalty", "errors", "sides"),
)
FORMS: dict[str, Callable[[Any], Any]] = {
    "dense": lambda A: A.toarray(),
    "sparse": lambda A: A,
    "operator": aslinearoperator,
}
_MOST_DENSE = 600  # unknowns


@dataclass
class Problem:
    """The matrices are CSR, until `solve` gives them their form."""

    A: Any
    b: Any
    form: str
    leaves: int
    weights: Any = None
    penalty: Any = None
    bounds: Any = None
    clusters: Any = None
    options: dict[str, Any] = field(default_factory=dict)

    def solve(self, comm: Any = None) -> dkz_mpi.Result:
        rank, size = (comm.rank, comm.size) if comm else (0, 1)

        def mine(rows: Any) -> Any:
            return rows[rank * rows.shape[0] // size : (rank + 1) * rows.shape[0] // size]

        form, options = FORMS[self.form], dict(self.options, bounds=self.bounds, time_limit=120)
        if self.weights is not None:
            options["row_weights"] = mine(self.weights)
        if self.clusters is not None:
            options["clusters"] = mine(self.clusters)
        if self.penalty is not None:
            options["penalty"] = form(mine(self.penalty))
        if self.form != "operator" and size <= self.leaves <= self.A.shape[0] // size:
            options["nodes"] = self.leaves
        return dkz_mpi.solve(form(mine(self.A)), mine(self.b), comm=comm, **options)

    @property
    def roots(self) -> Any:
        return np.ones(len(self.b)) if self.weights is None else np.sqrt(self.weights)

    @property
    def L(self) -> Any:
        return sp.eye_array(self.A.shape[1], format="csr") if self.penalty is None else self.penalty

    @property
    def is_penalised(self) -> bool:
        return "damp" in self.options or "l1" in self.options

    def objective(self, x: Any, result: dkz_mpi.Result) -> float:
        r, away = abs(self.roots * (self.b - self.A @ x)), abs(self.L @ x)
        clipped = np.minimum(r, result.loss_scale or np.inf)
        penalty = result.damp**2 * away @ away + result.l1 * away.sum()
        return float(clipped @ (2 * r - clipped) + penalty)

    def distance(self, x: Any, y: Any) -> float:
        """With unit columns. It is relative to y, or to the noise where y is all but 0."""
        lengths = np.sqrt(abs(self.A).power(2).T @ self.roots**2)
        return float(np.linalg.norm((x - y).T * lengths) / (np.linalg.norm(y.T * lengths) + 1e-3))

    def is_as_good(self, x: Any, y: Any, result: dkz_mpi.Result) -> bool:
        """Under l1 and the Huber loss, only the objective and the clipped residuals are unique."""
        scale = result.loss_scale or np.inf
        of_x, of_y = ((self.roots * (self.b - self.A @ v)).clip(-scale, scale) for v in (x, y))
        is_near = np.linalg.norm(of_x - of_y) <= TOLERANCE * np.linalg.norm(of_y)
        return is_near and self.objective(x, result) <= (1 + 1e-8) * self.objective(y, result)


def _matrix(kind: str, n: int, rng: np.random.Generator) -> Any:
    if kind == "signal":
        return sp.eye_array(n)
    if kind == "network":
        one = np.arange(n).repeat(6)
        other = (one + np.where(np.arange(6 * n) % 6, rng.integers(1, min(n, 20), 6 * n), 1)) % n
        nodes = sp.eye_array(n, format="csr")
        return nodes[one] - nodes[other]
    if kind == "sparse":
        rows = np.arange(5 * n).repeat(3)
        columns = (rows + rng.integers(0, 20, len(rows)) * (np.arange(len(rows)) % 3 > 0)) % n
        return sp.csr_array((rng.normal(size=len(rows)), (rows, columns)))
    return rng.normal(size=(n // 2 + 1 if kind == "wide" else 4 * n + 8, n))


def random_problem(seed: int, most_unknowns: int) -> tuple[Problem, str]:
    """And its description. Half of the problems have up to 60 unknowns."""
    rng, option = np.random.default_rng([35, seed]), OPTIONS[seed % len(OPTIONS)]
    most = most_unknowns if rng.random() < 0.5 else min(most_unknowns, 60)
    n = round(np.exp(rng.uniform(np.log(3), np.log(most))))
    n = min(n, _MOST_DENSE) if option in ("plain", "errors", "sides") else n
    kinds = set(KINDS) - ({"tall", "wide"} if n > _MOST_DENSE else set())
    if option in ("huber", "huber scale", "errors"):  # which need equations to spare
        kinds -= {"wide", "signal"}
    if "penalty" in option or option in ("variation", "huber l1", "lasso"):
        kinds -= {"network"}  # which would leave a constant free
    kind = str(rng.choice(sorted(kinds)))
    form = str(rng.choice(sorted(set(FORMS) - ({"dense"} if n > _MOST_DENSE else set()))))

    A = sp.csr_array(_matrix(kind, n, rng))
    m, x = A.shape[0], np.cumsum(rng.normal(size=n) * (rng.random(n) < 5 / n)) + rng.normal()
    if option == "lasso":
        x = rng.normal(size=n) * (rng.random(n) < 0.3)
    noise = 10 ** rng.uniform(-3, -0.5)
    problem = Problem(A, A @ x + noise * rng.normal(size=m), form, int(rng.integers(1, 8)))
    options, column = problem.options, np.sqrt(A.power(2).sum() / n)
    if rng.random() < 0.3:
        problem.weights = 10 ** rng.uniform(-1, 1, m)
    if "penalty" in option or option in ("variation", "huber l1"):
        problem.penalty = dkz_mpi.differences(n, int(rng.integers(1, min(4, n)))).tocsr()
    if option in ("damp", "penalty", "huber penalty"):
        options["damp"] = column * 10 ** rng.uniform(-2, 1.5)
    if option in ("lasso", "variation", "huber l1"):
        options["l1"] = noise * column * 10 ** rng.uniform(-1, 1 if option == "lasso" else 3)
    if option.startswith("huber"):
        options["loss"] = "huber"
        problem.b += (rng.random(m) < 0.06) * rng.normal(size=m) * 10 ** rng.uniform(0, 3, m)
        if option == "huber scale" or (option != "huber" and rng.random() < 0.5):
            options["loss_scale"] = noise * 10 ** rng.uniform(-1, 1)
    if option.startswith("chosen"):
        options["damp"] = "auto"
    if option == "errors":
        kind_of_errors = seed // len(OPTIONS) % 3
        options.update({"errors": "robust"} if kind_of_errors == 1 else {"standard_errors": True})
        if kind_of_errors == 2:
            problem.clusters = np.arange(m) % max(m // 3, 2)
    if option == "sides":
        problem.b = np.outer(problem.b, 10 ** rng.uniform(-1, 1, 6)) + rng.normal(size=(m, 6))
    is_determined = problem.is_penalised or kind in ("tall", "sparse", "signal")
    may_bound = is_determined and not option.startswith(("chosen", "errors", "sides"))
    if may_bound and rng.random() < 0.25:
        problem.bounds = (
            np.full(n, np.quantile(x, 0.2)),
            np.where(np.arange(n) % 2, x.max() + 0.1, np.inf),
        )
    extras = [name for name in ("weights", "bounds") if getattr(problem, name) is not None]
    return problem, ", ".join([option, f"{kind} {m} x {n}", form, *extras])


def by_formula(problem: Problem) -> tuple[Any, Any]:
    """The shortest least-squares solution, and its standard errors."""
    A, b = problem.A.toarray() * problem.roots[:, None], (problem.b.T * problem.roots).T
    inverse = np.linalg.pinv(A, 1e-10)
    freedom = max(len(A) - round(np.einsum("ij,ji", inverse, A)), 1)
    x = inverse @ b
    m, r, labels = len(A), b - A @ x, problem.clusters
    if labels is None and "errors" not in problem.options:
        return x, np.linalg.norm(inverse, axis=1) * np.linalg.norm(r) / np.sqrt(freedom)
    labels = np.arange(m) if labels is None else labels
    count, scores = labels.max() + 1, sp.csr_array((r, (labels, np.arange(m)))) @ inverse.T
    return x, np.linalg.norm(scores, axis=0) * np.sqrt(count / (count - 1) * (m - 1) / freedom)


def by_convex_solver(problem: Problem, result: dkz_mpi.Result) -> Any:
    """For the weight and the scale that the ``result`` has chosen. None if CVXPY fails."""
    import cvxpy as cp

    x = cp.Variable(problem.A.shape[1])
    r, away = cp.multiply(problem.roots, problem.b - problem.A @ x), problem.L @ x
    objective = cp.sum(cp.huber(r, result.loss_scale)) if result.loss_scale else cp.sum_squares(r)
    if result.damp:
        objective += cp.sum_squares(result.damp * away)
    if result.l1:
        objective += result.l1 * cp.norm1(away)
    box = []
    if problem.bounds is not None:
        lower, upper = problem.bounds
        box = [x >= lower, x[upper < np.inf] <= upper[upper < np.inf]]
    posed = cp.Problem(cp.Minimize(objective), box)
    for tolerance in (1e-12, 1e-9):
        with suppress(cp.SolverError), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            posed.solve(
                "CLARABEL", tol_gap_abs=tolerance, tol_gap_rel=tolerance, tol_feas=tolerance
            )
            if posed.status == "optimal":
                return x.value if problem.bounds is None else x.value.clip(*problem.bounds)
    return None


def against_reference(problem: Problem, result: dkz_mpi.Result) -> list[str]:
    """What is wrong. An x that differs from CVXPY's stands if its objective is no higher."""
    if not (problem.is_penalised or result.loss_scale or problem.bounds is not None):
        x, errors = by_formula(problem)
        faults = _unless_near("x", problem.distance(result.x, x))
        if result.standard_errors is not None:
            faults += _unless_near(
                "errors", np.nanmax(abs(result.standard_errors / errors - 1), initial=0)
            )
        return faults
    x = by_convex_solver(problem, result)
    if x is None:
        print(f"  CVXPY has no answer for {problem.A.shape[1]} unknowns", flush=True)
        return []
    rounding = 1e-15 * result.l1 * (abs(problem.L) @ abs(x)).sum()  # all there is of an exact fit
    if problem.objective(result.x, result) <= problem.objective(x, result) + rounding:
        return []
    if (result.l1 or result.loss_scale) and problem.is_as_good(result.x, x, result):
        return []
    return _unless_near("x", problem.distance(result.x, x))


def _unless_near(name: str, distance: float, tolerance: float = TOLERANCE) -> list[str]:
    return [] if distance <= tolerance else [f"{name} off by {distance:.1e}"]


class Changed(NamedTuple):
    """A problem, and how its x or its errors become those of the original."""

    problem: Problem
    back: Callable[[Any], Any] = lambda x: x
    unit: float = 1.0
    """Of its b."""
    errors_back: Callable[[Any], Any] | None = None


def shift(p: Problem, result: dkz_mpi.Result, rng: np.random.Generator) -> Changed | None:
    z, options = np.full(p.A.shape[1], 1e6), dict(p.options)
    if p.penalty is None and (p.is_penalised or p.A.shape[0] < len(z) or not (p.A @ z).any()):
        options["x0"] = z  # so that neither the penalty nor the choice of the shortest x sees it
    bounds = p.bounds and tuple(side + z for side in p.bounds)
    changed = replace(p, b=(p.b.T + p.A @ z).T, bounds=bounds, options=options)
    return Changed(changed, lambda x: (x.T - z).T, errors_back=lambda errors: errors)


def units(p: Problem, result: dkz_mpi.Result, rng: np.random.Generator) -> Changed | None:
    unit = 10 ** rng.uniform(-12, 12)
    scaled = {name: unit * p.options[name] for name in ("l1", "loss_scale") if name in p.options}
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
    m, n = p.A.shape
    if p.is_penalised or p.bounds is not None or m < n or not (p.A @ np.ones(n)).any():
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
    count = int(rng.integers(2, max(_MOST_DENSE // n, 2) + 1))
    changed = replace(p, A=sp.csr_array(sp.block_diag([p.A] * count)))
    changed.b = np.concatenate([p.b] * count)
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
    others = set(FORMS) - {p.form} - ({"dense"} if p.A.shape[1] > _MOST_DENSE else set())
    other = str(rng.choice(sorted(others)))
    choice = str(rng.choice(["auto", "columns", "auto" if other == "operator" else "factor"]))
    return Changed(replace(p, form=other, options=p.options | {"precondition": choice}))


def stop(p: Problem, result: dkz_mpi.Result, rng: np.random.Generator) -> Changed | None:
    spare = 10_000 if p.options.get("damp") == "auto" else 20  # since each trial has that limit
    return Changed(replace(p, options=p.options | {"maxiter": result.iterations + spare}))


LAWS = shift, units, order, copies, size, influence, form, stop


def against_law(
    p: Problem, first: dkz_mpi.Result, changed: Changed, second: dkz_mpi.Result
) -> list[str]:
    """What is wrong."""
    x, faults = changed.back(second.x), []
    if not ((first.l1 or first.loss_scale) and p.is_as_good(x, first.x, first)):
        faults += _unless_near("x", p.distance(x, first.x))
    if faults and p.options.get("damp") == "auto":
        faults.append(f"damp moved by {second.damp / first.damp - 1:.1e}")
    if first.loss_scale:
        difference = abs(second.loss_scale / changed.unit - first.loss_scale)
        faults += _unless_near("scale", difference / (first.loss_scale + 1e-3), 10 * TOLERANCE)
    if first.standard_errors is not None:
        errors = (changed.errors_back or changed.back)(second.standard_errors)
        faults += _unless_near(
            "errors", np.nanmax(abs(errors / first.standard_errors - 1), initial=0)
        )
    return faults


class Outcome(NamedTuple):
    description: str
    unanswered: list[str]
    faults: list[str]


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
    faults += [f"{name}: {fault}" for fault in against_law(problem, first, changed, second)]
    return Outcome(description, [], faults)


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
            description, unanswered, faults = try_case(seed, most)
            counts.update(cases=1, unanswered=bool(unanswered), wrong=bool(faults))
            if not counts["cases"] % 250:
                print(f"  {counts['cases']} cases so far", flush=True)
            if unanswered or faults:
                print(f"{seed}: {description}:", "; ".join(unanswered + faults), flush=True)
    print(", ".join(f"{name} {count:d}" for name, count in counts.items()))


if __name__ == "__main__":
    main()
