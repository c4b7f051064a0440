"""The sparse factor and the multilevel preconditioner: against their peers, and as n grows."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from statistics import geometric_mean, median

from dkz_mpi import problems, solve
from dkz_mpi.comm.world import World
from speed.harness import HERE, WORKLOADS, call, measured, python, store, stored, table
from speed.race import NAMES, race

NETWORKS = "slam_garage", "grid_baja", "lscm_nefertiti"


def networks(scratch: Path, folder: Path) -> None:
    """The peers factor the normal equations, and forming those is on their clock."""
    entrants = {"dkz_mpi": ["plain"], "splu": ["plain", "narrow"], "cholmod": ["plain"]}
    ratios: dict[str, list[float]] = {"splu": [], "cholmod": []}

    def rows() -> Iterator[list[object]]:
        for name in NETWORKS:
            A, b, x, damp = measured(folder / name)
            store(path := scratch / f"{name}.npz", A, b, x=x, damp=damp)
            found = race(entrants, path, 1e-8, 1e-5)
            ours, errors = found["dkz_mpi"], race({"dkz_mpi": ["errors"]}, path, 1e-8, 1, rounds=2)
            for peer in ratios.keys() & found.keys():
                ratios[peer].append(found[peer].seconds / ours.seconds)
            cells = [found[solver].cell(ours) if solver in found else "" for solver in entrants]
            longer = f"{errors['dkz_mpi'].seconds / ours.seconds:.1f} times"
            yield [name, "{:,} x {:,}".format(*A.shape), *cells, f"{ours.off:.0e}", longer]
        means = (f"**{geometric_mean(some):.2g}x**" if some else "" for some in ratios.values())
        yield ["geometric mean", "", "", *means, "", ""]

    header = ["problem", "shape", *map(NAMES.get, entrants), "our error", "with standard errors"]
    table("Networks and meshes", header, rows())


def cost_of_checking(scratch: Path, folder: Path) -> None:
    """Our default against ``check=False``, each at its best of three turns."""

    def ratio(path: Path, rtol: float) -> float:
        command = [*python(2), HERE / "contestants.py", "dkz_mpi"]
        ways = ["plain", "unchecked"] * 3
        times = [min(call([*command, way, path, rtol, 3])["seconds"]) for way in ways]
        return min(times[::2]) / min(times[1::2])

    found = {}
    for problem in sorted(path.parent for path in folder.glob("*/problem.json")):
        A, b, x, damp = measured(problem)
        is_bounded = "bounds" in (problem / "problem.json").read_text()
        store(path := scratch / "field.npz", A, b, x=x, damp=damp, is_bounded=is_bounded)
        found[problem.name] = ratio(path, 1e-8)
    found["geometric mean"] = geometric_mean(found.values())
    found |= {name: ratio(stored(name, scratch), work.rtol) for name, work in WORKLOADS.items()}
    table("The check", ["problem", "times as long"], [[n, f"{r:.2f}"] for n, r in found.items()])


def free_networks(scratch: Path) -> None:
    """With noise, to 1e-6 in x. The peers run CG on the normal equations.

    At a million sensors each keeps the tuning that won at a tenth of that. A poor one is very slow.
    """
    tunings = {
        "dkz_mpi": ["plain"],
        "pyamg": ["classical", "aggregation"],
        "boomer": ["0.25", "0.5"],
    }

    def rows() -> Iterator[list[object]]:
        best: dict[int, dict[str, list[str]]] = {}
        for size, dimensions in ((317, 2), (1000, 2), (47, 3), (100, 3)):
            entrants = best.get(dimensions, tunings)
            source = problems.named(f"network:{size=},{dimensions=},sigma=0.1", World())
            _, A, b = source.load([range(source.shape[0])])[0]
            store(path := scratch / "network.npz", A, b, x=solve(A, b, rtol=1e-11).x)
            found = race(entrants, path, 1e-8, 1e-6, rounds=1)
            best[dimensions] = {solver: [timing.tuning] for solver, timing in found.items()}
            cells = [found[s].cell(found["dkz_mpi"]) if s in found else "" for s in tunings]
            yield [f"{size}^{dimensions}", *cells]

    table("Free networks", ["sensors", *map(NAMES.get, tunings)], rows())

    def on_ranks() -> Iterator[list[object]]:
        for size, dimensions in ((317, 2), (1000, 2), (47, 3), (100, 3)):
            cells = []
            for ranks in (1, 2, 16):
                run = call([*python(ranks), HERE / "ranks.py", "network", size, dimensions, "auto"])
                assert run["error"] < 1e-6
                cells.append(
                    f"{run['iterations']} it. ({run['preconditioner']}), {run['seconds']:.2g} s, "
                    f"{max(run['peaks']) / 1e6:.0f} MB"
                )
            yield [f"{size}^{dimensions}", *cells]

    table("The same on other ranks", ["sensors", "1 rank", "2 ranks", "16 ranks"], on_ranks())


def grids() -> None:
    """Time, and each rank's memory."""

    def rows() -> Iterator[list[object]]:
        for ranks, side in ((2, 317), (2, 1000), (16, 317), (16, 1000)):
            found = call([*python(ranks), HERE / "ranks.py", "grid", side])
            assert found["status"] == "least_squares"
            fills, peaks = found["fills"], found["peaks"]
            yield [
                f"{side**2:,}",
                ranks,
                f"{found['seconds']:.2f}",
                f"{found['products'] / 1e9:.2f}",
                f"{sum(fills) / 1e6:.1f}",
                f"{max(fills) / sum(fills):.0%}",
                f"{median(peaks) / 1e6:.0f}, {max(peaks) / 1e6:.0f}",
            ]

    header = ["unknowns", "ranks", "seconds", "products, 10⁹", "entries of the factor, 10⁶"]
    table("Grids", [*header, "the most on one rank", "peak MB: median, most"], rows())
