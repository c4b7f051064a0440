"""See that the ranks of a library call were given the same problem."""

from __future__ import annotations

import zlib
from collections.abc import Mapping, Sequence

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.inputs.declare import declared


def digests(options: object, **arrays: object) -> dict[str, int]:
    """A checksum of each option that all ranks must share, and of each of ``arrays``."""
    shared = {f.name: getattr(options, f.name) for f, about in declared(options) if about.alike}
    return {name: digest(value) for name, value in {**shared, **arrays}.items()}


def digest(value: object) -> int:
    """A checksum of an array's entries, or of the text of any other value."""
    if isinstance(value, tuple) and value and isinstance(value[0], np.ndarray):
        value = list(map(digest, value))
    return zlib.crc32(value.data if isinstance(value, np.ndarray) else repr(value).encode())


def check_same(options: Sequence[Mapping[str, int]]) -> None:
    """Compare the ranks' `digests`. A rank may leave one out."""
    first: dict[str, int] = {}
    for rank, given in enumerate(options):
        for name, checksum in given.items():
            if options[first.setdefault(name, rank)][name] != checksum:
                raise InputError(
                    f"ranks {first[name]} and {rank} passed different values of {name}"
                )


def common_width(shapes: Sequence[tuple[int, int]]) -> int:
    """The number of unknowns, from the shape of each rank's rows."""
    widths = {columns: rank for rank, (rows, columns) in enumerate(shapes) if rows}
    if len(widths) > 1:
        (one, here), (other, there), *_ = widths.items()
        raise InputError(f"A has {one} columns on rank {here}, but {other} on rank {there}")
    if not widths or 0 in widths:
        raise InputError(f"A has no {'columns' if widths else 'rows'}")
    return next(iter(widths))
