"""What each rank holds and sends, counted on up to 64 real ranks; and a model built on that."""

from __future__ import annotations

import math
import subprocess
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import scipy.sparse

from dkz_mpi import problems
from dkz_mpi.comm.world import World
from speed.harness import HERE, call, python, table

RANKS = (2, 4, 8, 16, 32, 64)
LATENCY, BANDWIDTH = 2e-6, 12.5e9  # assumed: a 100 Gbit/s network
UNKNOWNS, MANY_RANKS = 10**9, 1024


def _count(ranks: int, scratch: Path, *args: object) -> dict[str, Any]:
    """Run the command, and return what `ranks.py counts` saw."""
    flags = ["--out", scratch / "x.npy", "--report", scratch / "report.json"]
    return call([*python(ranks), HERE / "ranks.py", "counts", *args, *flags])


def _shuffled_shards(size: int, parts: int, scratch: Path) -> str:
    """The convection system with its rows and columns shuffled, and then partitioned."""
    A, b, n = scratch / f"A{size}.npz", scratch / f"b{size}.npy", size**3
    if not A.exists():
        _, rows, rhs = problems.named(f"convection:size={size}", World()).load([range(n)])[0]
        down, across = (np.random.default_rng(seed).permutation(n) for seed in (0, 1))
        scipy.sparse.save_npz(A, rows[down][:, across], compressed=False)
        np.save(b, rhs[down])
    out = str(scratch / f"{size}-{parts}" / "A.{rank}.npz")
    command = ["-m", "dkz_mpi.split", A, b, "--parts", str(parts), "--out", out, "--partition"]
    subprocess.run([*python(), *command], check=True, capture_output=True)
    return out


def memory(scratch: Path) -> None:
    """Peaks and traffic of whole runs of the command, from loading to the output."""
    cases: list[tuple[str, int, list[object]]] = [
        (f"`convection:size={size}`", ranks, ["--problem", f"convection:size={size}"])
        for size, ranks in ((101, 4), (160, 16), (202, 32))
    ]
    if find_spec("pymetis"):
        cases.insert(
            2, ("the same, shuffled and partitioned", 16, [_shuffled_shards(160, 16, scratch)])
        )
    cases.append(("`tomography`", 32, ["--problem", "tomography", "--rtol", 1e-4]))

    def rows() -> Iterator[list[object]]:
        for name, ranks, args in cases:
            found = _count(ranks, scratch, *args, *(["--maxiter", 60] * ("--rtol" not in args)))
            peaks, each = found["peaks"], sum(found["bytes"]) / found["iterations"]
            yield [
                name,
                ranks,
                f"{median(peaks) / 1e6:.0f}, {max(peaks) / 1e6:.0f}",
                f"{each / 1e6:.2f}",
                f"{each / (16 * found['halo']):.2f}",
                f"{2 * max(found['bytes']) / found['iterations'] / (8 * found['unknowns']):.3g}",
            ]

    header = [
        "system",
        "ranks",
        "peak MB: median, most",
        "MB an iteration",
        "in halos, out and back",
    ]
    table("Memory and traffic", [*header, "the busiest rank, in n"], rows())


def model(scratch: Path) -> None:
    """Count on `convection` in slabs and in compact parts, and carry that to a large cluster."""
    size, n = 64, 64**3
    row_seconds = call([*python(2), HERE / "ranks.py", "iteration", "convection"]) / (n / 2)
    alone = _count(1, scratch, "--problem", "convection")["iterations"]
    orders = {"natural": lambda _: ["--problem", "convection"]}
    if find_spec("pymetis"):
        orders["partitioned"] = lambda ranks: [_shuffled_shards(size, ranks, scratch)]
    counted, modelled = [], []
    for order, system in orders.items():
        runs = [_count(ranks, scratch, *system(ranks)) for ranks in RANKS]
        halos = [max(run["bytes"]) / run["iterations"] / 16 for run in runs]
        messages = [max(run["messages"]) / run["iterations"] for run in runs]
        shares, iterations = [run["halo"] / n for run in runs], [run["iterations"] for run in runs]
        for ranks, *figures in zip(RANKS, iterations, shares, halos, messages, strict=True):
            counted.append(
                [
                    order,
                    ranks,
                    figures[0],
                    *(f"{x:,.{k}f}" for x, k in zip(figures[1:], (2, 0, 1), strict=True)),
                ]
            )
        # A slab's halo is two planes however thin it is. A compact part's goes with its surface.
        owned, last = UNKNOWNS / MANY_RANKS, n / RANKS[-1]
        growth = (UNKNOWNS / n if order == "natural" else owned / last) ** (2 / 3)
        halo, share = halos[-1] * growth, shares[-1] * growth * last / owned
        slope, base = np.polyfit(shares, np.array(iterations) / alone, 1)
        more = max(base + slope * share, 1)
        # Each number of the halo is also copied out and in, which costs about a tenth of a row.
        network = messages[-1] * LATENCY + 16 * halo / BANDWIDTH + 0.2 * halo * row_seconds
        network += 2 * 2 * math.log2(MANY_RANKS) * LATENCY  # two all-reduces
        work = owned * row_seconds
        each = work / (work + network)
        figures = f"{work * 1e3:.1f}", f"{network * 1e3:.2f}", f"{each:.0%}", f"{more:.2f}"
        modelled.append([order, *figures, f"{each / more:.0%}"])
    header = ["order", "ranks", "iterations", "halos, in n", "the largest halo", "its messages"]
    table(f"Counts on `convection` ({alone} iterations on one rank)", header, counted)
    header = ["order", "work, ms", "exchange, ms", "efficiency of an iteration", "iterations"]
    title = (
        f"A model of {MANY_RANKS:,} ranks and 10^9 unknowns, at {row_seconds * 1e9:.0f} ns a row"
    )
    table(title, [*header, "efficiency"], modelled)
