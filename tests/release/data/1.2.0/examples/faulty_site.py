"""A levelling network in which one site's instrument is faulty.

    mpirun -n 4 python examples/faulty_site.py

Each site measures differences of height between neighbouring marks in its own quarter. A fifth of
the readings of site 2 are off by a metre or two. The script draws faulty_site.png, and needs
Matplotlib.
"""

import numpy as np
from mpi4py import MPI
from scipy import sparse
from scipy.spatial import KDTree

import dkz_mpi

MARKS = 2000
comm = MPI.COMM_WORLD
random = np.random.default_rng(0)  # the same on every rank
places = random.uniform(size=(MARKS, 2))
truth = 30 * np.sin(4 * places[:, 0]) * places[:, 1]  # metres

one, other = np.arange(MARKS).repeat(10), KDTree(places).query(places, range(2, 12))[1].ravel()
site = (places[one] > 0.5) @ [1, 2]
readings = truth[one] - truth[other] + random.normal(0, 0.005, len(one))
is_wrong = (site == 2) & (random.random(len(one)) < 0.2)
readings += is_wrong * random.choice([-2, -1, 1, 2], len(one))

mine, marks = site % comm.size == comm.rank, sparse.eye_array(MARKS, format="csr")
A, b = marks[one[mine]] - marks[other[mine]], readings[mine]
plain = dkz_mpi.solve(A, b, comm=comm)
robust = dkz_mpi.solve(A, b, comm=comm, loss="huber")
shares = comm.gather(len(robust.outliers) / len(b))

if comm.rank == 0:
    from matplotlib.figure import Figure

    print("outliers by site:", *(f"{share:.0%}" for share in shares))
    figure = Figure(figsize=(8, 3.5), layout="constrained")
    row = figure.subplots(1, 2, subplot_kw={"xticks": [], "yticks": [], "aspect": 1})
    for axes, name, result in zip(row, ("least squares", "Huber"), (plain, robust), strict=True):
        errors = 1000 * (result.x - truth + truth.mean())
        print(f"{name}: the heights are off by {errors.std():.0f} mm")
        dots = axes.scatter(*places.T, 10, errors, cmap="coolwarm", clim=(-300, 300))
        axes.set_title(name)
    figure.colorbar(dots, ax=row, label="error of the height, mm")
    figure.savefig("faulty_site.png")
