"""The tables that a run writes. A table's header is its version, and a gap is an empty cell.

| Table | A line for each | Columns |
|---|---|---|
| coefficients 1 | unknown | ``name``, ``estimate``, any ``standard_error`` |
| coefficients 2 | unknown | then ``note``, only if some unknown is ``not determined`` |
| residuals 1 | row | ``row``, ``fitted``, ``residual``, and ``file`` if it covers several |
| trace 1 | message | the fields of a `Message`, whose estimate is ``x0``, ``x1`` and so on |

Complex numbers add columns with ``imaginary`` in their name. With several right-hand sides, each
column of numbers comes once for each, with the side's name after its own. Each number has the
digits that give it back exactly.
"""

from __future__ import annotations

import csv
import io
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.io.output.atomic import check_writable, replacing
from dkz_mpi.parallel.trace import Message
from dkz_mpi.result import NOT_DETERMINED, Result
from dkz_mpi.system import Array

_DELIMITERS = {".csv": ",", ".tsv": "\t"}
_FORMULA = tuple("=+-@\t\r＝＋－＠")  # noqa: RUF001


def check_table_path(path: str) -> None:
    """Raise `InputError` now if `write_table` would fail after the solve."""
    if os.path.splitext(path)[1].lower() not in _DELIMITERS:
        raise InputError(f"{path}: the name of this table must end in .csv or .tsv")
    check_writable(path)


def write_table(path: str, blocks: Iterator[Array], is_ascii: bool = True) -> None:
    """Write arrays of records, one after another, under the names of their fields."""
    first, delimiter = next(blocks), _DELIMITERS[os.path.splitext(path)[1].lower()]
    with replacing(path) as file:
        text = io.TextIOWrapper(file, "utf-8", "backslashreplace", newline="")
        text.write("" if is_ascii else "\ufeff")  # or Excel would not take it for UTF-8
        table = csv.writer(text, delimiter=delimiter, lineterminator="\n")
        table.writerow(first.dtype.names or ())
        for block in chain([first], blocks):
            for part in np.array_split(block, block.nbytes // 2**20 + 1):
                table.writerows([v if v == v else "" for v in row] for row in part.tolist())
        text.detach()


def coefficients(result: Result, unknowns: range, sides: Sequence[str] | None) -> Array:
    """The records of these ``unknowns``, which are those that the result's vectors have."""
    labels: Array = np.arange(unknowns.start, unknowns.stop)
    if result.names:  # without an apostrophe, a spreadsheet would run some as formulas
        texts = [f"'{t}" if t.lstrip().startswith(_FORMULA) else t for t in result.names]
        labels = np.array(texts[unknowns.start : unknowns.stop], f"U{max(map(len, texts))}")
    numbers = _parts("estimate", result.x, "imaginary")
    if result.standard_errors is not None:
        numbers["standard_error"] = result.standard_errors
    columns = {"name": labels, **_by_side(numbers, sides)}
    if result.undetermined is not None:
        columns["note"] = np.where(result.undetermined, NOT_DETERMINED, "")
    return _records(columns)


def residuals(rows: Array, files: Array | None, fit: Array, sides: Sequence[str] | None) -> Array:
    """The records of some rows. ``fit`` has their ``A x`` and ``b - A x`` on its second axis."""
    numbers = _parts("fitted", fit[:, 0]) | _parts("residual", fit[:, 1])
    columns = {"row": rows, **_by_side(numbers, sides)}
    return _records(columns if files is None else columns | {"file": files})


def trace(messages: Sequence[Message], unknowns: int) -> Array:
    """The records of the messages along the tree."""
    columns = {name: [m[k] for m in messages] for k, name in enumerate(Message._fields[:-1])}
    x = np.reshape([message.estimate for message in messages], (-1, unknowns))
    parts = {"": x.real, " imaginary": x.imag} if np.iscomplexobj(x) else {"": x}
    entries = {f"x{j}{name}": part[:, j] for name, part in parts.items() for j in range(unknowns)}
    return _records({**columns, **entries})


def _parts(name: str, values: Array, imaginary: str = "") -> dict[str, Array]:
    if not np.iscomplexobj(values):
        return {name: values}
    return {
        name: values.real,
        imaginary or f"{name} imaginary": np.where(np.isnan(values), np.nan, values.imag),
    }


def _by_side(numbers: dict[str, Array], sides: Sequence[str] | None) -> dict[str, Array]:
    count = np.prod(next(iter(numbers.values())).shape[1:], dtype=int)
    if count == 1:
        return {name: values.ravel() for name, values in numbers.items()}
    labels = sides if sides is not None and len(set(sides)) == count else range(count)
    return {
        f"{name} {label}": values[:, k]
        for k, label in enumerate(labels)
        for name, values in numbers.items()
    }


def _records(columns: Mapping[str, Iterable[object]]) -> Array:
    arrays = [np.asarray(values) for values in columns.values()]
    fields = [(name, array.dtype) for name, array in zip(columns, arrays, strict=True)]
    return np.rec.fromarrays(arrays, fields).view(np.ndarray)
