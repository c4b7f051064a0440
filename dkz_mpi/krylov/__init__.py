"""The recurrences of conjugate gradients and of LSQR, with no stopping rule."""
