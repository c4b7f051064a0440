"""What an analysis returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal

from dkz_mpi.result import Basis
from dkz_mpi.system import Array


@dataclass(frozen=True)
class SubnetworkAnalysis:
    """One subnetwork, with its weights renormalised to sum to 1."""

    nodes: tuple[int, ...]
    """The numbers of its nodes in the tree."""
    kind: Literal["leaf", "extended", "mixed"]
    """How it was grouped. See ``subnetworks`` in `analyze_relaxation`."""
    leaves: tuple[int, ...]
    """Those of its nodes that are leaves."""
    leaf_omega: tuple[float, ...]
    """The over-relaxation of each leaf, before ``scale``."""
    basis: Basis
    """What these values rest on, as in `LeafRelaxation`."""
    admissible: bool
    """Whether this subnetwork meets the paper's condition."""
    contraction: float
    """The norm of the subnetwork's operator on the span of its rows."""
    gram_norm: float | None
    """``contraction``, from the Gram matrix. Only for leaves with at most one equation each."""
    bounds: tuple[float, ...] | None
    """With each leaf's ``scale * leaf_omega`` below its bound, the subnetwork is admissible.

    A leaf above its bound may be admissible too: ``contraction`` decides. This is None if
    ``gram_norm`` is.
    """


@dataclass(frozen=True, eq=False)
class Analysis:
    """What `analyze_relaxation` finds for one system, tree and set of parameters."""

    admissible: bool
    """Whether the paper's theorems guarantee convergence."""
    reasons: tuple[str, ...]
    """Why the parameters are not admissible, if they are not."""
    spectral_radius: float
    """The iteration's spectral radius on the row space. Below 1 it converges, admissible or not."""
    predicted_iterations: int | None
    """The least k with ``spectral_radius ** k <= rtol``, if there is one."""
    rank: int
    """The rank of A."""
    omega: float | tuple[float, ...]
    """The relaxation of the rows, for all nodes or for each, before ``scale``."""
    subnetworks: tuple[SubnetworkAnalysis, ...] = field(repr=False)
    """The findings for each group of leaves."""
    consistent: bool | None
    """Whether b is in the range of A, to ``rtol``. None without b."""
    limit: Array | None = field(repr=False)
    """Where the iteration ends from 0. None without b, or if it does not converge."""
    weighted_least_squares: Array | None = field(repr=False)
    """What ``limit`` tends to as ``scale`` tends to 0. None without b."""
