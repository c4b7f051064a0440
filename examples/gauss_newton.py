"""Locate sensors from the distances between neighbours, by the method of Gauss and Newton.

    mpirun -n 2 python examples/gauss_newton.py

Each rank holds some of the distances. Their Jacobian has the same pattern in every step, so one
Solver serves for all steps.
"""

import numpy as np
from mpi4py import MPI
from scipy import sparse, spatial

import dkz_mpi

SENSORS = 5_000
comm = MPI.COMM_WORLD
random = np.random.default_rng(0)  # the same on every rank

truth = np.indices((100, 50)).reshape(2, -1).T + random.uniform(-0.2, 0.2, (SENSORS, 2))
pairs = spatial.KDTree(truth).query_pairs(2, output_type="ndarray")
measured = np.linalg.norm(truth[pairs[:, 0]] - truth[pairs[:, 1]], axis=1)
measured += random.normal(0, 0.001, len(pairs))
mine = pairs[:, 0] * comm.size // SENSORS == comm.rank
pairs, measured = pairs[mine], measured[mine]


def linearise(places: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
    """The Jacobian of this rank's distances, and what the measured ones exceed them by."""
    apart = places[pairs[:, 0]] - places[pairs[:, 1]]
    distances = np.linalg.norm(apart, axis=1)
    entries = np.hstack([apart, -apart]) / distances[:, None]
    columns = 2 * pairs.repeat(2, axis=1) + [0, 1, 0, 1]
    starts = 4 * np.arange(len(pairs) + 1)
    J = sparse.csr_array((entries.ravel(), columns.ravel(), starts), (len(pairs), places.size))
    return J, measured - distances


# Distances do not fix where the whole lies, or how it is turned. The shortest step leaves both be.
places = truth + random.normal(0, 0.1, truth.shape)
J, misfit = linearise(places)
solver = dkz_mpi.Solver(J, comm=comm)
for step in range(3):
    places += solver.solve(misfit).x.reshape(-1, 2)
    J, misfit = linearise(places)
    solver.update(J)
    squares, count = comm.allreduce(np.array([misfit @ misfit, len(misfit)]))
    if comm.rank == 0:
        print(f"step {step + 1}: the distances are off by {1000 * np.sqrt(squares / count):.1f} mm")
