"""The sparse Cholesky factor of ``A^H A``, over the ranks."""
