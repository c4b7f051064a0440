"""Read a whole system in this process, by the path that the commands take."""

import os
from typing import NamedTuple

from dkz_mpi.comm.world import World
from dkz_mpi.errors import InputError
from dkz_mpi.io.distribute.sites import Sites
from dkz_mpi.io.distribute.sources import open_system


class System(NamedTuple):
    A: object
    b: object
    notes: list


def read_system(a, b=None, *, b_column=None, files=1):
    """A file that has no right-hand side gets A·1."""
    paths, how = (os.fspath(a), b and os.fspath(b)), {"sites": Sites([0], 1, files)}
    try:
        source = open_system(World(), *paths, b_column=b_column, b_ones=None, **how)
    except InputError as error:
        if "comes with no right-hand side" not in str(error):
            raise
        source = open_system(World(), *paths, b_ones=True, **how)
    (rows,) = source.load([range(source.shape[0])])
    return System(rows.A, rows.b, list(source.notes))
