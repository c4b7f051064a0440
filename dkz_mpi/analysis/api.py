"""`analyze_relaxation`: check what the caller gave, and lay it out as a solve would."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from dkz_mpi.analysis.examine import check_size, examine
from dkz_mpi.analysis.findings import Analysis
from dkz_mpi.api import as_tree
from dkz_mpi.comm.world import World
from dkz_mpi.inputs.arrays import as_matrix, as_vector
from dkz_mpi.inputs.labels import check_same_rows, index_of, vector_axis
from dkz_mpi.inputs.values import non_negative
from dkz_mpi.options import RTOL, Setup, TreeLike
from dkz_mpi.system import Array
from dkz_mpi.tree.layout import plan


def analyze_relaxation(
    A: Any,
    b: Any = None,
    *,
    tree: TreeLike = "auto",
    nodes: int | None = None,
    omega: float | Sequence[float] | Array | str | None = None,
    leaf_omega: float | str | None = None,
    scale: float = 1.0,
    subnetworks: str | Sequence[Sequence[int]] = "leaf",
    rtol: float = RTOL,
) -> Analysis:
    """What the paper's theorems say of ``solve(A, b, method="kaczmarz")`` with these arguments.

    >>> A = [[1, 0, 0], [0, 1, 0], [0, 0, 1]]
    >>> analysis = analyze_relaxation(A, tree="star", nodes=3, omega=1, leaf_omega=3)
    >>> analysis.admissible, round(analysis.spectral_radius, 6), analysis.predicted_iterations
    (True, 0.5, 27)

    The work is dense and in this process, for up to 3,000 equations and 9,000,000 entries. For
    ``auto`` and ``tune`` the solver itself is run until it has settled on its values.

    Args:
        A: The whole matrix, dense or sparse.
        b: With it, the analysis also gives the iteration's limit.
        tree: As for `solve`.
        nodes: As for `solve`.
        omega: As for `solve`.
        leaf_omega: As for `solve`.
        scale: As for `solve`.
        subnetworks: How to group the leaves that the tree's own subnetworks leave out. ``leaf``
            groups siblings, ``extended`` adds their parent if it has no other children, and
            ``mixed`` also adds that parent's sibling leaves. Lists of nodes take the place of the
            tree's own subnetworks.
        rtol: The tolerance to predict the iterations for.

    Raises:
        InputError: If the input cannot be used, or is too large.
    """
    if len(getattr(A, "shape", ())) == 2:  # before anything is copied
        check_size(A.shape)
    matrix = as_matrix(A)
    check_size(matrix.shape)
    equations = matrix.shape[0]
    rhs = None if b is None else as_vector(b, "b", equations, "rows")
    check_same_rows({"A": index_of(A), "b": index_of(b, vector_axis(b, equations))})
    setup = Setup(
        tree=as_tree(tree),
        nodes=nodes,
        method="kaczmarz",
        omega=omega,
        leaf_omega=leaf_omega,
        scale=scale,
    )
    layout = plan(setup.shape, setup.nodes, equations, World().hosts, [[range(equations)]])
    return examine(matrix, rhs, layout, setup, subnetworks, non_negative(rtol, "rtol"))
