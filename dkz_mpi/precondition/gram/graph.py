"""The sparsity pattern of a Hermitian matrix, as a graph."""

from __future__ import annotations

from typing import NamedTuple

from dkz_mpi.system import Array


class Graph(NamedTuple):
    """A list of edges. Each stands for its mirror image too, and may occur more than once."""

    rows: Array
    columns: Array

    def among(self, chosen: Array) -> Graph:
        """Return the subgraph of the edges between ``chosen`` unknowns."""
        if chosen.all():
            return self
        kept = chosen[self.rows] & chosen[self.columns]
        return Graph(self.rows[kept], self.columns[kept])

    def renamed(self, names: Array) -> Graph:
        """Return the graph in which each unknown j has the number ``names[j]``."""
        return Graph(names[self.rows], names[self.columns])
