"""A sparse Cholesky factor over the ranks. Subtrees stay on ranks, and Schur complements pool."""
