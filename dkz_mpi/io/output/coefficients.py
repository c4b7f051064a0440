"""The coefficients: a table with a header, and a line for each unknown.

Its header is its version. The columns are ``name``, ``estimate`` and any ``standard_error``.
"""

from __future__ import annotations

import csv
import io
import itertools
import os
from collections.abc import Iterator, Sequence

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.io.output.atomic import check_writable, replacing
from dkz_mpi.system import Array

_DELIMITERS = {".csv": ",", ".tsv": "\t"}
_FORMULA = tuple("=+-@\t\r＝＋－＠")  # noqa: RUF001


def check_coefficients_path(path: str) -> None:
    """Raise `InputError` now if `write_coefficients` would fail after the solve."""
    if os.path.splitext(path)[1].lower() not in _DELIMITERS:
        raise InputError(f"{path}: the name of a table of coefficients must end in .csv or .tsv")
    check_writable(path)


def _as_text(name: str) -> str:
    """A spreadsheet would take it for a formula, were it not for a leading apostrophe."""
    return f"'{name}" if name.lstrip().startswith(_FORMULA) else name


def write_coefficients(
    path: str,
    names: tuple[Sequence[str] | None, Sequence[str] | None],
    has_errors: bool,
    blocks: Iterator[Array],
    first: int = 0,
) -> None:
    """Write the unknowns from number ``first``, as many as the ``blocks`` have.

    ``names`` are those of all unknowns and of the right-hand sides. If it ``has_errors``, each
    block has x and its standard errors along its last axis.
    """
    (unknowns, sides), delimiter = names, _DELIMITERS[os.path.splitext(path)[1].lower()]
    labels = map(_as_text, unknowns[first:]) if unknowns else map(str, itertools.count(first))
    # Excel takes a file for UTF-8 only if it begins with the mark.
    is_plain = all(name.isascii() for name in (*(unknowns or ()), *(sides or ())))
    with replacing(path) as file:
        for number, block in enumerate(blocks):
            columns, text = _columns(block, has_errors, sides), io.StringIO()
            table = csv.writer(text, delimiter=delimiter, lineterminator="\n")
            if not number:
                text.write("" if is_plain else "\ufeff")
                table.writerow(["name", *columns])
            cells = ([value if value == value else "" for value in c] for c in columns.values())
            table.writerows(zip(itertools.islice(labels, len(block)), *cells, strict=True))
            file.write(text.getvalue().encode(errors="backslashreplace"))


def _columns(block: Array, has_errors: bool, sides: Sequence[str] | None) -> dict[str, list[float]]:
    x, errors = (block[..., 0], block[..., 1].real) if has_errors else (block, None)
    parts = {"estimate": x.real, "imaginary": x.imag if np.iscomplexobj(x) else None}
    found = {name: v for name, v in {**parts, "standard_error": errors}.items() if v is not None}
    if x.ndim == 1:
        return {name: values.tolist() for name, values in found.items()}
    is_named = sides is not None and len(set(sides)) == x.shape[1]
    return {
        f"{name} {sides[k] if sides and is_named else k}": values[:, k].tolist()
        for k in range(x.shape[1])
        for name, values in found.items()
    }
