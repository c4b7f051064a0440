"""Row sweeps and vector operations on arrays. No MPI and no tree."""
