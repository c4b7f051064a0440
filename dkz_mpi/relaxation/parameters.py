"""What ``omega``, ``leaf_omega`` and ``scale`` mean for each node."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.system import Array
from dkz_mpi.tree.layout import Layout
from dkz_mpi.tree.subnetworks import Subnetwork


class Parameters:
    """The relaxation: ``rows[v]`` for each row of node v, and ``leaf_omega[v]`` for its net step.

    ``leaf_omega`` is 1 on inner nodes. On a leaf with one equation the two are the same thing, and
    the parameter is held as ``leaf_omega``: in the symmetric sweep of cg it may then exceed 2.
    ``scale`` is not yet applied to either.
    """

    def __init__(
        self, layout: Layout, omega: float | Sequence[float], given_leaf: float | None, scale: float
    ) -> None:
        tree = layout.tree
        if isinstance(omega, Sequence) and len(omega) != len(tree):
            raise InputError(f"omega has {len(omega)} entries, but the tree has {len(tree)} nodes")
        self.scale = scale
        self.counts = np.array(layout.counts)
        self.is_one_row_leaf = np.zeros(len(tree), bool)
        """The leaves with one equation."""
        self.is_one_row_leaf[tree.leaves] = self.counts[tree.leaves] == 1
        self.is_leaf_with_rows = np.zeros(len(tree), bool)
        """The leaves with any equation."""
        self.is_leaf_with_rows[tree.leaves] = self.counts[tree.leaves] > 0
        given = np.broadcast_to(np.asarray(omega, float), len(tree))
        self.rows = np.where(self.is_one_row_leaf | (self.counts == 0), 1.0, given)
        self.leaf_omega = np.where(self.is_one_row_leaf, given, 1.0)
        if given_leaf is not None:
            self.leaf_omega[tree.leaves] = given_leaf

    def scaled_rows(self) -> Array:
        """The relaxation that the rows of each node get."""
        return np.where(self.is_one_row_leaf, 1.0, self.scale * self.rows)

    def scaled_leaf_omega(self) -> Array:
        """The leaf omega that each node gets."""
        return np.where(self.is_one_row_leaf, self.scale * self.leaf_omega, self.leaf_omega)

    def strong_nodes(self) -> list[int]:
        """The nodes with rows relaxed by 2 or more, other than leaves with one equation."""
        return np.flatnonzero((self.scaled_rows() >= 2) & (self.counts > 0)).tolist()

    def faults_outside(self, subnetworks: Sequence[Subnetwork]) -> list[str]:
        """Describe each node that is relaxed by 2 or more, but is in none of the subnetworks."""
        inside = {node for subnetwork in subnetworks for node in subnetwork.nodes}
        return [
            f"node {node} is in no subnetwork, so its omega must be below 2"
            for node in self.strong_nodes()
            if node not in inside
        ]

    def is_guaranteed(self, subnetwork: Subnetwork) -> bool:
        """Whether the subnetwork is admissible whatever its rows are."""
        return not self.holds_strong(subnetwork) and all(
            map(self._is_averaged, subnetwork.leaf_groups)
        )

    def holds_strong(self, subnetwork: Subnetwork) -> bool:
        """Whether one of the `strong_nodes` is in the subnetwork."""
        nodes = list(subnetwork.nodes)
        strong = (self.scale * self.rows[nodes] >= 2) & ~self.is_one_row_leaf[nodes]
        return bool((strong & (self.counts[nodes] > 0)).any())

    def _is_averaged(self, group: Subnetwork) -> bool:
        """Whether the operator of a leaf subnetwork is an average of contractions.

        A block's sweep is one up to leaf omega 1, and a single projection up to leaf omega 2.
        """
        # The sum of share * leaf_omega / limit, where the limit is 1 or 2.
        load = sum(
            group.shares[leaf]
            * self.leaf_omega[leaf]
            * (self.scale / 2 if self.is_one_row_leaf[leaf] else 1)
            for leaf in group.leaves
            if self.counts[leaf]
        )
        # At load 1 a sweep is still a strict contraction, but a projection is a reflection.
        if self.is_one_row_leaf[list(group.leaves)].any():
            return bool(load < 1 - 1e-12)
        return bool(load < 1 + 1e-12)

    def set_safe(self, group: Subnetwork) -> None:
        """Give a leaf subnetwork leaf omegas that are safe for any rows and leave no weight unused.

        Single equations get equal shares, since uneven ones only widen the spectrum. Blocks keep
        their weights, which may reflect how much they hold.
        """
        shares = {leaf: group.shares[leaf] for leaf in group.leaves if self.counts[leaf]}
        equal = all(self.is_one_row_leaf[leaf] for leaf in shares)
        total = sum(shares.values())
        for leaf, weight in shares.items():
            self.leaf_omega[leaf] = 1 / (len(shares) * weight) if equal else 1 / total
