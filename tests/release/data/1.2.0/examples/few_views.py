"""A sharp image from a scan of only 16 views, by total variation.

    mpirun -n 2 python examples/few_views.py

Each rank holds some of the views. The noise is known, so it chooses the weight. The script draws
few_views.png, and needs Matplotlib.
"""

import numpy as np
from mpi4py import MPI
from scipy import sparse

import dkz_mpi

SIZE, VIEWS, RAYS, SIGMA = 64, 16, 92, 0.1
comm = MPI.COMM_WORLD
down, across = np.indices((SIZE, SIZE)).reshape(2, -1) - (SIZE - 1) / 2
truth = 0.5 * (np.hypot(down, 1.2 * across) < 28) - 0.3 * (np.hypot(down - 10, across - 6) < 7)
truth += 0.5 * ((np.abs(down + 10) < 6) & (np.abs(across + 4) < 10))


def view(number):
    """Each pixel is shared between the two rays nearest to it."""
    angle = np.pi * number / VIEWS
    ray, part = np.divmod(down * np.sin(angle) + across * np.cos(angle) + RAYS / 2 - 0.5, 1)
    where = np.r_[ray, ray + 1].astype(int), np.tile(np.arange(SIZE**2), 2)
    return sparse.csr_array((np.r_[1 - part, part], where), (RAYS, SIZE**2))


mine = range(comm.rank, VIEWS, comm.size)
A = sparse.vstack([view(number) for number in mine])
b = A @ truth + np.random.default_rng(0).normal(0, SIGMA, (VIEWS, RAYS))[mine].ravel()

options = {"comm": comm, "bounds": (0, None), "noise": SIGMA * np.sqrt(VIEWS * RAYS)}
options["penalty"] = dkz_mpi.differences((SIZE, SIZE))
smooth = dkz_mpi.solve(A, b, damp="auto", **options)
sharp = dkz_mpi.solve(A, b, l1="auto", maxiter=300, **options)

if comm.rank == 0:
    from matplotlib.figure import Figure

    images = {"truth": truth, "smooth": smooth.x, "total variation": sharp.x}
    figure = Figure(figsize=(8, 2.9), layout="constrained")
    for axes, (name, x) in zip(figure.subplots(1, 3), images.items(), strict=True):
        axes.imshow(x.reshape(SIZE, SIZE), cmap="gray", vmin=0, vmax=1)
        axes.set(title=name, xticks=[], yticks=[])
        if x is not truth:
            print(f"{name}: {np.linalg.norm(x - truth) / np.linalg.norm(truth):.0%} off")
    figure.savefig("few_views.png")
