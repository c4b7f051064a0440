"""Reconstruct a stack of CT slices. They share one matrix, so they are solved together.

    mpirun -n 2 python examples/slices.py

Each rank holds some of the views. The script draws slices.png, and needs Matplotlib.
"""

import numpy as np
from mpi4py import MPI
from scipy import sparse

import dkz_mpi

SIZE, VIEWS, DETECTORS, SLICES = 64, 90, 92, 16
comm = MPI.COMM_WORLD
y, x = np.mgrid[-1 : 1 : SIZE * 1j, -1 : 1 : SIZE * 1j].reshape(2, -1)


def view(angle: float) -> sparse.csr_array:
    """The rows of one view. Each pixel is shared between the two detectors nearest its shadow."""
    shadow = (x * np.cos(angle) + y * np.sin(angle)) * (SIZE - 1) / 2 + (DETECTORS - 1) / 2
    left, part, pixels = shadow.astype(int), shadow % 1, np.arange(SIZE**2)
    places = np.r_[left, left + 1], np.r_[pixels, pixels]
    return sparse.csr_array((np.r_[1 - part, part], places), shape=(DETECTORS, SIZE**2))


def cut(z: float) -> np.ndarray:
    """One slice of a hollow shell, with a rod that winds through it."""
    radius = np.sqrt(x**2 + 1.3 * y**2 + z**2)
    rod = np.hypot(x - 0.3 * np.cos(5 * z), y - 0.3 * np.sin(5 * z)) < 0.13
    return 1.0 * (radius < 0.95) - 0.7 * (radius < 0.84) + 0.5 * rod


truth = np.column_stack([cut(z) for z in np.linspace(-0.6, 0.6, SLICES)])
angles = np.linspace(0, np.pi, VIEWS, endpoint=False)
A = sparse.vstack([view(angle) for angle in angles[comm.rank :: comm.size]], format="csr")
B = A @ truth + np.random.default_rng(comm.rank).normal(0, 0.3, (A.shape[0], SLICES))

# B has a column for each slice, and so has result.x.
result = dkz_mpi.solve(A, B, comm=comm, damp=3.0, rtol=1e-6)

if comm.rank == 0:
    from matplotlib.figure import Figure

    answered = sum(outcome.status.answered for outcome in result.per_column)
    print(f"{result.status}: {answered} of {SLICES} slices, x has shape {result.x.shape}")
    print(f"error {np.linalg.norm(result.x - truth) / np.linalg.norm(truth):.0%}")

    figure = Figure(figsize=(8, 4.2), layout="constrained")
    rows = figure.subplots(2, 4, subplot_kw={"xticks": [], "yticks": []})
    for row, name, stack in zip(rows, ("true", "found"), (truth, result.x), strict=True):
        for axes, k in zip(row, range(0, SLICES, 5), strict=True):
            axes.imshow(stack[:, k].reshape(SIZE, SIZE), cmap="gray", vmin=0, vmax=1)
            axes.set_title(f"slice {k}, {name}")
    figure.savefig("slices.png")
