"""The sparse matrix ``A^H A`` over the ranks and its graph, for the factor and for the cycle."""
