"""One call of ``solve``, for one right-hand side or many."""
