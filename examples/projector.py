"""Reconstruct a scan with ASTRA's projector, from one operator for each view.

    mpirun -n 2 python examples/projector.py

No matrix is stored. The script draws projector.png, and needs Matplotlib and astra-toolbox.
"""

import astra
import numpy as np
from mpi4py import MPI

import dkz_mpi

SIZE, VIEWS, RAYS, SIGMA = 128, 120, 184, 0.3
comm = MPI.COMM_WORLD
down, across = np.indices((SIZE, SIZE)).reshape(2, -1) - (SIZE - 1) / 2
truth = 0.5 * (np.hypot(down, 1.2 * across) < 56) - 0.3 * (np.hypot(down - 20, across - 12) < 14)
truth += 0.5 * ((np.abs(down + 22) < 10) & (np.abs(across) < 26) & (across % 8 < 4))


def view(number):
    geometry = astra.create_proj_geom("parallel", 1.0, RAYS, [np.pi * number / VIEWS])
    return astra.OpTomo(astra.create_projector("linear", geometry, astra.create_vol_geom(SIZE)))


mine = range(comm.rank, VIEWS, comm.size)
views = [view(number) for number in mine]
noise = np.random.default_rng(0).normal(0, SIGMA, (VIEWS, RAYS))[mine].ravel()
b = np.concatenate([each @ truth for each in views]) + noise

swept = dkz_mpi.solve(views, b, comm=comm, bounds=(0, None), maxiter=3)
plain = dkz_mpi.solve(views, b, comm=comm, bounds=(0, None), maxiter=3, method="lsq")

if comm.rank == 0:
    from matplotlib.figure import Figure

    images = {"truth": truth, "3 iterations of lsq": plain.x, "3 sweeps": swept.x}
    figure = Figure(figsize=(8, 2.9), layout="constrained")
    for axes, (name, x) in zip(figure.subplots(1, 3), images.items(), strict=True):
        axes.imshow(x.reshape(SIZE, SIZE), cmap="gray", vmin=0, vmax=1)
        axes.set(title=name, xticks=[], yticks=[])
        if x is not truth:
            print(f"{name}: {np.linalg.norm(x - truth) / np.linalg.norm(truth):.0%} off")
    figure.savefig("projector.png")
