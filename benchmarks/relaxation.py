"""Compare ``leaf_omega="auto"`` with uniform relaxation, on seeded random systems and trees.

    python benchmarks/relaxation.py [--systems 1000] [--seed 0] [--omega W] [--leaf-omega MODE]

MODE may also be tune or adaptive. Prints Markdown tables. All figures are counts, so they do not
depend on the machine's speed.
"""

import argparse
import warnings
from collections import Counter
from typing import NamedTuple

import numpy as np

from dkz_mpi import SolverWarning, Status, analyze_relaxation, solve
from dkz_mpi.comm.world import World
from dkz_mpi.options import Goal, Setup
from dkz_mpi.parallel.requests import Sweep, cost
from dkz_mpi.posing.equations import Equations
from dkz_mpi.posing.starting import Start
from dkz_mpi.solver.engine import Engine
from dkz_mpi.tree.layout import plan
from dkz_mpi.tree.tree import Tree

RTOL, MAXITER = 1e-6, 3000
FAMILIES = (
    "Gaussian rows",
    "near-parallel rows",
    "uneven weights",
    "lone leaves",
    "block leaves",
    "wide stars",
    "sparse, with zero rows",
    "all at once",
)


class Run(NamedTuple):
    status: Status
    iterations: int
    probes: int
    """Passes through the tree that were spent on choosing the gains."""


def random_parents(rng, family):
    if family == "wide stars":
        return [-1] + [0] * int(rng.integers(14, 49))
    inner = int(rng.integers(1, 7))
    parents = [-1] + [int(rng.integers(v)) for v in range(1, inner)]
    if family == "lone leaves":
        return parents + [v for v in range(inner) if v not in parents or rng.random() < 0.6]
    return parents + rng.integers(inner, size=rng.integers(2, 17)).tolist()


def random_system(seed, index):
    """The family's name, a consistent A and b, and a tree. One system in four is complex."""
    rng = np.random.default_rng([seed, index])
    family = FAMILIES[index % len(FAMILIES)]

    def has(trait, chance=0.6):
        return family == trait or (
            family in ("wide stars", "all at once") and rng.random() < chance
        )

    def normal(*shape):
        return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if is_complex else 0)

    is_complex = rng.random() < 0.25
    parents = np.array(random_parents(rng, family))
    is_leaf = ~np.isin(np.arange(len(parents)), parents)
    weights = rng.lognormal(0, 1.5 * has("uneven weights"), len(parents))
    weights /= [weights[parents == parent].sum() for parent in parents]
    rows = np.ones(len(parents), int)
    if has("block leaves"):
        rows = np.where(is_leaf, rng.integers(0, 9, len(rows)), rng.integers(0, 3, len(rows)))
        rows[-1] += 2
    m = int(rows.sum())
    n = max(2, round(m * rng.choice([0.25, 0.5, 1.25, 2, 4])))
    A = normal(m, n)
    if has("near-parallel rows"):
        directions = normal(rng.integers(1, 4), n)
        near = rng.random(m) < rng.uniform(0.5, 1)
        chosen = directions[rng.integers(len(directions), size=m)]
        A[near] = (chosen + 10 ** rng.uniform(-1.2, -0.3) * A)[near]
    if has("sparse, with zero rows", 0.3):
        A[1:] *= (rng.random((m, n)) < max(0.15, 2 / n))[1:] & (rng.random((m - 1, 1)) > 0.1)
    A *= rng.lognormal(0, 0.5, (m, 1))
    return family, A, A @ normal(n), {"parents": parents, "weights": weights, "rows": rows}


def costed(A, b, tree, goal, **options):
    """The result of a solve, and its cost in products with A, which counts the probes too."""
    setup, routes = Setup(tree=Tree.from_mapping(tree), **options), []

    def keep(route):
        routes.append(route)
        return lambda _monitor: None

    layout = plan(setup.tree, None, len(A), ["here"])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SolverWarning)
        engine = Engine(World(), layout, Equations([A], A.shape[1]), setup)
        return engine.solve([b], goal, Start(), [keep]), routes[0].cost


def run(A, b, tree, omega, leaf_omega=None, rtol=RTOL, maxiter=MAXITER):
    goal = Goal(rtol=rtol, maxiter=maxiter)
    result, spent = costed(A, b, tree, goal, method="kaczmarz", omega=omega, leaf_omega=leaf_omega)
    probes = round((spent - len(result.history)) / cost(Sweep())) - result.iterations
    return Run(result.status, result.iterations, probes)


def compare(seed, index, omega=None, leaf_omega="auto", maxiter=MAXITER):
    """The family, the analysis, and the runs with chosen gains, uniform 1 and uniform 1.5."""
    family, A, b, tree = random_system(seed, index)
    analysis = analyze_relaxation(A, b, tree=tree, omega=omega, leaf_omega=leaf_omega)
    settings = (omega, leaf_omega), (1.0, None), (1.5, None)
    return family, analysis, [run(A, b, tree, *pair, maxiter=maxiter) for pair in settings]


