"""The unit vectors of many unknowns, a batch at a time."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dkz_mpi.parallel.cancellable import check_interrupt
from dkz_mpi.parallel.space import Space
from dkz_mpi.system import Array

_BATCH = 64


def unit_vectors(space: Space, places: Array) -> Iterator[tuple[Array, Array]]:
    """For the unknowns at each rank's ``places``. Collective over the team.

    Yields those of this rank's that are in the batch, and its part of the vectors as columns.
    """
    counts = space.team.allgather(len(places))
    numbers = sum(counts[: space.team.rank]) + np.arange(len(places))
    for first in range(0, sum(counts), _BATCH):
        check_interrupt(space)
        now = (numbers >= first) & (numbers < first + _BATCH)
        units = np.zeros((space.length, _BATCH))
        units[places[now], numbers[now] - first] = 1
        yield places[now], units
