"""``python -m dkz_mpi.experiments``: the paper's experiments, regenerated from a seed."""

from dkz_mpi.experiments.command import main

__all__ = ["main"]