def star():
    """Runs to 1e-8 on a star of 64 Gaussian leaves in 256 unknowns."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((65, 256))
    b, tree = A @ rng.standard_normal(256), {"parents": [-1] + [0] * 64}
    runs = {name: run(A, b, tree, 1.0, name, 1e-8) for name in ("adaptive", "auto")}
    return {**runs, "uniform 1.9": run(A, b, tree, 1.9, None, 1e-8)}


def errors_of(A, b, tree):
    """An adaptive run to 1e-8, and its distance from the solution at the start and
    after each step."""
    z = np.linalg.lstsq(A, b, rcond=None)[0]
    errors = [np.linalg.norm(z)]
    options = {"method": "kaczmarz", "leaf_omega": "adaptive", "maxiter": MAXITER}
    result = solve(
        A, b, tree=tree, callback=lambda p: errors.append(np.linalg.norm(p.x - z)), **options
    )
    return result, errors


def passes(A, b, tree, method, leaf_omega=None):
    """Over the rows, where an iteration of cg counts two. Infinite if the run did not converge."""
    goal = Goal(rtol=RTOL, maxiter=MAXITER)
    result, spent = costed(A, b, tree, goal, method=method, leaf_omega=leaf_omega)
    return spent if result.status.answered else np.inf


def study_adaptive(seed, count):
    """Its safety with and without noise, and its passes against the other ways."""
    statuses, grew, ratios, residuals = Counter(), 0, [], []
    for index in range(count):
        _, A, b, tree = random_system(seed, index)
        result, errors = errors_of(A, b, tree)
        statuses[0, str(result.status)] += 1
        grew += not (np.diff(errors) < 0).all()
        ways = ("kaczmarz", "auto"), ("cg", None), ("auto", None)
        ours = passes(A, b, tree, "kaczmarz", "adaptive")
        ratios.append([ours / passes(A, b, tree, *way) for way in ways])
        for level in (1e-6, 0.1):
            noise = np.random.default_rng(index).standard_normal(len(b))
            noisy = b + level * np.linalg.norm(b) / np.linalg.norm(noise) * noise
            adaptive, plain = (
                solve(A, noisy, tree=tree, method="kaczmarz", leaf_omega=name, maxiter=MAXITER // 3)
                for name in ("adaptive", "auto")
            )
            statuses[level, str(adaptive.status)] += 1
            if not adaptive.status.answered:
                residuals.append(adaptive.residual_norm / plain.residual_norm)
    print("statuses by noise:", dict(sorted(statuses.items())))
    print(f"consistent systems on which the error grew: {grew}")
    print(
        "with noise, residual against leaf_omega auto: median, 99%, worst",
        np.quantile(residuals, [0.5, 0.99, 1]).round(2),
    )
    print("\n| passes against | median | worst | more on | only it converged | only adaptive did |")
    print("|---" * 6 + "|")
    for name, column in zip(
        ("leaf_omega auto", "cg", "method auto"), np.transpose(ratios), strict=True
    ):
        both = column[(column > 0) & (column < np.inf)]
        cells = f"{np.median(both):.2f}", f"{both.max():.2f}", f"{np.mean(both > 1):.0%}"
        print(
            "|",
            name,
            "|",
            " | ".join(cells),
            "|",
            sum(column == np.inf),
            "|",
            sum(column == 0),
            "|",
        )


def table_row(name, runs):
    """Where neither of two runs converged, their ratio is unknown and left out."""
    cells = [name, len(runs)]
    for other in (1, 2):
        pairs = [(r[0], r[other]) for r in runs if Status.CONVERGED in (r[0][0], r[other][0])]
        plain = np.array([a.iterations / u.iterations for a, u in pairs])
        whole = np.array([(a.iterations + a.probes) / u.iterations for a, u in pairs])
        cells += [f"{np.median(plain):.2f} / {plain.max():.2f}", f"{np.mean(plain > 1):.0%}"]
        cells += [f"{np.median(whole):.2f} / {whole.max():.2f}"]
    print("|", " | ".join(map(str, cells)), "|")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--systems", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--omega", type=float)
    parser.add_argument("--leaf-omega", choices=["auto", "tune", "adaptive"], default="auto")
    args = parser.parse_args()
    for name, found in star().items():
        print(f"star of 64, {name}: {found.iterations} iterations and {found.probes} probes")
    if args.leaf_omega == "adaptive":
        study_adaptive(args.seed, args.systems)
        return
    found = [compare(args.seed, i, args.omega, args.leaf_omega) for i in range(args.systems)]
    everything = [runs for _, _, runs in found]

    print("Ratios of iterations, median / worst\n")
    print("| systems | count | to 1 | slower | with probes | to 1.5 | slower | with probes |")
    print("|---" * 8 + "|")
    for name in FAMILIES[: args.systems]:
        table_row(name, [runs for family, _, runs in found if family == name])
    table_row("all", everything)
    print()
    for position, name in enumerate((args.leaf_omega, "uniform 1", "uniform 1.5")):
        print(f"{name}:", dict(Counter(str(runs[position].status) for runs in everything)))
    probes = np.array([runs[0].probes for runs in everything])
    share = probes / [runs[0].iterations for runs in everything]
    print(f"probes: median {np.median(probes):g}, most {probes.max()};", end=" ")
    print(f"for each iteration: median {np.median(share):.2f}, most {share.max():.2f}")
    parts = [part for _, analysis, _ in found for part in analysis.subnetworks]
    print("subnetworks (basis, admissible):", dict(Counter((p.basis, p.admissible) for p in parts)))
    print(f"largest spectral radius: {max(a.spectral_radius for _, a, _ in found):.9f}")


if __name__ == "__main__":
    main()
