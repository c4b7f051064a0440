"""Entries of a sparse matrix, and the other half of those that store only a triangle."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.inputs.matrices import index_dtype
from dkz_mpi.io.readers.stored import InMemory, Stored
from dkz_mpi.system import Array


class Entries(NamedTuple):
    """Values, with their rows and columns counted from 0."""

    rows: Array
    columns: Array
    values: Array


def checked_indices(
    numbers: Iterable[Array], shape: tuple[int, int], first: int, place: Callable[[int], str]
) -> Iterator[Array]:
    """Rows and columns that count from ``first``, as indices. ``place`` says where an entry is."""
    for index, size, name in zip(numbers, shape, ("row", "column"), strict=True):
        bad = (index < first) | (index >= size + first) | (index != np.floor(index))
        if bad.any():
            raise InputError(
                f"{place(int(bad.argmax()))}: the {name} index {index[bad][0]:.16g} is out of "
                f"range; it must be a whole number from {first} to {size + first - 1}"
            )
        yield (index - first).astype(index_dtype(*shape))


class Mirror:
    """Completes a matrix of the given symmetry from its entries, which may come in several runs."""

    def __init__(self, symmetry: str, shape: tuple[int, int], where: str) -> None:
        if symmetry != "general" and shape[0] != shape[1]:
            raise InputError(f"{where}: a {symmetry} matrix is square, not {shape[0]} x {shape[1]}")
        self._symmetry = symmetry
        self._side = 0

    def complete(self, entries: Entries, place: Callable[[int], str]) -> Entries:
        """``entries`` and their mirror images. ``place`` says where the file has an entry."""
        if self._symmetry == "general":
            return entries
        rows, columns, values = entries
        sides = np.sign(rows - columns)
        off = sides != 0
        if not self._side and off.any():
            self._side = int(sides[off.argmax()])
        # Mirroring a file that stores both triangles would double every entry.
        wrong, fault = off & (sides != self._side), "stores one triangle, but this one has both"
        images = values[off]
        if self._symmetry == "skew-symmetric":
            images = -images
            if not wrong.any():
                wrong, fault = ~off & (values != 0), "has a zero diagonal, but this entry is on it"
        elif self._symmetry == "hermitian":
            images = images.conj()
            if not wrong.any():
                wrong = ~off & (abs(values.imag) > 1e-12 * abs(values.real))
                fault = "has a real diagonal, but this entry on it is not real"
        if wrong.any():
            raise InputError(
                f"{place(int(wrong.argmax()))}: a {self._symmetry} matrix {fault}; "
                "correct it, or save the whole matrix as general"
            )
        return Entries(
            np.concatenate([rows, columns[off]]),
            np.concatenate([columns, rows[off]]),
            np.concatenate([values, images]),
        )


def repeats_note(path: str, repeats: int) -> list[str]:
    """The note, if any is due, that entries at one position were summed."""
    if not repeats:
        return []
    return [f"{path}: added up entries that repeat a position ({repeats} of them)"]


def assemble(path: str, shape: tuple[int, int], entries: Entries) -> tuple[Stored, list[str]]:
    """The sparse matrix with these entries, and notes."""
    from scipy.sparse import coo_array

    matrix = InMemory(path, coo_array((entries.values, entries[:2]), shape))
    return matrix, repeats_note(path, len(entries.values) - matrix.entries_before(shape[0]))
