"""What the fit leaves of each row, numbered as in the user's files: residuals and outliers."""

from __future__ import annotations

from operator import add

import numpy as np

from dkz_mpi.cli.commands.run.loading import Loaded
from dkz_mpi.comm.world import World
from dkz_mpi.io.output import tables
from dkz_mpi.io.output.report import Outlier
from dkz_mpi.parallel.data_rows import DataRows
from dkz_mpi.parallel.directory import Directory
from dkz_mpi.parallel.route import Network
from dkz_mpi.system import Array, RowNumbering


def fit_of_rows(network: Network, loaded: Loaded, x: Array, real: bool) -> Array:
    """``A x`` and ``b - A x`` for this rank's rows, along the second axis. Collective.

    A row of weight 0 has no residual, since its b is ignored.
    """
    x = x if x.ndim > 1 else x[:, None]
    b = np.concatenate([x[:0], *(part.reshape(len(part), -1) for part in loaded.rhs)])
    with np.errstate(all="ignore"):
        fitted = np.concatenate([x[:0], *(part for _, part in DataRows(network).images(x))])
        if real:  # each row has become its real and its imaginary part
            fitted = fitted[::2] + 1j * fitted[1::2]
            if not network.world.any(np.iscomplexobj(b) or bool(fitted.imag.any())):
                fitted = fitted.real
        fit = np.stack([fitted, b - fitted], axis=1)
    if loaded.equations.weights:
        fit[np.concatenate(loaded.equations.weights) == 0, 1] = np.nan
    return fit


def table(world: World, loaded: Loaded, fit: Array, is_per_site: bool) -> Array:
    """This rank's records, with empty ones for the rows that were dropped. Collective.

    They are those of its own files, if it is to write them. Else they are its even block of all.
    """
    places, starts, own, is_private = loaded.numbering
    if is_per_site and (is_private or len(starts) > 2):
        listed = np.sort(places)
        if own:
            listed = np.concatenate([np.arange(starts[k], starts[k + 1]) for k in sorted(own)])
        block = np.full((len(listed), *fit.shape[1:]), np.nan, fit.dtype)
        block[listed.searchsorted(places)], has_several = fit, len(own) > 1
    else:
        directory = Directory(world, starts[-1], places)
        listed = np.arange(directory.block.start, directory.block.stop)
        block, has_several = directory.pool(fit, neutral=np.nan), len(starts) > 2
    files, rows = _in_files(loaded.numbering, listed)
    return tables.residuals(rows, files if has_several else None, block, loaded.names.sides)


def outliers(world: World, loaded: Loaded, own: Array | None) -> list[Outlier]:
    """Those of all ranks, on the first. ``own`` count among this rank's rows. Collective."""
    if own is None:
        return []
    held = loaded.layout.held[world.rank]
    in_system = np.concatenate([own[:0], *(np.arange(part.start, part.stop) for part in held)])[own]
    _, in_file = _in_files(loaded.numbering, loaded.numbering.places[own])
    pairs = zip(in_file.tolist(), in_system.tolist(), strict=True)
    return world.merge_on_first([Outlier(world.rank, *pair) for pair in pairs], add)


def _in_files(numbering: RowNumbering, places: Array) -> tuple[Array, Array]:
    """The file of each place, and its row there."""
    starts = np.array(numbering.starts)
    files = starts.searchsorted(places, "right") - 1
    return files, places - starts[files]
