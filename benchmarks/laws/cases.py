"""Seeded problems for study.py, with every option and every form of A."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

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
MOST_DENSE = 600  # unknowns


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
        residuals = (self.roots * (self.b - self.A @ v) for v in (x, y))
        of_x, of_y = (r / np.maximum(abs(r) / (result.loss_scale or np.inf), 1) for r in residuals)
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
    n = min(n, MOST_DENSE) if option in ("plain", "errors", "sides") else n
    kinds = set(KINDS) - ({"tall", "wide"} if n > MOST_DENSE else set())
    if option in ("huber", "huber scale", "errors"):  # which need equations to spare
        kinds -= {"wide", "signal"}
    if "penalty" in option or option in ("variation", "huber l1", "lasso"):
        kinds -= {"network"}  # which would leave a constant free
    kind = str(rng.choice(sorted(kinds)))
    form = str(rng.choice(sorted(set(FORMS) - ({"dense"} if n > MOST_DENSE else set()))))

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
    if seed % 3 == 1:
        extras += _vary(problem, x, noise, rng)
    return problem, ", ".join([option, f"{kind} {m} x {n}", form, *extras])


def _vary(problem: Problem, x: Any, noise: float, rng: np.random.Generator) -> list[str]:
    """Change the problem, whose b was made from x, in some of three ways. Returns their names."""
    ways, options, (m, n) = [], problem.options, problem.A.shape
    if rng.random() < 0.5:
        ways.append("columns alike in pairs")
        pairs = sp.csr_array((np.ones(n), (np.arange(n), np.arange(n) // 2)))
        means = pairs @ sp.diags_array(1 / pairs.sum(axis=0)) @ pairs.T
        change = (1 - 10 ** rng.uniform(-3, -1)) * problem.A @ (means - sp.eye_array(n))
        problem.A, problem.b = sp.csr_array(problem.A + change), (problem.b.T + change @ x).T
    if rng.random() < 0.5:
        ways.append("complex")
        phases = sp.diags_array(np.exp(2j * np.pi * rng.random(m)))
        problem.A = sp.csr_array(phases @ problem.A)
        problem.b = phases @ (problem.b + 1j * noise * rng.normal(size=problem.b.shape))
        if problem.bounds is not None:
            options["real"] = True
    if problem.is_penalised and "loss" not in options and rng.random() < 0.5:
        ways.append("chosen by the noise")
        feasible = x if problem.bounds is None else x.clip(*problem.bounds)
        options["noise"] = 1.2 * np.linalg.norm(problem.roots * (problem.b - problem.A @ feasible))
        options["l1" if "l1" in options else "damp"] = "auto"
    return ways
