"""Compare two variants of the update with the paper's, on a binary tree of 15 nodes.

    mpirun -n 3 python examples/own_update.py

Each node has eight equations that are much alike. The script draws own_update.png, and needs
Matplotlib.
"""

from dataclasses import replace

import numpy as np
from mpi4py import MPI

import dkz_mpi

NODES, ROWS, UNKNOWNS = 15, 8, 30
comm = MPI.COMM_WORLD
random = np.random.default_rng(0)
common = 2 * random.standard_normal((NODES, 1, UNKNOWNS))
blocks = common + random.standard_normal((NODES, ROWS, UNKNOWNS))
truth = random.standard_normal(UNKNOWNS)

# A rank holds whole nodes.
A = np.array_split(blocks, comm.size)[comm.rank].reshape(-1, UNKNOWNS)
b = A @ truth


def greedy(x, node):
    """As many projections as the node has rows, each onto the row that is then furthest."""
    for _ in node.b:
        i = np.argmax(np.abs(node.b - node.A @ x) / np.linalg.norm(node.A, axis=1))
        x = dkz_mpi.kaczmarz_update(x, replace(node, A=node.A[[i]], b=node.b[[i]]))
    return x


def block_projection(x, node):
    """One projection onto all of the node's rows."""
    return x + node.omega * np.linalg.lstsq(node.A, node.b - node.A @ x, rcond=None)[0]


updates = {"the paper's": dkz_mpi.kaczmarz_update, "greedy": greedy, "block": block_projection}
options = {"comm": comm, "method": "kaczmarz", "tree": "binary", "nodes": NODES, "omega": 1.5}
results = {name: dkz_mpi.solve(A, b, node_update=f, **options) for name, f in updates.items()}

if comm.rank == 0:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 3.2), layout="constrained")
    axes = figure.subplots(subplot_kw={"xlabel": "iteration", "ylabel": "relative residual"})
    for name, result in results.items():
        print(f"{name:12} {result.status} after {result.iterations} iterations")
        iterations, residuals = np.transpose(result.history)
        axes.semilogy(iterations, residuals / result.rhs_norm, ".-", label=name)
    axes.legend()
    figure.savefig("own_update.png")
