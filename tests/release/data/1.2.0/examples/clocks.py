"""Sensors find their clock offsets from the differences that neighbours measure.

    mpirun -n 4 python examples/clocks.py

The sensors are scattered through a building. Each compares its clock with those of its six nearest
neighbours, less precisely the further away they are. No clock is known to be right. Each rank holds
the measurements of one slice of the building. The script draws clocks.png, and needs Matplotlib.
"""

import numpy as np
from mpi4py import MPI
from scipy import sparse
from scipy.spatial import KDTree

import dkz_mpi

SENSORS = 60_000
comm = MPI.COMM_WORLD
random = np.random.default_rng(0)  # the same on every rank
places = random.uniform(size=(SENSORS, 3))
truth = 40 * np.sin(5 * places[:, 0]) * places[:, 1] + random.normal(0, 5, SENSORS)  # microseconds

mine = np.flatnonzero(np.floor(places[:, 2] * comm.size) == comm.rank)
distances, neighbours = KDTree(places).query(places[mine], range(2, 8))
one, other, deviations = mine.repeat(6), neighbours.ravel(), 50 * distances.ravel()
noise = random.normal(size=(SENSORS, 6))[mine].ravel() * deviations

clocks = sparse.eye_array(SENSORS, format="csr")
A, b = clocks[one] - clocks[other], truth[one] - truth[other] + noise
result = dkz_mpi.solve(A, b, comm=comm, row_weights=deviations**-2)

if comm.rank == 0:
    from matplotlib.figure import Figure

    errors = result.x - (truth - truth.mean())
    print(f"{result.status}, with the preconditioner {result.preconditioner}")
    print(f"the clocks were {truth.std():.0f} microseconds apart, and are now {errors.std():.1f}")
    figure, floor = Figure(figsize=(8, 3.4), layout="constrained"), places[:, 2] < 0.05
    row = figure.subplots(1, 2, subplot_kw={"xticks": [], "yticks": [], "aspect": 1})
    for axes, name, values in zip(row, ("offset", "what is left"), (result.x, errors), strict=True):
        limit = np.quantile(np.abs(values[floor]), 0.99)
        dots = axes.scatter(
            *places[floor, :2].T, 8, values[floor], cmap="RdBu_r", clim=(-limit, limit)
        )
        figure.colorbar(dots, label="microseconds")
        axes.set_title(f"{name}, on the ground floor")
    figure.savefig("clocks.png")
