"""Count the products that solves take with operators.

    python benchmarks/operators.py [--field FOLDER]

The folder has the measured scan ct_tooth, as docs/performance.md describes. A product with each
operator of a list counts as one in all. The figures do not depend on the machine's speed.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, lsqr

from dkz_mpi import problems, solve
from dkz_mpi.comm.world import World

TOOTH_VIEWS, SUBSETS = 181, 25


class Counted(LinearOperator):
    def __init__(self, A):
        super().__init__(A.dtype, A.shape)
        self.A, self.transposed, self.products = A, A.T.tocsr(), 0

    def _matvec(self, x):
        self.products += 1
        return self.A @ x

    def _rmatvec(self, y):
        self.products += 1
        return self.transposed @ y


def products(operators):
    return round(np.mean([operator.products for operator in operators]))


def tomography():
    source = problems.named("tomography", World())
    (rows,) = source.load([range(source.shape[0])])
    peer = Counted(rows.A)
    lsqr(peer, rows.b, atol=0, btol=1e-4)
    print(f"tomography to 1e-4: SciPy's lsqr takes {peer.products} products")
    for method in ("auto", "kaczmarz", "lsq"):
        views = [Counted(rows.A[part]) for part in np.split(np.arange(len(rows.b)), 180)]
        result = solve(views, rows.b, rtol=1e-4, method=method)
        print(f"  as 180 operators, {method}: {result.status}, {products(views)} products")


def tooth(folder):
    A, b = (
        sparse.csr_array(sparse.load_npz(folder / "A.npz"), dtype=float),
        np.load(folder / "b.npy"),
    )
    rays = np.arange(len(b)).reshape(TOOTH_VIEWS, -1)
    held, kept = rays[::6].ravel(), np.delete(rays, np.s_[::6], axis=0)
    subsets = [kept[k::SUBSETS].ravel() for k in range(SUBSETS)]
    print(f"ct_tooth as {SUBSETS} operators with x >= 0, and the misfit of every sixth view:")
    for sweeps in (1, 2, 3, 4, 6, 13):
        operators = [Counted(A[rows]) for rows in subsets]
        x = solve(operators, b[np.concatenate(subsets)], bounds=(0, None), maxiter=sweeps).x
        misfit = np.linalg.norm(A[held] @ x - b[held]) / np.linalg.norm(b[held])
        print(f"  {sweeps} iterations, {products(operators)} products: {misfit:.2%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--field", type=Path)
    field = parser.parse_args().field
    tomography()
    if field:
        tooth(field / "ct_tooth")
