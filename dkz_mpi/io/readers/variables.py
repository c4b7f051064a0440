"""Find A and b among the named arrays of an .npz, MATLAB or HDF5 file."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

from dkz_mpi.errors import InputError
from dkz_mpi.io.readers.contents import Contents
from dkz_mpi.io.readers.stored import Stored
from dkz_mpi.io.selection import RIGHT_SIDES, Selection
from dkz_mpi.phrases import printable

NAMED_AS_DIMENSION = "_nc4_non_coord_"  # what netCDF puts before a name that a dimension has too


class Variable(NamedTuple):
    """A named array, not read yet. Levels of a name are joined by ``/``.

    An axis, such as a coordinate variable of netCDF, is read only for want of any other array.
    """

    shape: tuple[int, ...]
    open: Callable[[], Stored]
    is_axis: bool = False

    @property
    def extent(self) -> int:
        """0 for a scalar, 1 for a row or a column, 2 for a matrix."""
        return sum(size != 1 for size in self.shape)


def _listing(names: Iterable[str], variables: Mapping[str, Variable]) -> str:
    shown = [
        f"{printable(name)} ({' x '.join(map(str, variables[name].shape)) or 1})" for name in names
    ]
    return ", ".join(shown[:8]) + (f" and {len(shown) - 8} more" if len(shown) > 8 else "")


def _pick(selection: Selection, variables: Mapping[str, Variable]) -> str:
    if not variables:
        raise InputError(f"{selection.path}: holds no array of numbers")
    held = _listing(variables, variables)
    if selection.name is not None:
        asked = selection.name.replace(NAMED_AS_DIMENSION, "")
        for name in (asked.strip("/"), asked.replace(".", "/")):
            if name in variables:
                return name
        raise InputError(
            f"{selection.path}: has no array named {selection.name!r}; it holds {held}"
        )
    choices = [
        [name for name in variables if name.rpartition("/")[2] == usual]
        for usual in selection.usual
    ]
    # A scalar named "a" is no rival to the only matrix.
    choices = [
        [name for name in names if name.rpartition("/")[2] != "a" or variables[name].extent == 2]
        for names in choices
    ]
    extents = {2} if not selection.vector else {1, 2} if (selection.width or 1) > 1 else {1}
    data = [name for name in variables if not variables[name].is_axis]
    for some in (data, list(variables)):
        choices += [[name for name in some if variables[name].extent in extents], some]
    names = next(filter(None, choices))
    if len(names) > 1:
        raise InputError(
            f"{selection.path}: holds {held}; say which is the "
            f"{'vector' if selection.vector else 'matrix'}, "
            f"as in {selection.path}:{printable(names[0])}"
        )
    return names[0]


def choose(selection: Selection, variables: Mapping[str, Variable]) -> Contents:
    """The wanted variable and, with a matrix, the b that lies beside it."""
    name = _pick(selection, variables)
    contents = Contents(variables[name].open())
    if selection.name is None and len(variables) > 1 and name.rpartition("/")[2] not in ("A", "b"):
        contents.notes.append(f"{selection.path}: read the array named {printable(name)}")
    if selection.vector:
        return contents
    folder = name[: name.rfind("/") + 1]
    for usual in RIGHT_SIDES:
        found = variables.get(folder + usual)
        # B is as often a second matrix, as in a generalised eigenproblem.
        if found and folder + usual != name and (usual != "B" or found.extent < 2):
            contents.b = found.open()
            break
    return contents
