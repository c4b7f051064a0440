"""Recover a sharp image from blurred exposures, with no matrix.

    mpirun -n 3 python examples/deblur.py

Each rank has one exposure, smeared in a direction of its own. The script draws deblur.png, and
needs Matplotlib.
"""

import numpy as np
from mpi4py import MPI
from scipy import ndimage
from scipy.sparse.linalg import LinearOperator

import dkz_mpi

SIZE = 128
comm = MPI.COMM_WORLD

# The camera moved along a line of 15 pixels.
angle = np.pi * comm.rank / comm.size
path = np.rint(7 + np.outer([np.sin(angle), np.cos(angle)], np.linspace(-7, 7, 150))).astype(int)
smear = np.zeros((15, 15))
np.add.at(smear, tuple(path), 1 / 150)

y, x = np.mgrid[-1 : 1 : SIZE * 1j, -1 : 1 : SIZE * 1j]
truth = 1.0 * ((np.sin(12 * np.arctan2(y, x)) > 0) & (np.hypot(x, y) < 0.85)).ravel()


def blur(image: np.ndarray) -> np.ndarray:
    return ndimage.convolve(image.reshape(SIZE, SIZE), smear, mode="wrap").ravel()


def adjoint(exposure: np.ndarray) -> np.ndarray:
    return ndimage.correlate(exposure.reshape(SIZE, SIZE), smear, mode="wrap").ravel()


b = blur(truth) + np.random.default_rng(comm.rank).normal(0, 0.01, SIZE**2)

A = LinearOperator((SIZE**2, SIZE**2), matvec=blur, rmatvec=adjoint, dtype=float)
result = dkz_mpi.solve(A, b, comm=comm, damp=0.05, rtol=1e-6)

exposures = comm.gather(b)  # only for the picture
if comm.rank == 0:
    from matplotlib.figure import Figure

    print(f"{result.status} by {result.method}, {result.x.size:,} unknowns")
    for name, image in ("exposure 0", b), ("found", result.x):
        print(f"{name:11} error {np.linalg.norm(image - truth) / np.linalg.norm(truth):.0%}")

    images = {f"exposure {k}": image for k, image in enumerate(exposures)} | {"found": result.x}
    figure = Figure(figsize=(8, 2.3), layout="constrained")
    row = figure.subplots(1, len(images), subplot_kw={"xticks": [], "yticks": []})
    for axes, (name, image) in zip(row, images.items(), strict=True):
        axes.imshow(image.reshape(SIZE, SIZE), cmap="gray", vmin=0, vmax=1)
        axes.set_title(name)
    figure.savefig("deblur.png")
