"""One rank's part of a sparse Cholesky factor."""
