"""The outliers of a robust fit, numbered as the user knows the rows."""

from __future__ import annotations

import numpy as np

from dkz_mpi.cli.commands.run.loading import Loaded
from dkz_mpi.comm.world import World
from dkz_mpi.io.output.report import Outlier
from dkz_mpi.system import Array


def gather_outliers(world: World, loaded: Loaded, own: Array | None) -> list[Outlier]:
    """The outliers of all ranks. ``own`` are this rank's, counted among its rows. Collective."""
    if own is None:
        return []
    held = loaded.layout.held[world.rank]
    rows = np.concatenate([own[:0], *(np.arange(part.start, part.stop) for part in held)])[own]
    everyones = world.allgather(rows)
    ranks = np.repeat(np.arange(world.size), [len(some) for some in everyones])
    rows = np.concatenate(everyones)
    table = np.column_stack([ranks, loaded.rows_in_files(rows), rows])
    return [Outlier(*fields) for fields in table.tolist()]
