"""Sites fit one model together, and each keeps its own measurements.

    mpirun -n 4 python examples/sites.py

The model is y = offset + slope * t + swing * sin(t). A site sees so short a stretch of t that it
cannot tell the three terms apart alone.
"""

import numpy as np
from mpi4py import MPI

import dkz_mpi

comm = MPI.COMM_WORLD
random = np.random.default_rng(comm.rank)

# In real life each site would read these from its own disk.
t = 2 * comm.rank + random.uniform(0, 0.2, size=50)
y = 1.0 + 0.5 * t + 2.0 * np.sin(t) + random.normal(0, 0.05, size=t.size)

A = np.column_stack([np.ones_like(t), t, np.sin(t)])
alone = dkz_mpi.solve(A, y)
together = dkz_mpi.solve(A, y, comm=comm)

if comm.rank == 0:
    print("true      [1.  0.5 2. ]")
    print("alone    ", alone.x.round(2))
    print("together ", together.x.round(2), together.status)
