"""Find a smooth map from too few rays, with a penalty on its roughness.

    mpirun -n 2 python examples/smooth.py

The map shows how much slower than usual a wave travels in each cell. A datum is its mean along the
straight ray between two stations. Each rank holds some of the rays and some rows of the penalty.
The script draws smooth.png, and needs Matplotlib.
"""

from itertools import combinations

import numpy as np
from mpi4py import MPI
from scipy import sparse

import dkz_mpi

SIZE = 40
comm = MPI.COMM_WORLD
random = np.random.default_rng(1)  # the same on every rank


def ray(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """The share of a ray that lies in each cell."""
    columns, rows = np.linspace(start, end, 400).astype(int).T
    return np.bincount(rows * SIZE + columns, minlength=SIZE**2) / 400


y, x = np.indices((SIZE, SIZE)).reshape(2, -1)
slow, fast = np.hypot(x - 13, y - 25), np.hypot(x - 27, y - 14)  # distances from two bodies
truth = np.exp(-(slow**2) / 60) - np.exp(-(fast**2) / 60)
stations = (np.indices((6, 6)).reshape(2, -1).T + random.uniform(size=(36, 2))) * SIZE / 6
A = sparse.csr_array(np.array([ray(*pair) for pair in combinations(stations, 2)]))
b = A @ truth + random.normal(0, 0.02, A.shape[0])

# A row of L is the difference between two neighbouring cells.
step, same = np.diff(np.eye(SIZE), axis=0), np.eye(SIZE)
L = sparse.vstack([sparse.kron(same, step, "csr"), sparse.kron(step, same, "csr")], format="csr")

mine = slice(comm.rank, None, comm.size)
small = dkz_mpi.solve(A[mine], b[mine], comm=comm, damp=0.05)
smooth = dkz_mpi.solve(A[mine], b[mine], comm=comm, damp=0.2, penalty=L[mine])

if comm.rank == 0:
    from matplotlib.figure import Figure

    print(f"{A.shape[0]} rays, {A.shape[1]:,} cells")
    for name, result in ("damp alone", small), ("with the penalty", smooth):
        error = np.linalg.norm(result.x - truth) / np.linalg.norm(truth)
        print(f"{name:17} {result.status}, error {error:.0%}")

    figure = Figure(figsize=(8, 3), layout="constrained")
    maps = {"true, with the stations": truth, "damp alone": small.x, "with the penalty": smooth.x}
    row = figure.subplots(1, 3, subplot_kw={"xticks": [], "yticks": []})
    for axes, (name, values) in zip(row, maps.items(), strict=True):
        axes.imshow(values.reshape(SIZE, SIZE), cmap="RdBu_r", vmin=-1, vmax=1)
        axes.set_title(name)
    row[0].plot(*(stations.T - 0.5), "k^", markersize=4, scalex=False, scaley=False)
    figure.savefig("smooth.png")
